"""Judge a region's solution by one pass over all of its frames."""

import functools
import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from distrecon.engines.protocols import Engine
from distrecon.feedback import Progress
from distrecon.losses.term import Term
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.numerics.arrays import Floats
from distrecon.planning.plan import Plan
from distrecon.solvers.blocks import Total
from distrecon.solvers.fit import BlockFit, Fit, objective
from distrecon.solvers.loop import Epoch, Solution, StopReason, diverged
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import SplittingSolver
from distrecon.solvers.residual import fixed_point_residual
from distrecon.validation import Record

_DIVERGED = -100  # variance explained; an empty volume has 0
_MOST_SAMPLE_SIDE = 512  # pixels
_FEW_ROWS = 24  # a frame with fewer shows too little, so a sinogram is taken


class RegionSummary(Record):
    """How one region's solve went. The checkpoint of a finished region holds it."""

    iterations: int
    stop_reason: StopReason
    history: tuple[Epoch, ...]
    parameters: dict[str, Any]
    fit: Fit
    holdout: Fit | None
    objective: float | None
    residual: float | None
    caution: str | None = None
    sent_bytes: tuple[int, ...] = ()
    """What each shard has sent to the others, or else all that has moved between processes."""


def check_solution(
    engine: Engine, plan: Plan, problem: Problem, solution: Solution, progress: Progress
) -> tuple[Tensor, RegionSummary, list[Tensor]]:
    """Return the finished volume, its summary, and samples of the frames beside their misfit.

    Each sample is (2, row, column). Raises `DivergedError` if the volume fits nothing.
    """
    progress("Checking the fit", 0, None)
    assess = functools.partial(_assess_block, _sampled(plan), plan.blocks)
    fits, samples = zip(
        *engine.mean(assess, range(len(plan.blocks)), solution.x).results.values(), strict=True
    )
    fit = Fit.of_blocks(fits[: len(plan.fitted)])
    if not math.isfinite(fit.value) or (fit.explained or 0) < _DIVERGED:
        raise diverged(solution.iterations)
    residual = None
    if plan.settings.residual and solution.state is not None:
        progress("Measuring the residual", 0, None)
        solver = cast(SplittingSolver[Any], plan.settings.build_solver())
        residual = fixed_point_residual(problem, solution.x, solver.split(problem, solution.state))
    used = {
        "weight": problem.weight,
        **({"unit": problem.prior.unit} if problem.prior.unit else {}),
        "tolerance": plan.settings.tolerance_at(problem.scales.contrast),
        "workers": engine.workers,
        "device": engine.device,
    }
    finished = plan.model.finish(solution.x)
    summary = RegionSummary(
        iterations=solution.iterations,
        stop_reason=solution.stop_reason,
        history=solution.history,
        parameters={**solution.parameters, **used},
        fit=fit,
        holdout=Fit.of_blocks(fits[len(plan.fitted) :]) if plan.held_out else None,
        objective=objective(problem, solution, fit),
        residual=residual,
        caution=plan.model.caution(finished),
        sent_bytes=plan.model.communicator.all_gather(torch.tensor(engine.sent_bytes)).tolist(),
    )
    return finished, summary, [torch.tensor(sample) for some in samples for sample in some]


def sample_titles(plan: Plan, region: int, names: Sequence[str]) -> list[str]:
    """Say what the samples of a region show, given the names of all frames."""
    part = f" (crop {as_crop(plan.regions[region].window)})" if len(plan.regions) > 1 else ""
    titles = []
    for block, frame in _sampled(plan):
        role, frames = "Fitted" if block in plan.fitted else "Held out", plan.blocks[block]
        shown = f"the middle row of {len(frames)} frames" if frame is None else names[frames[frame]]
        titles.append(f"{role}: {shown}{part}")
    return titles


def _sampled(plan: Plan) -> list[tuple[int, int | None]]:
    """Return each sample's block, and its frame within that, or None for a sinogram."""
    rows, last = plan.region.window[0], len(plan.blocks) - 1
    if plan.has_sinograms and rows.stop - rows.start < _FEW_ROWS:
        return [(block, None) for block in sorted({0, last})]
    return sorted({(0, 0), (last, len(plan.blocks[last]) // 2)})


def _assess_block(
    sampled: Sequence[tuple[int, int | None]],
    blocks: Sequence[Sequence[int]],
    term: Term[Any],
    _: Total,
    x: Tensor,
) -> tuple[BlockFit, list[Floats]]:
    """Return a block's fit, and its samples. Those of complex frames show the phase."""
    (value, misfit), samples = term.assess(x), []
    both = [
        each.unflatten(0, (len(blocks[term.block]), -1))[:, -1] for each in (term.frames, misfit)
    ]
    for frame in (frame for block, frame in sampled if block == term.block):
        whole = [
            term.reduce.whole_frames(each if frame is None else each[frame, None]) for each in both
        ]
        if not whole[0].numel():  # another worker has them
            continue
        pictures = [each[:, each.shape[1] // 2] if frame is None else each[0] for each in whole]
        step = math.ceil(max(pictures[0].shape) / _MOST_SAMPLE_SIDE)
        shown = slice(None, None, 1 if frame is None else step), slice(None, None, step)
        samples.append(torch.stack([picture[shown] for picture in pictures]).cpu().numpy())
    return BlockFit.of(term, value, misfit), samples
