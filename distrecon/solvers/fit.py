"""How well a volume predicts frames."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.priors.protocols import ConvexPrior
from distrecon.solvers.blocks import Blocks, Term, Total
from distrecon.solvers.loop import Solution
from distrecon.solvers.protocols import Problem


@dataclass(frozen=True)
class Fit:
    """A volume's fit to some blocks."""

    value: float
    """The mean of their terms."""
    explained: float | None
    """1 − variance of the misfit / variance of the frames. None if the frames are blank."""
    variance: float = 0.0
    """Of the frames."""

    @staticmethod
    def of_all(regions: Sequence["Fit"]) -> "Fit":
        """Return the fit of several regions of one size."""
        variance = sum(fit.variance for fit in regions)
        explained = sum((fit.explained or 0) * fit.variance for fit in regions)
        value = sum(fit.value for fit in regions)
        return Fit(value, explained / variance if variance else None, variance / len(regions))


def measure_fit(blocks: Blocks, indices: Sequence[int], x: Tensor) -> Fit:
    """Make one pass over these blocks."""
    value, count, *sums = blocks.mean(_add_moments, indices, x).numbers.tolist()
    if count == 0:
        return Fit(value, None)
    misfit, frames = (
        squares / count - (total / count) ** 2 for total, squares in (sums[:2], sums[2:])
    )
    return Fit(value, 1 - misfit / frames, frames) if frames > 0 else Fit(value, None)


def objective(problem: Problem, solution: Solution, fit: Fit) -> float | None:
    """Return the data term plus the weighted prior, if that has a value."""
    x, prior = solution.x, problem.prior
    if prior is None:
        return fit.value + float(solution.parameters.get("ridge", 0)) / 2 * arrays.dot(x, x)
    if not isinstance(prior, ConvexPrior):
        return None
    return fit.value + problem.penalty(x)


def moments(frames: Tensor) -> tuple[int, float, float]:
    """Return the count, the sum and the sum of squares of the pixels that are not NaN."""
    if math.isnan(total := float(frames.sum())):
        frames = frames[~frames.isnan()]
        total = float(frames.sum())
    return frames.numel(), total, arrays.dot(frames, frames)


def _add_moments(term: Term, total: Total, x: Tensor) -> None:
    value, misfit = term.assess(x)
    total.add_numbers(value, *moments(misfit), *moments(term.frames)[1:])
