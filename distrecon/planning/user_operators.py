"""Plan the solution of a user's own operators and measurements."""

import dataclasses
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distrecon.feedback import SilentNotes
from distrecon.losses import LOSSES
from distrecon.losses.exposure import LINEAR
from distrecon.modalities.common.regions.layout import Layout
from distrecon.numerics.arrays import Floats
from distrecon.operators.custom import CustomModel, LinearOperator
from distrecon.operators.protocols import Window
from distrecon.planning.memory_model import Load, MemoryModel
from distrecon.planning.partition import count_block_arrays, make_schedule, split_off_holdout
from distrecon.planning.plan import Plan, Region
from distrecon.planning.resources import ClusterResources
from distrecon.settings import CustomSettings


@dataclasses.dataclass(frozen=True)
class _Measurements:
    """A `FrameSource` in memory. It travels to the workers with the plan."""

    blocks: Sequence[Floats]
    background: float

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        (index,) = indices
        return self.blocks[index].reshape(1, 1, -1) - np.float32(self.background)


def plan_custom(
    operators: Sequence[LinearOperator],
    measurements: Sequence[Floats],
    settings: CustomSettings,
    resources: ClusterResources,
) -> Plan:
    """Check the operators, and make each a block."""
    model = CustomModel(operators, settings.shape, [block.shape for block in measurements])
    settings = settings.with_start(has_good_start=False)
    prior, loss = settings.build_prior(), LOSSES[settings.loss]
    fitted, held_out = split_off_holdout(list(range(len(operators))), settings)
    kept, notes = count_block_arrays(settings, model.has_closed_forms), SilentNotes()
    load = Load(1, len(operators), 0, kept, closed_form=model.has_closed_forms)
    exposure = None if loss.plain else replace(LINEAR, dark=LINEAR.dark + settings.background)
    window = slice(0, 1), slice(0, model.frame_pixels)
    plan = Plan(
        (Region(window, model, loss.plain or loss.counted, exposure),),
        Layout(window),
        _Measurements(measurements, settings.background),
        tuple((index,) for index in (*fitted, *held_out)),
        make_schedule(len(fitted), settings, resources.workers, notes),
        prior,
        settings.noise,
        settings,
        resources,
        load,
        MemoryModel(model, prior, load, settings, resources).share_out(),
        tuple(notes),
    )
    model.probe(plan.device)
    return plan
