"""Reach a non-linear model's solution in three stages, of which only the last is expensive.

The linear model gives a rough volume. Small minibatches with inertia, on a coarser model if there
is one, then do most of the work. The solver that the user chose goes on from there.
"""

import math
from dataclasses import replace

from distrecon.planning.partition import partition
from distrecon.planning.plan import Plan
from distrecon.solvers.inertial import InertialIpa
from distrecon.solvers.minibatches import Schedule

_LEAST_BLOCK_SIZE, _BLOCKS, _MINIBATCH = 3, 14, 2
_LINEAR_LIMITS = {"iterations": 20, "tolerance": 0.04}
# A large first step of the last stage would undo much of a start that has the same prior.
_LAST_GAMMA, _LAST_TOLERANCE = 0.08, 2.5


def with_first_passes(plan: Plan, has_tolerance: bool) -> Plan:
    """Return the plan with the middle stage, if its model has one and it starts from its stages."""
    linear, frames = plan.start, plan.fitted_frames
    epochs = dict(plan.options).get("quick_epochs")
    if linear is None or not (epochs and plan.settings.warm_start):
        return plan
    models = [region.model.for_first_passes(frames) for region in plan.regions]
    if not all(models):
        return plan
    count = max(min(_BLOCKS, math.ceil(len(frames) / _LEAST_BLOCK_SIZE)), len(plan.fitted))
    blocks = partition(plan.model.by_direction(frames), count)
    own = {"solver": InertialIpa(), "relaxation": None, "warm_start": True, "tolerance": None}
    schedule = Schedule(count, min(_MINIBATCH, count), "epoch", plan.settings.seed)
    own["iterations"] = epochs * schedule.epoch
    middle = replace(
        plan,
        regions=tuple(
            r._replace(model=m or r.model) for r, m in zip(plan.regions, models, strict=True)
        ),
        blocks=blocks,
        schedule=schedule,
        prior=linear.prior,
        settings=linear.settings.model_copy(update=own),
        load=plan.load._replace(block_frames=len(blocks[0]), usual_iterations=count * 9),
        start=replace(linear, settings=linear.settings.model_copy(update=_LINEAR_LIMITS)),
        factors=linear.factors,
    )
    settings, factors = plan.settings, plan.factors
    if settings.prior == linear.settings.prior and settings.traits.keeps_block_state:
        looser = _LAST_TOLERANCE * (1 + plan.schedule.is_random)  # minibatches add to the change
        last = {"gamma": _LAST_GAMMA, "tolerance": 1.0 if has_tolerance else looser}
        factors = factors.model_copy(update=last)
    return replace(plan, start=middle, factors=factors)
