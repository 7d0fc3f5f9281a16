"""A job, and how to run it. Of all that shapes the result, only regions depend on the machines."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import torch

from distrecon.engines.protocols import Job, Recall
from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.losses import LOSSES
from distrecon.modalities.common.regions.layout import Layout, as_crop
from distrecon.planning.memory_model import MemoryPlan
from distrecon.planning.resources import ClusterResources
from distrecon.settings import Method
from distrecon.solvers.minibatches import Schedule

_MINIBATCH = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that is decided before the work starts."""

    jobs: tuple[Job, ...]
    """One for each region. They have the same size, blocks and prior."""
    regions: Layout
    schedule: Schedule
    settings: Method
    site: ClusterResources
    memory: MemoryPlan
    start: "Plan | None" = None
    """For a non-linear model, the plan of the linear one, with the same regions."""

    @property
    def linear(self) -> "Plan":
        """The plan that the problem's scales come from."""
        return self.start or self

    @property
    def job(self) -> Job:
        """The first region's."""
        return self.jobs[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the finished volume."""
        model = self.job.model
        return self.regions.shape((*model.volume_shape[:2], *model.finished_size))

    @property
    def device(self) -> torch.device:
        """Where the solver's own volumes lie."""
        if self.site.workers:
            return torch.device("cpu")
        return torch.device(self.settings.device or ("cuda" if self.site.gpu else "cpu"))

    def of_region(self, number: int) -> "Plan":
        """Return the plan of one region, for the process that solves it alone."""
        alone = self.site._replace(workers=0, crowd=1)
        memory = dataclasses.replace(self.memory, cache=self.memory.cache.share(self.site.crowd))
        jobs, start = (self.jobs[number],), self.start and self.start.of_region(number)
        return dataclasses.replace(self, jobs=jobs, site=alone, memory=memory, start=start)

    def recalling(self, recall: Recall) -> "Plan":
        """Return this plan of one region, for a run that goes on from a checkpoint."""
        return dataclasses.replace(self, jobs=(dataclasses.replace(self.job, recall=recall),))

    @property
    def iterations(self) -> int:
        """The most iterations."""
        traits = self.settings.traits
        usual = max(traits.iterations, traits.epochs * self.schedule.epoch)
        return self.settings.iterations or usual

    @property
    def tolerance(self) -> float:
        """As given, or the solver's. A default for a change of pixels awaits the contrast."""
        return self.settings.tolerance_at(1.0)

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
        """Return the settings, with what was decided in place of their blanks."""
        decided = {
            "iterations": self.iterations,
            "tolerance": self.tolerance,
            "block_size": len(self.job.blocks[0]),
            "minibatch": self.schedule.minibatch,
            "crop": as_crop(self.regions.whole),
            "regions": str(self.regions),
            "workers": self.site.workers,
            "memory": self.memory.budget,
            "cache": sum(self.memory.cache),
            "device": "cuda" if self.site.workers and self.site.gpu else str(self.device),
        }
        given = self.settings.model_dump(mode="json")
        return {
            **{name: decided.get(name, value) for name, value in given.items()},
            "blocks": self.schedule.blocks,
            "noise": self.job.noise,
        }


def split_off_holdout(frames: list[int], settings: Method) -> tuple[list[int], list[int]]:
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


def make_schedule(blocks: int, settings: Method, workers: int, notes: Notes) -> Schedule:
    """Decide how many of the fitted blocks an iteration uses. `workers` share them."""
    for remark in settings.remarks():
        notes.add(remark)
    minibatch = blocks if settings.traits.batch else min(settings.minibatch or _MINIBATCH, blocks)
    if (settings.minibatch or 0) > blocks:
        notes.add(f"The frames make only {counted(blocks, 'block')}, so the minibatch is {blocks}.")
    if workers > minibatch:
        notes.add(
            f"An iteration has {counted(minibatch, 'block')}, so some workers will stay idle. "
            "A smaller --block-size and a larger --minibatch would use them."
        )
    return Schedule(blocks, minibatch, settings.selection, settings.seed)


def count_kept(settings: Method, closed_form: bool) -> int:
    """Return how many arrays the size of its frames each block keeps for the solver and loss.

    Without a closed form, a block's proximal map keeps a warm start.
    """
    traits, robust = settings.traits, not LOSSES[settings.loss].is_smooth
    inner = not (
        closed_form or traits.batch or traits.needs_gradient or (traits.remembers and not robust)
    )
    return traits.remembers + robust + (robust and settings.residual) + inner
