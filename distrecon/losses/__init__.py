"""Data terms, by the names that users give them: a block's operator and frames, and a loss."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.losses.exposure import Exposure
from distrecon.losses.huber import RoundedDeviations
from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.nonlinear import NonlinearDeviations, NonlinearSquares
from distrecon.losses.poisson import Poisson
from distrecon.losses.weighted import WeightedSquares

__all__ = ["LOSSES", "AbsoluteDeviations", "LeastSquares", "Loss"]


class Loss(NamedTuple):
    """The classes of a loss's terms, and what must be known of it before it runs."""

    plain: Callable[..., Any] | None
    """For frames whose counts are unknown, if it can do without."""
    counted: Callable[..., Any]
    """For frames with an `Exposure`."""
    nonlinear: Callable[..., Any] | None = None
    """For a non-linear operator."""
    is_smooth: bool = True
    is_quadratic: bool = False

    def terms(self, exposure: Exposure | None) -> Callable[..., Any]:
        """Return the function that builds a block's term."""
        if exposure is not None:
            return functools.partial(self.counted, exposure=exposure)
        assert self.plain is not None
        return self.plain


LOSSES = {
    "l2": Loss(LeastSquares, WeightedSquares, NonlinearSquares, is_quadratic=True),
    "l1": Loss(AbsoluteDeviations, RoundedDeviations, NonlinearDeviations, is_smooth=False),
    "poisson": Loss(None, Poisson),
}
