"""What solvers compute from whole passes over blocks."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.numerics import arrays, krylov
from distrecon.operators.protocols import NormalEquations
from distrecon.solvers.blocks import Term, Total
from distrecon.solvers.protocols import Problem

_LANCZOS_STEPS = 12
_LANCZOS_SHORTFALL = 1.05
_REDUCTION, _MOST_STEPS = 0.03, 50  # of conjugate gradients


def value(problem: Problem, x: Tensor) -> float:
    """Return the whole data term."""
    return float(problem.blocks.mean(_add_value, problem.all_blocks, x).numbers[0])


def gradient(problem: Problem, blocks: Sequence[int], x: Tensor) -> Tensor:
    """Return the mean of these blocks' gradients, as a new tensor."""
    if whole := _condensed(problem, blocks):
        return whole.normal.product(x).sub_(whole.back_projection)
    return problem.blocks.mean(_add_gradient, blocks, x).volume


def curvature(problem: Problem, blocks: Sequence[int], at: Tensor, direction: Tensor) -> Tensor:
    """Return that mean's change along a direction from a point, as a new tensor."""
    if whole := _condensed(problem, blocks):
        return whole.normal.product(direction)
    points = [direction] if problem.is_linear else [direction, at]
    return problem.blocks.mean(_add_curvature, blocks, *points).volume


def lipschitz(problem: Problem, blocks: Sequence[int]) -> float:
    """Estimate the Lipschitz constant of that mean, and never less than the typical curvature."""
    if problem.lipschitz is not None:
        return problem.lipschitz
    start = torch.randn(problem.initial.shape, generator=torch.Generator().manual_seed(0))
    product = functools.partial(curvature, problem, blocks, problem.initial)
    largest = krylov.largest_eigenvalue(product, start.to(problem.initial.device), _LANCZOS_STEPS)
    return _LANCZOS_SHORTFALL * max(largest, problem.curvature)


def approach_prox(problem: Problem, v: Tensor, gamma: float, estimate: Tensor) -> Tensor:
    """Take a step from the estimate to prox_{γg}(v), for the whole data term g. It is a new tensor.

    This is Newton's step. Repeated, it converges to the proximal map. For l2, the first is exact if
    the model can solve its normal equations and every pixel is observed; then no frame is read.
    """
    if whole := _condensed(problem, problem.all_blocks):
        return whole.normal.solve(arrays.add(v, whole.back_projection, alpha=gamma), gamma)
    right = gradient(problem, problem.all_blocks, estimate).mul_(-gamma).add_(v).sub_(estimate)
    if problem.normal is not None:  # as if all pixels were observed, which shortens the step
        return problem.normal.solve(right, gamma).add_(estimate)
    product = functools.partial(curvature, problem, problem.all_blocks, estimate)
    return krylov.conjugate_gradients(product, gamma, right, _REDUCTION, _MOST_STEPS).add_(estimate)


class _Condensed(NamedTuple):
    normal: NormalEquations
    back_projection: Tensor


def _condensed(problem: Problem, blocks: Sequence[int]) -> _Condensed | None:
    """Return AᵀA and Aᵀy, if they stand for these blocks, so that no frame need be read."""
    if problem.normal is None or problem.back_projection is None:
        return None
    whole = list(blocks) == list(problem.all_blocks)
    return _Condensed(problem.normal, problem.back_projection) if whole else None


def _add_value(term: Term, total: Total, x: Tensor) -> None:
    total.add_numbers(term.assess(x)[0])


def _add_gradient(term: Term, total: Total, x: Tensor) -> None:
    term.add_gradient(x, total.volume)


def _add_curvature(term: Term, total: Total, direction: Tensor, *at: Tensor) -> None:
    term.add_curvature(direction, total.volume, *at)
