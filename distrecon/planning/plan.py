"""All that is decided before the work starts.

Of everything that shapes the result, only the number of regions depends on the machines.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from distrecon.io.frame_sources import FrameSource
from distrecon.losses import TermBuilder
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.common.regions.layout import Layout, as_crop
from distrecon.operators.protocols import Model, Window
from distrecon.planning.memory_model import Load, MemoryPlan
from distrecon.planning.resources import ClusterResources
from distrecon.priors.protocols import Prior
from distrecon.settings.runs import RunSettings
from distrecon.solvers.minibatches import Schedule


class Region(NamedTuple):
    """A part of the volume that is solved on its own. Usually it is the whole volume."""

    window: Window
    """The part of the frames that it is solved from."""
    model: Model
    build_term: TermBuilder


@dataclass(frozen=True)
class Plan:
    """How a run will go. It is small, and is sent to every worker."""

    regions: tuple[Region, ...]
    """The parts of the volume, which all have the same size."""
    layout: Layout
    frames: FrameSource
    blocks: tuple[tuple[int, ...], ...]
    """Each block's frames. The fitted blocks come before those that are held out."""
    schedule: Schedule
    prior: Prior | None
    noise: float
    """The usual standard deviation of the noise in a pixel of the fitted frames."""
    settings: RunSettings
    resources: ClusterResources
    load: Load
    memory: MemoryPlan
    notes: tuple[str, ...] = ()
    """What the user should know of these decisions."""
    scratch: str | None = None
    """A folder for what does not fit in memory. By default it is the system's temporary one."""
    start: "Plan | None" = None
    """The plan of a simpler model on the same regions, if the run starts from its solution."""
    options: ModelOptions = field(default_factory=ModelOptions)
    """The model's own settings, with the values that the scan gives for those not set."""
    is_linear: bool = True
    has_sinograms: bool = False
    trials: "Plan | None" = None
    """The plan of the small solves that choose the strength, if the settings ask for them."""

    @property
    def region(self) -> Region:
        """The first region, which is the only one in a plan that an engine runs."""
        return self.regions[0]

    @property
    def model(self) -> Model:
        """The first region's model."""
        return self.region.model

    @property
    def for_scales(self) -> "Plan":
        """The plan that the problem's scales come from."""
        return self.start or self

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (c, z, y, x) of the finished volume."""
        return self.layout.shape((*self.model.volume_shape[:2], *self.model.finished_size))

    @property
    def device(self) -> torch.device:
        """Where the solver's own volumes lie."""
        if self.resources.workers:
            return torch.device("cpu")
        return torch.device(self.settings.device or ("cuda" if self.resources.gpu else "cpu"))

    @property
    def iterations(self) -> int:
        """The iteration at which the solver stops, if it has not converged before."""
        stopping = self.settings.traits.stopping
        usual = max(stopping.iterations, stopping.epochs * self.schedule.epoch)
        return self.settings.iterations or usual

    @property
    def fitted(self) -> range:
        """The blocks that the solver sees."""
        return range(self.schedule.blocks)

    @property
    def held_out(self) -> range:
        """The blocks that only judge the result."""
        return range(self.schedule.blocks, len(self.blocks))

    @property
    def fitted_frames(self) -> list[int]:
        """The frames that the solver sees, in the dataset's order."""
        return self.frames_of(self.fitted)

    def frames_of(self, blocks: Sequence[int]) -> list[int]:
        """Return the frames in these blocks, in the dataset's order."""
        return sorted(frame for block in blocks for frame in self.blocks[block])

    def of_region(self, number: int) -> "Plan":
        """Return the plan of one region, for the process that solves it alone."""
        cache = self.memory.cache.share(self.resources.workers_per_node)
        return replace(
            self,
            regions=(self.regions[number],),
            resources=self.resources._replace(workers=0, workers_per_node=1),
            memory=replace(self.memory, cache=cache),
            start=self.start and self.start.of_region(number),
        )

    def with_strength(self, strength: float) -> "Plan":
        """Return the plan with another strength of the prior, which changes nothing else in it."""
        start = self.start
        if start and start.settings.prior == self.settings.prior:
            start = start.with_strength(strength)
        settings = self.settings.model_copy(update={"strength": strength})
        return replace(self, settings=settings, start=start)

    def parameters(self) -> dict[str, Any]:
        """Return the settings, with what was decided in place of those that were not set."""
        workers = self.resources.workers
        decided = {
            "iterations": self.iterations,
            "tolerance": self.settings.tolerance_at(1.0),
            "block_size": len(self.blocks[0]),
            "minibatch": self.schedule.minibatch,
            "crop": as_crop(self.layout.whole),
            "regions": str(self.layout),
            "workers": workers,
            "memory": self.memory.budget,
            "cache": sum(self.memory.cache),
            "device": "cuda" if workers and self.resources.gpu else str(self.device),
        }
        given = self.settings.model_dump(mode="json")
        return {
            **{name: decided.get(name, value) for name, value in given.items()},
            "blocks": self.schedule.blocks,
            "noise": self.noise,
        }
