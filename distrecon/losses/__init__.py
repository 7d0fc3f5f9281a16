"""Data terms, by the names that users give them: a block's operator and frames, and a loss."""

from collections.abc import Callable
from typing import Any, NamedTuple

from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.losses.huber import RoundedDeviations
from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.nonlinear import NonlinearDeviations, NonlinearSquares
from distrecon.losses.poisson import Poisson
from distrecon.losses.term import Term
from distrecon.losses.weighted import WeightedSquares

TermBuilder = Callable[..., Term[Any]]
"""Builds a term from the fields of `Term`, in their order."""


class Loss(NamedTuple):
    """The classes of a loss's terms, and what must be known of it before it runs."""

    plain: TermBuilder | None
    """The term for frames whose counts are unknown. None if the loss needs counts."""
    counted: TermBuilder
    """The term for frames with an `Exposure`, which it takes as the keyword `exposure`."""
    nonlinear: TermBuilder | None = None
    """The term for a non-linear operator, if there is one."""
    is_smooth: bool = True
    is_quadratic: bool = False


LOSSES = {
    "l2": Loss(LeastSquares, WeightedSquares, NonlinearSquares, is_quadratic=True),
    "l1": Loss(AbsoluteDeviations, RoundedDeviations, NonlinearDeviations, is_smooth=False),
    "poisson": Loss(None, Poisson),
}
