"""Plan the solution of a user's own operators and measurements."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from distrecon.engines.protocols import Job
from distrecon.feedback import Notes
from distrecon.losses import LOSSES
from distrecon.losses.exposure import LINEAR, Exposure
from distrecon.modalities.common.regions.grid import Regions
from distrecon.numerics.arrays import Floats
from distrecon.operators.custom import CustomModel, LinearOperator
from distrecon.operators.protocols import Window
from distrecon.planning.memory_model import Load, MemoryModel
from distrecon.planning.plan import Plan, count_kept, make_schedule, split_off_holdout
from distrecon.planning.resources import ClusterResources
from distrecon.settings import CustomSettings


@dataclasses.dataclass(frozen=True)
class _Measurements:
    """A `FrameSource` in memory. It travels to the workers with the job."""

    blocks: Sequence[Floats]
    background: float

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        (index,) = indices
        return self.blocks[index].reshape(1, 1, -1) - np.float32(self.background)


def _exposure(background: float) -> Exposure:
    return dataclasses.replace(LINEAR, dark=LINEAR.dark + background)


def plan_custom(
    operators: Sequence[LinearOperator],
    measurements: Sequence[Floats],
    settings: CustomSettings,
    site: ClusterResources,
    notes: Notes,
) -> Plan:
    """Check the operators, and make each a block."""
    model = CustomModel(operators, settings.shape, [block.shape for block in measurements])
    settings = settings.with_start(has_inverse=False)
    prior, loss = settings.build_prior(), LOSSES[settings.loss]
    fitted, held_out = split_off_holdout(list(range(len(operators))), settings)
    kept = count_kept(settings, model.has_closed_forms)
    load = Load(1, len(operators), 0, kept, closed_form=model.has_closed_forms)
    memory = MemoryModel(model, prior, load, settings, site).share_out()
    job = Job(
        _Measurements(measurements, settings.background),
        region=(slice(0, 1), slice(0, model.frame_pixels)),
        model=model,
        loss=loss.terms(None if loss.plain else _exposure(settings.background)),
        blocks=tuple((index,) for index in (*fitted, *held_out)),
        term_weight=len(fitted),
        noise=settings.noise,
        prior=prior,
        kept=kept,
        denoises=settings.traits.denoises,
    )
    schedule = make_schedule(len(fitted), settings, site.workers, notes)
    plan = Plan((job,), Regions(job.region), schedule, settings, site, memory)
    model.probe(plan.device)
    return plan
