"""How well a volume predicts frames."""

import math
import statistics
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from distrecon.losses.term import Term
from distrecon.numerics.reductions import Reductions
from distrecon.solvers.blocks import Blocks
from distrecon.solvers.loop import Solution
from distrecon.solvers.problem import Problem


class Sums(NamedTuple):
    """The count, the sum and the sum of squares of the pixels that are not NaN."""

    pixels: float
    total: float
    squares: float

    @staticmethod
    def of(frames: Tensor, reduce: Reductions) -> "Sums":
        if math.isnan(total := float(frames.sum())):
            frames = frames[~frames.isnan()]
            total = float(frames.sum())
        return Sums(reduce.sum(frames.numel()), reduce.sum(total), reduce.dot(frames, frames))


class BlockFit(NamedTuple):
    """A volume's fit to one block."""

    value: float
    """The value of the block's term at the volume."""
    misfit: Sums
    frames: Sums

    @staticmethod
    def of(term: Term[Any], value: Tensor, misfit: Tensor) -> "BlockFit":
        """Summarise the value and the misfit that `term.assess` has returned."""
        return BlockFit(
            float(value), Sums.of(misfit, term.reduce), Sums.of(term.frames, term.reduce)
        )


@dataclass(frozen=True)
class Fit:
    """A volume's fit to some blocks."""

    value: float
    """The mean of the blocks' terms."""
    explained: float | None
    """The share of variance explained, 1 − var(misfit) / var(frames), or None for blank frames."""
    variance: float = 0.0
    """The variance of the frames."""

    @staticmethod
    def of_blocks(blocks: Collection[BlockFit]) -> "Fit":
        """Return the fit of several blocks together."""
        values, misfits, frames = zip(*blocks, strict=True)
        value = statistics.fmean(values)
        if not (count := sum(sums.pixels for sums in misfits)):
            return Fit(value, None)
        unexplained, variance = (
            sum(s.squares for s in sums) / count - (sum(s.total for s in sums) / count) ** 2
            for sums in (misfits, frames)
        )
        if variance > 0:
            return Fit(value, 1 - unexplained / variance, variance)
        return Fit(value, None)

    @staticmethod
    def of_regions(regions: Sequence["Fit"]) -> "Fit":
        """Return the fit of several regions of one size."""
        variance = sum(fit.variance for fit in regions)
        explained = sum((fit.explained or 0) * fit.variance for fit in regions)
        value = sum(fit.value for fit in regions)
        return Fit(value, explained / variance if variance else None, variance / len(regions))


def measure_fit(blocks: Blocks, numbers: Sequence[int], x: Tensor) -> Fit:
    """Return the fit of x to the blocks with these numbers, from one pass over them."""
    fits = blocks.mean(lambda term, _, x: BlockFit.of(term, *term.assess(x)), numbers, x)
    return Fit.of_blocks(fits.results.values())


def objective(problem: Problem, solution: Solution, fit: Fit) -> float | None:
    """Return the data term plus the weighted prior, if that has a value."""
    x, prior = solution.x, problem.prior.definition
    if prior is None:
        return fit.value + solution.parameters.get("ridge", 0.0) / 2 * problem.reduce.dot(x, x)  # type: ignore[no-any-return]
    return fit.value + problem.penalty(x) if prior.traits.has_value else None
