"""The value, gradient, curvature and proximal map of the data term, from passes over its blocks."""

import functools
import statistics
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from distrecon.losses.term import Term
from distrecon.numerics import arrays, krylov
from distrecon.operators.protocols import NormalEquations
from distrecon.solvers.blocks import Total
from distrecon.solvers.problem import Problem

_LANCZOS_STEPS = 12
_LANCZOS_SHORTFALL = 1.05  # a few Lanczos steps underestimate the largest eigenvalue
_REDUCTION, _MOST_STEPS = 0.03, 50  # where conjugate gradients stop


def value(problem: Problem, x: Tensor) -> float:
    """Return the whole data term at x."""
    values = problem.blocks.mean(lambda term, _, x: term.assess(x)[0], problem.all_blocks, x)
    return statistics.fmean(values.results.values())


def gradient(problem: Problem, blocks: Sequence[int], x: Tensor) -> Tensor:
    """Return the mean of these blocks' gradients, or subgradients, as a new tensor."""
    if system := _normal_system(problem, blocks):
        normal, back_projection = system
        return normal.product(x).sub_(back_projection)
    return problem.blocks.mean(add_block_gradient, blocks, x).volume


def curvature(problem: Problem, blocks: Sequence[int], at: Tensor, direction: Tensor) -> Tensor:
    """Return the change in these blocks' mean gradient along a direction, as a new tensor."""
    if system := _normal_system(problem, blocks):
        return system[0].product(direction)
    points = [direction] if problem.is_linear else [direction, at]
    return problem.blocks.mean(_add_curvature, blocks, *points).volume


def lipschitz(problem: Problem, blocks: Sequence[int]) -> float:
    """Estimate the Lipschitz constant of these blocks' mean gradient.

    The result is never less than the typical curvature.
    """
    if problem.closed_forms.lipschitz is not None:
        return problem.closed_forms.lipschitz
    multiply = functools.partial(curvature, problem, blocks, problem.initial)
    start = problem.reduce.random_normal(problem.initial)
    largest = krylov.largest_eigenvalue(multiply, start, _LANCZOS_STEPS, problem.reduce)
    return _LANCZOS_SHORTFALL * max(largest, problem.scales.curvature)


def approach_prox(problem: Problem, v: Tensor, gamma: float, estimate: Tensor) -> Tensor:
    """Take a step from the estimate to prox_{γg}(v), for the whole data term g. It is a new tensor.

    This is Newton's step. Repeated, it converges to the proximal map. For l2, the first is exact if
    the model can solve its normal equations and every pixel is observed; then no frame is read.
    """
    blocks, reduce = problem.all_blocks, problem.reduce
    if system := _normal_system(problem, blocks):
        return system[0].solve(arrays.add(v, system[1], alpha=gamma), gamma)
    right = problem.blocks.mean(_add_smoothed_gradient, blocks, estimate).volume
    right.mul_(-gamma).add_(v).sub_(estimate)
    if normal := problem.closed_forms.normal:  # as if all pixels were observed: a shorter step
        return normal.solve(right, gamma).add_(estimate)

    def multiply(direction: Tensor) -> krylov.Product:
        image = curvature(problem, blocks, estimate, direction).mul_(gamma).add_(direction)
        return krylov.Product(reduce.device_dot(direction, image), lambda: image)

    step = krylov.conjugate_gradients(multiply, right, _REDUCTION, _MOST_STEPS, reduce)
    return step.add_(estimate)


def _normal_system(
    problem: Problem, blocks: Sequence[int]
) -> tuple[NormalEquations, Tensor] | None:
    """Return AᵀA and Aᵀy, if they stand for these blocks, so that no frame need be read."""
    normal, back_projection, *_ = problem.closed_forms
    if normal is None or back_projection is None or list(blocks) != list(problem.all_blocks):
        return None
    return normal, back_projection


def add_block_gradient(term: Term[Any], total: Total, x: Tensor) -> None:
    """Add one block's gradient at x, or a subgradient, to `total`. This is a `BlockFunction`."""
    term.add_gradient(x, total.volume)


def _add_smoothed_gradient(term: Term[Any], total: Total, x: Tensor) -> None:
    term.add_smoothed_gradient(x, total.volume)


def _add_curvature(term: Term[Any], total: Total, direction: Tensor, *at: Tensor) -> None:
    term.add_curvature(direction, total.volume, *at)
