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
"""A function that builds a block's term from the fields of `Term`, in their order."""


class LossKind(NamedTuple):
    """A loss's entry in the table: the classes that apply it to a block, and its properties."""

    plain: TermBuilder | None
    """The term for frames whose counts are unknown. None if the loss needs counts."""
    counted: TermBuilder
    """The term for frames with an `Exposure`, which it takes as the keyword `exposure`."""
    nonlinear: TermBuilder | None = None
    """The term for a non-linear operator, if there is one."""
    is_smooth: bool = True
    is_quadratic: bool = False
    runs_on_shards: bool = False
    """Whether its terms take every number about a whole block from their `reduce`."""


LOSSES = {
    "l2": LossKind(
        LeastSquares, WeightedSquares, NonlinearSquares, is_quadratic=True, runs_on_shards=True
    ),
    "l1": LossKind(
        AbsoluteDeviations,
        RoundedDeviations,
        NonlinearDeviations,
        is_smooth=False,
        runs_on_shards=True,
    ),
    "poisson": LossKind(None, Poisson, runs_on_shards=True),
}
