"""Carry out a plan on a running engine: scale the problem, solve it, and judge the result."""

import dataclasses
import math
from typing import Any

import torch

from distrecon.cpu import arrays
from distrecon.engines.job import Engine
from distrecon.engines.plan import Plan
from distrecon.feedback import Notes, Progress
from distrecon.losses import LOSSES
from distrecon.priors.protocols import ConvexPrior
from distrecon.solvers.direct import Direct
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.loop import Solution, diverged, solve
from distrecon.solvers.protocols import Problem
from distrecon.solvers.relaxed import Relaxed
from distrecon.solvers.residual import fixed_point_residual
from distrecon.solvers.scales import measure_scales

_DIVERGED = -100  # variance explained; an empty volume has 0


@dataclasses.dataclass(frozen=True)
class Outcome:
    """A solution, and the facts of the run as JSON's values."""

    solution: Solution
    facts: dict[str, Any]


def pose(engine: Engine, plan: Plan) -> Problem:
    """Return the problem, with its scales taken from one pass over the frames."""
    job, settings, frames = plan.job, plan.settings, plan.frames_of(plan.fitted)
    scales = measure_scales(engine, plan.fitted, job.noise, job.model.voxel_gain(frames))
    weight = least_sigma = 0.0
    if job.prior is not None and scales.curvature:
        weight = settings.strength * job.prior.weight(scales.slope, scales.curvature)
        least_sigma = job.prior.least_sigma * scales.contrast
    return Problem(
        engine,
        plan.schedule,
        Relaxed(engine.denoise, least_sigma) if least_sigma else engine.denoise,
        weight,
        scales.curvature,
        initial=torch.zeros((), device=plan.device).expand(job.model.volume_shape),
        ridge=scales.ridge * (1 if settings.traits.takes_prior else settings.strength),
        normal=job.model.normal_equations(frames),
        back_projection=scales.back_projection if LOSSES[settings.loss].is_quadratic else None,
    )


def run(engine: Engine, plan: Plan, notes: Notes, progress: Progress) -> Outcome:
    """Reconstruct the volume, with its margins."""
    settings = plan.settings
    progress("Measuring the data's scale", 0, None)
    problem = pose(engine, plan)
    if settings.warm_start:
        progress("Solving for a warm start", 0, None)
        problem = dataclasses.replace(problem, initial=solve(Direct(), problem, 1, 0).x)
    solution = solve(settings.build_solver(), problem, plan.iterations, plan.tolerance, progress)

    progress("Checking the fit", 0, None)
    facts = {
        "iterations": solution.iterations,
        "stop_reason": solution.stop_reason,
        **_judge(problem, plan, solution, notes),
        "parameters": {
            **plan.parameters(),
            **solution.parameters,
            "weight": problem.weight,
            "workers": engine.workers,
        },
        "history": [epoch._asdict() for epoch in solution.history],
    }
    if settings.residual and solution.split is not None:
        progress("Measuring the residual", 0, None)
        facts["residual"] = fixed_point_residual(problem, solution.x, solution.split)
    return Outcome(solution, facts)


def _judge(problem: Problem, plan: Plan, solution: Solution, notes: Notes) -> dict[str, Any]:
    x, prior = solution.x, plan.job.prior
    fit = measure_fit(problem.blocks, plan.fitted, x)
    if not math.isfinite(fit.value) or (fit.explained or 0) < _DIVERGED:
        raise diverged(solution.iterations)
    if solution.stop_reason == "no_signal":
        notes.add("The frames are blank, so the volume is empty.")
    elif (fit.explained or 0) < 0:
        notes.add("The volume fits the frames worse than an empty one. Check the LEDs and --gamma.")
    facts = {"fit_explained": fit.explained}
    if isinstance(prior, ConvexPrior):
        facts["objective"] = fit.value + problem.weight * prior.value(x)
    elif prior is None:
        facts["objective"] = fit.value + solution.parameters.get("ridge", 0) / 2 * arrays.dot(x, x)
    if plan.held_out:
        facts["holdout_explained"] = measure_fit(problem.blocks, plan.held_out, x).explained
    return facts
