"""Judge a region's solution by one pass over all of its frames."""

import functools
import math
from typing import Any, cast

import torch
from torch import Tensor

from distrecon.engines.protocols import Engine
from distrecon.feedback import Doubt, Progress
from distrecon.losses.term import Term
from distrecon.pipeline.check_solution.misfit import Misfit
from distrecon.pipeline.check_solution.samples import BlockSamples, Sampling
from distrecon.pipeline.problem import strength_of
from distrecon.planning.plan import Plan
from distrecon.solvers.blocks import Total
from distrecon.solvers.fit import BlockFit, Fit, objective
from distrecon.solvers.loop import Epoch, Solution, StopReason, diverged
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import SplittingSolver
from distrecon.solvers.residual import fixed_point_residual
from distrecon.validation import Record

_DIVERGED = -100  # variance explained; an empty volume has 0


class RegionSummary(Record):
    """How one region's solve went. The checkpoint of a finished region holds it."""

    iterations: int
    stop_reason: StopReason
    history: tuple[Epoch, ...]
    parameters: dict[str, Any]
    fit: Fit | None = None
    """It is None in a region that was not checked."""
    holdout: Fit | None = None
    objective: float | None = None
    residual: float | None = None
    caution: str | None = None
    misfit: Misfit | None = None
    """That of the fitted frames. A region that release 0.1 has finished has none."""
    doubt: Doubt | None = None
    sent_bytes: tuple[int, ...] = ()
    """What each shard has sent to the others, or else all that has moved between processes."""
    warnings: tuple[str, ...] = ()
    """What the engine says of its kernels."""


def check_solution(
    engine: Engine, plan: Plan, problem: Problem, solution: Solution, progress: Progress
) -> tuple[Tensor, RegionSummary, list[Tensor]]:
    """Return the finished volume, its summary, and samples of the frames beside their misfit.

    Each sample is (2, row, column). Raises `DivergedError` if the volume fits nothing.
    """
    progress("Checking the fit", 0, None)
    sampling, fitted = Sampling.of(plan), len(plan.fitted)
    assess = functools.partial(_assess_block, sampling)
    assessed = engine.mean(assess, range(len(plan.blocks)), solution.x).results
    fits, misfits, samples = zip(*assessed.values(), strict=True)
    fit = Fit.of_blocks(fits[:fitted])
    if not (math.isfinite(fit.value) and all(misfits)) or (fit.explained or 0) < _DIVERGED:
        raise diverged(solution.iterations)
    residual = None
    if plan.settings.residual and solution.state is not None:
        progress("Measuring the residual", 0, None)
        solver = cast(SplittingSolver[Any], plan.settings.build_solver())
        residual = fixed_point_residual(problem, solution.x, solver.split(problem, solution.state))
    value = objective(problem, solution, fit)
    finished, summary, _ = accept_solution(engine, plan, problem, solution, progress)
    checked = {
        "fit": fit,
        "holdout": Fit.of_blocks(fits[fitted:]) if plan.held_out else None,
        "objective": value,
        "residual": residual,
        "misfit": Misfit.of_blocks(misfits[:fitted], plan.blocks[:fitted]),
    }
    shown = sampling.join(samples) if plan.model.communicator.is_leader else []
    return finished, summary.model_copy(update=checked), shown


def accept_solution(
    engine: Engine, plan: Plan, problem: Problem, solution: Solution, _: Progress
) -> tuple[Tensor, RegionSummary, list[Tensor]]:
    """Return the same without a pass over the frames, and so without a fit or samples."""
    used = {
        "weight": problem.weight,
        **({"unit": problem.prior.unit} if problem.prior.unit else {}),
        "tolerance": plan.tolerance_at(problem.scales.contrast),
        "workers": engine.workers,
        "device": engine.device,
    }
    if plan.settings.weight is not None:
        used["strength"] = strength_of(problem.weight, problem, plan)
    finished = plan.model.finish(solution.x)
    summary = RegionSummary(
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        history=solution.history,
        parameters={**solution.parameters, **used},
        caution=plan.model.caution(finished),
        doubt=plan.model.doubt(finished),
        sent_bytes=plan.model.communicator.all_gather(torch.tensor(engine.sent_bytes)).tolist(),
        warnings=engine.warnings(),
    )
    return finished, summary, []


def _assess_block(
    sampling: Sampling, term: Term[Any], _: Total, x: Tensor
) -> tuple[BlockFit, Misfit | None, BlockSamples]:
    value, misfit = term.assess(x)
    fit, sums = BlockFit.of(term, value, misfit), None
    if math.isfinite(fit.misfit.squares):
        sums = Misfit.of_block(term, misfit, len(sampling.blocks[term.block]))
    return fit, sums, sampling.take(term, misfit)
