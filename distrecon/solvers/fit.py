"""How well a volume predicts frames."""

from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from distrecon.solvers.protocols import Blocks, Term, Total


@dataclass(frozen=True)
class Fit:
    """A volume's fit to some blocks."""

    value: float
    """The mean of their terms."""
    explained: float | None
    """1 − variance of the misfit / variance of the frames. None if the frames are blank."""


def measure_fit(blocks: Blocks, indices: Sequence[int], x: Tensor) -> Fit:
    """Make one pass over these blocks."""
    value, count, *sums = blocks.mean(_add_moments, indices, x).numbers.tolist()
    if count == 0:
        return Fit(value, None)
    misfit, frames = (
        squares / count - (total / count) ** 2 for total, squares in (sums[:2], sums[2:])
    )
    return Fit(value, 1 - misfit / frames if frames > 0 else None)


def _add_moments(term: Term, total: Total, x: Tensor) -> None:
    moments = [
        float(power.nansum())
        for values in (term.misfit(x), term.frames)
        for power in (values, values.square())
    ]
    total.add_numbers(term.value(x), float((~term.frames.isnan()).sum()), *moments)
