"""All that is decided before the work starts.

Of everything that shapes the result, only the number of regions depends on the machines.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch

from distrecon.io.frame_sources import FrameSource
from distrecon.losses import TermBuilder
from distrecon.losses.exposure import Exposure
from distrecon.losses.term import Term
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.common.regions.layout import Layout, as_crop
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.sharding import as_slice
from distrecon.operators.factors import Factors
from distrecon.operators.protocols import Model, Window
from distrecon.planning.load import Load
from distrecon.planning.memory_model import MemoryPlan
from distrecon.planning.resources import ClusterResources
from distrecon.planning.stored_start import Start
from distrecon.priors.protocols import Prior
from distrecon.settings.runs import RunSettings
from distrecon.solvers.minibatches import Schedule


class Region(NamedTuple):
    """A part of the volume that is solved on its own. Usually it is the whole volume."""

    window: Window
    """The part of the frames that it is solved from."""
    model: Model
    build_term: TermBuilder
    exposure: Exposure | None = None
    """The counts behind this part of the frames, if its terms take them."""
    initial: Start | None = None
    """The volume to start from, in place of any warm start."""

    def term(self, *fields: object) -> Term[Any]:
        """Return a block's term, given the fields of `Term` in their order."""
        return self.build_term(*fields, **({"exposure": self.exposure} if self.exposure else {}))

    def on_shard(self, communicator: Communicator) -> "Region":
        """Return the region for one of the workers that share it."""
        rows = as_slice(communicator.own(self.model.shardings(communicator.size).frames))
        exposure = self.exposure and self.exposure.of_rows(rows)
        return self._replace(model=self.model.on_shard(communicator), exposure=exposure)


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
    has_sinograms: bool = False
    model_error: float = 0.0
    """The modality's `model_error`."""
    trials: "Plan | None" = None
    """The plan of the small solves that choose the strength, if the settings ask for them."""
    is_sharded: bool = False
    """Whether each worker holds a shard of the volume."""
    factors: Factors = field(default_factory=Factors)
    crop: Window | None = None
    """The window of --crop, of which a box needs only a part."""
    has_exact_regions: bool = False
    """Whether each region is a direct solution that needs nothing of the others."""
    enough_fall: float = math.inf
    """The solver also stops once its change has fallen by this factor from the first."""

    @property
    def region(self) -> Region:
        """The first region, which is the only one in a plan that an engine runs."""
        return self.regions[0]

    @property
    def model(self) -> Model:
        """The first region's model."""
        return self.region.model

    @property
    def is_linear(self) -> bool:
        return self.load.is_linear

    @property
    def own_window(self) -> Window:
        """The part of the frames that this process reads."""
        (rows, columns), communicator = self.region.window, self.model.communicator
        if communicator.size == 1:
            return rows, columns
        own = communicator.own(self.model.shardings(communicator.size).frames)
        binning = self.options.binning
        return slice(rows.start + binning * own.start, rows.start + binning * own.stop), columns

    @property
    def for_scales(self) -> "Plan":
        """The plan that the problem's scales come from."""
        return self.start.for_scales if self.start else self

    @property
    def starts(self) -> list["Plan"]:
        """The plan that this one starts from, and those that come before that."""
        return [self.start, *self.start.starts] if self.start else []

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape (c, z, y, x) of the finished volume."""
        return self.layout.shape(self.model.finished_shape)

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
        return self._for_worker(lambda plan: plan.regions[number])

    def on_shard(self, communicator: Communicator) -> "Plan":
        """Return the plan for one of the workers that share the volume."""
        return self._for_worker(lambda plan: plan.region.on_shard(communicator))

    def on_device(self, device: torch.device) -> "Plan":
        """Return a worker's plan, for the device that Ray has given it."""
        return replace(
            self,
            resources=self.resources._replace(gpu=device.type == "cuda"),
            settings=self.settings.model_copy(update={"device": None}),
            start=self.start and self.start.on_device(device),
        )

    def _for_worker(self, region_of: Callable[["Plan"], Region]) -> "Plan":
        cache = self.memory.cache.share(self.resources.workers_per_node)
        return replace(
            self,
            regions=(region_of(self),),
            resources=self.resources._replace(workers=0, workers_per_node=1),
            memory=replace(self.memory, cache=cache),
            start=self.start and self.start._for_worker(region_of),
        )

    def with_less_gpu_memory(self) -> "Plan | None":
        """Return the plan with smaller batches of the same work, unless they are the smallest."""
        if not (gpu := self.memory.gpu and self.memory.gpu.reduced()):
            return None
        start = self.start and self.start.with_less_gpu_memory()
        return replace(self, memory=replace(self.memory, gpu=gpu), start=start or self.start)

    def with_strength(self, strength: float) -> "Plan":
        """Return the plan with another strength of the prior, which changes nothing else in it."""
        start = self.start
        if start and start.settings.prior == self.settings.prior:
            start = start.with_strength(strength)
        settings = self.settings.model_copy(update={"strength": strength})
        return replace(self, settings=settings, start=start)

    def with_factors(self, factors: Factors) -> "Plan":
        """Return the plan with the factors of its checkpoint."""
        start, given = self.start, self.factors.tolerance == 1
        if factors == self.factors:
            return self
        if start and start.settings.prior == self.settings.prior:
            start = start.with_factors(factors)
        own = factors.model_copy(update={"tolerance": 1.0}) if given else factors
        return replace(self, factors=own, start=start)

    def tolerance_at(self, contrast: float) -> float:
        """Return the change at which the solver stops, for a volume with this range of values."""
        return self.factors.tolerance * self.settings.tolerance_at(contrast)

    def parameters(self) -> dict[str, Any]:
        """Return the settings, with what was decided in place of those that were not set."""
        workers = self.resources.workers
        decided = {
            "iterations": self.iterations,
            "tolerance": self.settings.tolerance_at(1.0),
            "block_size": len(self.blocks[0]),
            "minibatch": self.schedule.minibatch,
            "crop": as_crop(self.crop or self.layout.whole),
            "regions": str(self.layout),
            "workers": workers,
            "distribute": "volume" if self.is_sharded else "blocks",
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
