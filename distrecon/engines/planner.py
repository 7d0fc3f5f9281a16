"""Decide which frames are used, how they are grouped, and whether the job fits.

Nothing that shapes the result depends on the workers or on the machine.
"""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from distrecon.data.dataset import Dataset, Scan
from distrecon.engines.job import Job
from distrecon.engines.memory import MemoryPlan, plan_memory
from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.losses import LOSSES
from distrecon.physics import MODELS, Geometry
from distrecon.physics.protocols import Window
from distrecon.priors import PRIORS
from distrecon.settings import Settings
from distrecon.solvers.selection import Schedule

MAX_BLOCK_SIZE = 1024

_BLOCK_SIZE = 20  # the prox's solve grows with its cube, and is cheap up to here
_BLOCK_MULTIPLE = 4  # so that one, two or four workers get equal shares
_MINIBATCH = 8
_ITERATIONS, _EPOCHS = 100, 3


@dataclass(frozen=True)
class Plan:
    """A job, and how to run it."""

    job: Job
    schedule: Schedule
    iterations: int
    noise: float
    """The usual standard deviation in a pixel of the fitted frames."""
    device: torch.device
    memory: MemoryPlan

    @property
    def fitted(self) -> range:
        """The blocks that the solver sees."""
        return range(self.schedule.blocks)

    @property
    def held_out(self) -> range:
        """The blocks that only judge the result."""
        return range(self.schedule.blocks, len(self.job.blocks))

    def frames_of(self, blocks: Sequence[int]) -> list[int]:
        """Return the frames in these blocks, in the dataset's order."""
        return sorted(frame for block in blocks for frame in self.job.blocks[block])

    def parameters(self) -> dict[str, Any]:
        """Return what was decided, under the names of the settings."""
        return {
            "iterations": self.iterations,
            "block_size": len(self.job.blocks[0]),
            "blocks": self.schedule.blocks,
            "minibatch": self.schedule.minibatch,
            "crop": ",".join(f"{side.start}:{side.stop}" for side in self.job.region),
            "noise": self.noise,
            "memory": self.memory.budget,
            "cache": self.memory.cache,
            "device": str(self.device),
        }


def check_before_import(scan: Scan, settings: Settings) -> None:
    """Refuse what would fail even if every frame turned out to be usable."""
    frames, _ = _split(_below_max_na(scan.geometry, range(scan.shape[0]), settings), settings)
    _count_blocks(len(frames), settings)
    model = MODELS[settings.model](scan.geometry, _region(scan.shape, settings))
    plan_memory(model, 1, 0, settings)


def make_plan(dataset: Dataset, settings: Settings, notes: Notes) -> Plan:
    """Plan the reconstruction of a dataset."""
    usable = [i for i, frame in enumerate(dataset.contents.frames) if frame.left_out is None]
    fitted, held_out = _split(_below_max_na(dataset.geometry, usable, settings), settings)
    if warning := dataset.geometry.aliasing(fitted):
        notes.add(warning)
    region = _region(dataset.shape, settings)
    model = MODELS[settings.model](dataset.geometry, region)

    count = _count_blocks(len(fitted), settings)
    size = math.ceil(len(fitted) / count)
    blocks = _deal(model.spread(fitted), count) + _deal(held_out, math.ceil(len(held_out) / size))
    minibatch = min(settings.minibatch or _MINIBATCH, count)
    if (settings.minibatch or 0) > count:
        notes.add(f"The frames make only {counted(count, 'block')}, so the minibatch is {count}.")
    if (settings.workers or 0) > minibatch:
        notes.add(
            f"An iteration has {counted(minibatch, 'block')}, so some workers will stay idle. "
            "A smaller --block-size and a larger --minibatch would use them."
        )
    schedule = Schedule(count, minibatch, settings.selection, settings.seed)

    prior = PRIORS[settings.prior](model.grid)
    job = Job(dataset.frames, region, model, LOSSES[settings.loss], blocks, count, prior)
    data_bytes = 4 * (len(fitted) + len(held_out)) * math.prod(s.stop - s.start for s in region)
    gpu = torch.cuda.is_available() and not settings.on_ray
    return Plan(
        job,
        schedule,
        iterations=settings.iterations or max(_ITERATIONS, _EPOCHS * schedule.epoch),
        noise=statistics.median(dataset.contents.frames[frame].noise for frame in fitted),
        device=torch.device(settings.device or ("cuda" if gpu else "cpu")),
        memory=plan_memory(model, size, data_bytes, settings),
    )


def _region(shape: Sequence[int], settings: Settings) -> Window:
    spans = []
    for name, size, (start, stop) in zip(
        ("rows", "columns"), shape[1:], settings.crop, strict=True
    ):
        stop = size if stop is None else stop
        if not start < stop <= size:
            raise InputError(
                f"--crop asks for {name} {start}:{stop}, but the frames have {name} 0:{size}. "
                "Give a range within that, with its start before its end."
            )
        spans.append(slice(start, stop))
    return spans[0], spans[1]


def _below_max_na(geometry: Geometry, frames: Sequence[int], settings: Settings) -> list[int]:
    na = geometry.led_na
    chosen = [frame for frame in frames if na[frame] < (settings.max_na or math.inf)]
    if not chosen:
        raise InputError(
            f"--max-na {settings.max_na} leaves no frame: the least usable NA is "
            f"{na[list(frames)].min():.3g}. Raise it."
        )
    return chosen


def _split(frames: list[int], settings: Settings) -> tuple[list[int], list[int]]:
    """Return the frames to fit, and those to hold out."""
    if settings.holdout is None:
        return frames, []
    held_out = frames[(settings.holdout - 1) // 2 :: settings.holdout]
    if not 0 < len(held_out) < len(frames):
        raise InputError(
            f"--holdout {settings.holdout} would hold out {len(held_out)} of "
            f"{counted(len(frames), 'usable frame')}. Choose it so that some, but not all, are."
        )
    return sorted(set(frames).difference(held_out)), held_out


def _count_blocks(frames: int, settings: Settings) -> int:
    if settings.block_size is None:
        return min(frames, _BLOCK_MULTIPLE * math.ceil(frames / (_BLOCK_MULTIPLE * _BLOCK_SIZE)))
    if min(settings.block_size, frames) > MAX_BLOCK_SIZE:
        raise InputError(
            f"--block-size {settings.block_size} is over the limit of {MAX_BLOCK_SIZE}. Lower it."
        )
    return math.ceil(frames / settings.block_size)


def _deal(frames: Sequence[int], count: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(frames[first::count]) for first in range(count))
