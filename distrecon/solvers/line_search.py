"""Armijo's line search on F = g + weight·h, for a convex h that need not be smooth.

Bonettini, Loris, Porta and Prato, "Variable Metric Inexact Line-Search-Based Methods for Nonsmooth
Optimization". Along z it takes the first share γ of 1, 1/2, 1/4, … for which

    F(x + γ·z) ≤ F(x) + β·γ·Δ,   with Δ = ⟨∇g(x), z⟩ + weight·(h(x + z) − h(x))
"""

from typing import NamedTuple

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.solvers.data_term import value
from distrecon.solvers.problem import Problem

_BETA = 1e-4
_MOST_BACKTRACKS = 8


class Point(NamedTuple):
    """A volume x, with the data term g(x) and the penalty weight·h(x)."""

    x: Tensor
    data: float
    penalty: float

    @staticmethod
    def at(problem: Problem, x: Tensor) -> "Point":
        return Point(x, value(problem, x), problem.penalty(x))

    @property
    def objective(self) -> float:
        return self.data + self.penalty


def line_search(
    problem: Problem, here: Point, grad: Tensor, goal: Tensor, least_descent: float = 0.0
) -> tuple[Point, int] | None:
    """Return the accepted point between `here` and `goal`, and the number of halvings.

    It returns None if −Δ is not above `least_descent`, or after too many halvings. A value that is
    not finite fails each of these tests.
    """
    z, penalty = arrays.add(goal, here.x, alpha=-1), problem.penalty(goal)
    descent = here.penalty - penalty - problem.reduce.dot(grad, z)
    if not descent > least_descent:
        return None
    trial = Point(goal, value(problem, goal), penalty)
    for halvings in range(_MOST_BACKTRACKS):
        if halvings:
            trial = Point.at(problem, arrays.add(here.x, z, alpha=0.5**halvings))
        if trial.objective <= here.objective - _BETA * 0.5**halvings * descent:
            return trial, halvings
    return None
