"""Decide which of a scan's frames are used, how they are grouped, and whether the job fits."""

import math
import statistics
from collections.abc import Sequence

import torch

from distrecon.data.dataset import Dataset, Scan
from distrecon.engines.job import Job
from distrecon.engines.memory import Load, plan_memory
from distrecon.engines.plan import Plan, count_kept, make_schedule, split_off_holdout
from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.losses import LOSSES
from distrecon.physics import MODELS, Geometry
from distrecon.physics.protocols import Window
from distrecon.settings import Settings

MAX_BLOCK_SIZE = 1024

_BLOCK_SIZE = 20  # the prox's solve grows with its cube, and is cheap up to here
_BLOCK_MULTIPLE = 4  # so that one, two or four workers get equal shares


def check_before_import(scan: Scan, settings: Settings) -> None:
    """Refuse what would fail even if every frame turned out to be usable."""
    frames = _below_max_na(scan.geometry, range(scan.shape[0]), settings)
    _count_blocks(len(split_off_holdout(frames, settings)[0]), settings)
    model = MODELS[settings.model](scan.geometry, _region(scan.shape, settings), settings.periodic)
    plan_memory(model, settings.build_prior(model.grid.voxel_um), Load(), settings)


def make_plan(
    dataset: Dataset, settings: Settings, notes: Notes, scratch: str | None = None
) -> Plan:
    """Plan the reconstruction of a dataset. `scratch` is the `Job`'s."""
    records, geometry = dataset.contents.frames, dataset.geometry
    usable = [i for i, frame in enumerate(records) if frame.left_out is None]
    fitted, held_out = split_off_holdout(_below_max_na(geometry, usable, settings), settings)
    if warning := geometry.aliasing(fitted):
        notes.add(warning)
    region = _region(dataset.shape, settings)
    model = MODELS[settings.model](geometry, region, settings.periodic)

    count = _count_blocks(len(fitted), settings)
    size = math.ceil(len(fitted) / count)
    blocks = _deal(model.spread(fitted), count) + _deal(held_out, math.ceil(len(held_out) / size))
    frame_bytes = 4 * math.prod(side.stop - side.start for side in region)
    load = Load(size, len(fitted) + len(held_out), frame_bytes, count_kept(settings))
    job = Job(
        dataset.frames,
        region,
        model,
        LOSSES[settings.loss],
        blocks,
        term_weight=count,
        noise=statistics.median(records[frame].noise for frame in fitted),
        prior=settings.build_prior(model.grid.voxel_um),
        remembers=load.kept > 0,
        scratch=scratch,
    )
    gpu = torch.cuda.is_available() and not settings.on_ray
    return Plan(
        job,
        make_schedule(count, settings, notes),
        settings,
        torch.device(settings.device or ("cuda" if gpu else "cpu")),
        plan_memory(model, job.prior, load, settings),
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
