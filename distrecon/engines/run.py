"""Carry out a plan on a running engine: scale the problem, solve it, and judge the result."""

import math
from dataclasses import dataclass
from typing import Any

import torch

from distrecon.engines.job import Engine
from distrecon.engines.planner import Plan
from distrecon.feedback import Notes, Progress
from distrecon.priors.protocols import ConvexPrior
from distrecon.settings import Settings
from distrecon.solvers import SOLVERS
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.loop import Solution, diverged, solve
from distrecon.solvers.protocols import Problem
from distrecon.solvers.scales import measure_scales

_DIVERGED = -100  # variance explained; an empty volume has 0


@dataclass(frozen=True)
class Outcome:
    """A solution, the values that led to it, and how good it is."""

    solution: Solution
    parameters: dict[str, Any]
    objective: float
    fit_explained: float | None
    holdout_explained: float | None


def pose(engine: Engine, plan: Plan, strength: float) -> Problem:
    """Return the problem, with its scales taken from one pass over the frames."""
    model = plan.job.model
    zero = torch.zeros((), device=plan.device).expand(model.volume_shape)  # takes no memory
    gain = model.voxel_gain(plan.frames_of(plan.fitted))
    scales = measure_scales(engine, plan.fitted, zero, plan.noise, gain)
    weight = 0.0 if plan.job.prior is None else strength * scales.weight
    return Problem(engine, plan.schedule, engine.denoise, weight, scales.curvature, zero)


def run(
    engine: Engine, plan: Plan, settings: Settings, notes: Notes, progress: Progress
) -> Outcome:
    """Reconstruct the volume, with its margins."""
    progress("Measuring the data's scale", 0, None)
    problem = pose(engine, plan, settings.strength)
    solver = SOLVERS[settings.solver](settings.gamma)
    solution = solve(solver, problem, plan.iterations, settings.tolerance, progress)

    progress("Checking the fit", 0, None)
    fit = measure_fit(engine, plan.fitted, solution.x)
    if not math.isfinite(fit.value) or (fit.explained or 0) < _DIVERGED:
        raise diverged(solution.iterations)
    if solution.stop_reason == "no_signal":
        notes.add("The frames are blank, so the volume is empty.")
    elif (fit.explained or 0) < 0:
        notes.add("The volume fits the frames worse than an empty one. Check the LEDs and --gamma.")
    holdout = measure_fit(engine, plan.held_out, solution.x).explained if plan.held_out else None
    prior = plan.job.prior
    penalty = problem.weight * prior.value(solution.x) if isinstance(prior, ConvexPrior) else 0.0

    parameters = {
        **settings.model_dump(mode="json"),
        **plan.parameters(),
        **(solver.parameters(problem) if solution.iterations else {}),
        "weight": problem.weight,
        "workers": engine.workers,
    }
    return Outcome(solution, parameters, fit.value + penalty, fit.explained, holdout)
