"""Solve one region on a running engine: scale the problem, solve it, and judge the result."""

import dataclasses
import functools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.engines.checkpointer import Checkpointer
from distrecon.engines.protocols import Engine
from distrecon.feedback import Progress, silent
from distrecon.losses import LOSSES
from distrecon.losses.weighted import keep_baseline
from distrecon.pipeline.check import take_samples
from distrecon.pipeline.region_result import Findings
from distrecon.planning.plan import Plan
from distrecon.solvers.default_parameters import Moments, Scales, Survey, survey
from distrecon.solvers.direct import Direct
from distrecon.solvers.fit import measure_fit, objective
from distrecon.solvers.loop import Solution, diverged, solve
from distrecon.solvers.protocols import Problem
from distrecon.solvers.residual import fixed_point_residual
from distrecon.solvers.scaled_prior import adapted, most_sigma

_DIVERGED = -100  # variance explained; an empty volume has 0


class Outcome(NamedTuple):
    """What the run of one region leaves."""

    volume: Tensor
    """Finished."""
    findings: Findings
    samples: list[Tensor]


def look(engine: Engine, plan: Plan, progress: Progress = silent) -> Survey:
    """Make the one pass over the frames that the problem's scales come from."""
    progress("Measuring the data's scale", 0, None)
    return survey(engine, plan.fitted, plan.job.model.inverse(plan.frames_of(plan.fitted)))


def scales_of(plan: Plan, moments: Moments) -> Scales:
    """Return the scales of a plan's problem, given the moments of its linear model."""
    job, frames = plan.linear.job, plan.linear.frames_of(plan.linear.fitted)
    gain, inverse = job.model.voxel_gain(frames), job.model.inverse(frames)
    if inverse is None:
        return moments.scales(job.noise, gain)
    return moments.scales_by_inverse(job.noise, gain, inverse)


def pose(engine: Engine, plan: Plan, seen: Survey | None = None) -> Problem:
    """Return the problem, scaled by a survey. By default that is of its own frames."""
    job, settings, frames = plan.job, plan.settings, plan.frames_of(plan.fitted)
    moments, back_projection, inverted, start = seen or look(engine, plan)
    scales, quadratic = scales_of(plan, moments), LOSSES[settings.loss].is_quadratic
    if inverted is not None and (inverse := job.model.inverse(frames)) and inverse.truncated:
        engine.mean(functools.partial(keep_baseline, inverse), range(len(job.blocks)), inverted)
    if start is None:
        start = torch.zeros((), device=plan.device).expand(job.model.volume_shape)
    weight = unit = 0.0
    if job.prior is not None and scales.curvature:
        weight = settings.factor * job.prior.weight(scales.slope, scales.detail_curvature)
        unit = job.prior.unit * scales.contrast
    denoise = adapted(engine.denoise, job.prior, scales.contrast, unit)
    return Problem(
        engine,
        plan.schedule,
        (lambda x, sigma: denoise(x, sigma).clamp(min=0)) if settings.nonnegative else denoise,
        weight,
        scales.curvature,
        initial=start,
        ridge=scales.ridge * (1 if settings.traits.takes_prior else settings.factor),
        normal=job.model.normal_equations(frames),
        back_projection=back_projection if quadratic else None,
        inverted=inverted,
        nonnegative=settings.nonnegative,
        prior=job.prior,
        unit=unit,
        contrast=scales.contrast,
        most_sigma=most_sigma(job.prior, scales.contrast),
        is_curved_evenly=quadratic,
        is_linear=plan.start is None,
    )


def run(
    engine: Engine,
    plan: Plan,
    seen: Survey,
    progress: Progress,
    checkpointer: Checkpointer | None = None,
) -> Outcome:
    """Solve the region. Samples are taken only if there is a checkpoint to hold them."""
    problem = pose(engine, plan, seen)
    solution = solve_posed(engine, problem, plan, progress, checkpointer)
    progress("Checking the fit", 0, None)
    fit = measure_fit(engine, plan.fitted, solution.x)
    if not math.isfinite(fit.value) or (fit.explained or 0) < _DIVERGED:
        raise diverged(solution.iterations)
    residual = None
    if plan.settings.residual and solution.split is not None:
        progress("Measuring the residual", 0, None)
        residual = fixed_point_residual(problem, solution.x, solution.split)
    used = {
        "weight": problem.weight,
        **({"unit": problem.unit} if problem.unit else {}),
        "tolerance": plan.settings.tolerance_at(problem.contrast),
        "workers": engine.workers,
        "device": engine.device,
    }
    finished = plan.job.model.finish(solution.x)
    findings = Findings(
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        history=solution.history,
        parameters={**solution.parameters, **used},
        fit=fit,
        holdout=measure_fit(engine, plan.held_out, solution.x) if plan.held_out else None,
        objective=objective(problem, solution, fit),
        residual=residual,
        caution=plan.job.model.caution(finished),
    )
    return Outcome(
        finished, findings, take_samples(engine, plan, solution.x) if checkpointer else []
    )


def solve_posed(
    engine: Engine,
    problem: Problem,
    plan: Plan,
    progress: Progress,
    checkpointer: Checkpointer | None = None,
) -> Solution:
    """Run the plan's solver, from its warm start or its checkpoint."""
    solver = plan.settings.build_solver()
    if not (checkpointer and checkpointer.has_begun):
        problem = started(problem, plan, progress)
    limits = plan.iterations, plan.settings.tolerance_at(problem.contrast)
    if checkpointer is None:
        return solve(solver, problem, *limits, progress)
    resume = functools.partial(checkpointer.position, solver)
    keep = functools.partial(checkpointer.keep, engine)
    return solve(solver, problem, *limits, progress, resume, keep)


def started(problem: Problem, plan: Plan, progress: Progress) -> Problem:
    """Return a linear problem with its warm start, if the plan has one."""
    if not (plan.settings.warm_start and problem.is_linear):
        return problem
    progress("Solving for a warm start", 0, None)
    return dataclasses.replace(problem, initial=solve(Direct(), problem, 1, 0).x)
