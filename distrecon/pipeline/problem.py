"""Turn a region's plan into the problem that a solver takes, with its scales and its start."""

import contextlib
import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from distrecon.engines.callbacks import Watcher
from distrecon.engines.checkpointer import Checkpointer
from distrecon.engines.launch import open_engine
from distrecon.engines.protocols import Engine, recall_nothing
from distrecon.errors import InputError
from distrecon.feedback import Progress, renamed
from distrecon.losses import LOSSES
from distrecon.losses.weighted import keep_baseline
from distrecon.planning.plan import Plan
from distrecon.solvers.default_parameters import Moments, Survey, survey
from distrecon.solvers.direct import Direct
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.ipa_vr import forget_gradient
from distrecon.solvers.loop import Solution, solve
from distrecon.solvers.problem import ClosedForms, Problem, Scales
from distrecon.solvers.scaled_prior import ScaledPrior

_START_GAMMA = 4.0  # times the usual one
_MOST_RISE = 1.5  # of the loss, from a start to its improvement


@contextlib.contextmanager
def open_surveyed(
    plan: Plan,
    progress: Progress,
    known: Survey | None = None,
    checkpointer: Checkpointer | None = None,
) -> Iterator[tuple[Engine, Survey]]:
    """Start a region's engine, and survey its frames unless that is `known` already.

    A plan that starts from a simpler model surveys the frames with that one, and solves it too.
    """
    if plan.start:
        has_start = plan.region.initial or (checkpointer and checkpointer.has_begun)
        if plan.settings.warm_start and not has_start:
            known = _solved(plan.start, progress, known)
        else:
            with open_surveyed(plan.for_scales, progress, known) as (engine, found):
                known = Survey(found.moments)
            del engine, found
    with open_engine(plan, checkpointer.recall if checkpointer else recall_nothing) as engine:
        if known is None:
            progress("Measuring the data's scale", 0, None)
            known = survey(
                engine, plan.fitted, plan.model.inverse(plan.fitted_frames), engine.reduce
            )
        yield engine, known


def _solved(plan: Plan, progress: Progress, known: Survey | None) -> Survey:
    """Return the survey of a simpler model's frames, with its solution as the start."""
    with open_surveyed(plan, progress, known) as (engine, found):
        told = renamed(
            progress, "Improving the start" if plan.start else "Solving the linear model"
        )
        x = run_solver(engine, plan, build_problem(engine, plan, found), told).x
        if found.initial is None:
            return Survey(found.moments, initial=x.clone())  # x may lie in Ray's object store
        before, after = (measure_fit(engine, plan.fitted, v).value for v in (found.initial, x))
        if not after < _MOST_RISE * before:  # nothing assures that these quick passes converge
            return Survey(found.moments, initial=found.initial)
        # What this model cannot see stays as it was in its own start.
        basis = plan.model.basis
        change = basis.synthesise(basis.analyse(x - found.initial))
        return Survey(found.moments, initial=change.add_(found.initial))


def build_problem(engine: Engine, plan: Plan, found: Survey) -> Problem:
    """Return the problem, after giving the blocks their baselines if the sample is cut off."""
    inverse = plan.model.inverse(plan.fitted_frames)
    if found.direct_solution is not None and inverse and inverse.truncated:
        blocks = range(len(plan.blocks))
        engine.mean(functools.partial(keep_baseline, inverse), blocks, found.direct_solution)
    return problem_of(engine, plan, found)


def problem_of(engine: Engine, plan: Plan, found: Survey) -> Problem:
    """Return the problem at the strength of the plan's settings, without a pass over the blocks."""
    model, settings, prior = plan.model, plan.settings, plan.prior
    scales = _scales(plan.for_scales, found.moments)
    is_quadratic = LOSSES[settings.loss].is_quadratic
    zero = torch.zeros((), device=plan.device).expand(model.shard_shape)
    back_projection = found.back_projection if is_quadratic else None
    problem = Problem(
        engine,
        plan.schedule,
        ScaledPrior(
            prior,
            engine.denoise,
            scales.contrast,
            0.0,
            settings.nonnegative,
            engine.formula,
            model.constrain,
        ),
        0.0,
        scales,
        zero if found.initial is None else found.initial,
        ClosedForms(
            model.normal_equations(plan.fitted_frames), back_projection, found.direct_solution
        ),
        plan.is_linear,
        is_quadratic,
        engine.reduce,
        plan.factors.gamma,
    )
    if settings.weight is None or prior is None:
        return with_strength(problem, plan, settings.factor)
    strength = strength_of(settings.weight, problem, plan)
    if settings.strength != 1:  # a summary's parameters have both, and may be given back
        if not math.isclose(strength, settings.factor, rel_tol=1e-3):
            raise InputError("Options: weight takes the place of strength; drop one of them.")
        strength = settings.factor
    return replace(with_strength(problem, plan, strength), weight=settings.weight)


def strength_of(weight: float, problem: Problem, plan: Plan) -> float:
    """Return the strength that gives this weight."""
    usual = with_strength(replace(problem, weight=0.0), plan, 1.0).weight
    return weight / usual if usual else 1.0


def with_strength(problem: Problem, plan: Plan, strength: float) -> Problem:
    """Return the problem with the default weight, or else its own ridge, times the strength."""
    scales, prior = problem.scales, plan.prior
    if not plan.settings.traits.prior_use:
        return replace(problem, scales=scales._replace(ridge=strength * scales.ridge))
    if prior is None or not scales.curvature:
        return problem
    factor = strength * plan.factors.weight
    weight = prior.weight(scales.gradient_scale, scales.detail_curvature) * factor
    # A weaker prior says that the frames are better than they seem.
    voxel_error = math.sqrt(min(factor, 1)) * scales.gradient_scale / scales.curvature
    unit = prior.unit_for(scales.contrast, voxel_error)
    return replace(problem, weight=weight, prior=replace(problem.prior, unit=unit))


def with_warm_start(problem: Problem, plan: Plan, progress: Progress) -> Problem:
    """Return the problem with a stored volume or its direct solution as the start, if planned."""
    if plan.region.initial:
        return replace(problem, initial=plan.region.initial.read(plan.model).to(plan.device))
    if plan.start or not plan.settings.warm_start:
        return problem
    progress("Solving for a warm start", 0, None)
    problem = replace(problem, initial=solve(Direct(), problem, 1, 0).x)
    if plan.settings.traits.splits and (epochs := plan.model.start_epochs(plan.fitted_frames)):
        return replace(problem, initial=_nonnegative_fit(problem, plan, epochs))
    return problem


def _nonnegative_fit(problem: Problem, plan: Plan, epochs: int) -> torch.Tensor:
    """Run the plan's solver with a constraint for its prior. It can then start afresh."""
    constraint = ScaledPrior(nonnegative=True)
    bare = replace(problem, prior=constraint, weight=0.0, gamma_factor=_START_GAMMA)
    x = solve(plan.settings.build_solver(), bare, epochs * problem.schedule.epoch, 0).x
    problem.blocks.mean(forget_gradient, problem.all_blocks)
    return x


def run_solver(
    engine: Engine,
    plan: Plan,
    problem: Problem,
    progress: Progress,
    checkpointer: Checkpointer | None = None,
    watcher: Watcher | None = None,
) -> Solution:
    """Run the plan's solver, from its checkpoint or else from its warm start."""
    solver = plan.settings.build_solver()
    if not (checkpointer and checkpointer.has_begun):
        problem = with_warm_start(problem, plan, progress)
    limits = plan.iterations, plan.tolerance_at(problem.scales.contrast)
    hooks: dict[str, Any] = {"enough_fall": plan.enough_fall}
    if watcher:
        hooks["wants_to_stop"] = functools.partial(watcher.wants_to_stop, plan.model)
    if checkpointer:
        hooks["resume"] = functools.partial(checkpointer.position, solver, problem)
        hooks["on_step"] = functools.partial(checkpointer.after_step, engine)
    return solve(solver, problem, *limits, progress, **hooks)


def _scales(plan: Plan, moments: Moments) -> Scales:
    gain = plan.model.voxel_gain(plan.fitted_frames)
    if inverse := plan.model.inverse(plan.fitted_frames):
        return moments.scales_by_inverse(plan.noise, gain, inverse.resolution, inverse.oversampling)
    return moments.scales(plan.noise, gain)
