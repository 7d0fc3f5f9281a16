"""Data terms, by the names that users give them: a block's operator and frames, and a loss."""

from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.losses.least_squares import LeastSquares

LOSSES: dict[str, type[LeastSquares]] = {"l2": LeastSquares, "l1": AbsoluteDeviations}
