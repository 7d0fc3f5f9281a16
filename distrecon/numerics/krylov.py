"""Iterations that need only products with a symmetric, positive semi-definite matrix M."""

from collections.abc import Callable
from typing import NamedTuple

import scipy.linalg
import torch
from torch import Tensor

from distrecon.numerics.reductions import UNSHARDED, Reductions, ratio


class Product(NamedTuple):
    """The product of M with one search direction d."""

    curvature: Tensor
    """⟨d, M·d⟩."""
    image: Callable[[], Tensor]
    """Returns M·d. The last step does not ask for it."""
    on_step: Callable[[Tensor], object] = lambda _: None
    """Is told how far the solution moved along d."""


def conjugate_gradients(
    multiply: Callable[[Tensor], Product],
    residual: Tensor,
    reduction: float,
    most_steps: int,
    reduce: Reductions,
    precondition: Callable[[Tensor], Tensor] = lambda residual: residual,
) -> Tensor:
    """Solve M·x = residual from x = 0, until the residual has fallen by the factor `reduction`.

    M must be positive definite, and so must the preconditioner. `residual` is overwritten.
    A single step never waits for the device.
    """
    x, direction = torch.zeros_like(residual), torch.zeros_like(residual)
    enough = reduction**2 * reduce.device_dot(residual, residual) if most_steps > 1 else 0
    before = residual.new_ones(())
    for remaining in reversed(range(most_steps)):
        preconditioned = precondition(residual)
        alignment = reduce.device_dot(preconditioned, residual)
        product = multiply(direction.mul_(ratio(alignment, before).to(x)).add_(preconditioned))
        length, before = ratio(alignment, product.curvature).to(x), alignment
        x.addcmul_(direction, length)
        product.on_step(length)
        if remaining:
            residual.addcmul_(product.image(), length, value=-1)
            if not reduce.device_dot(residual, residual) > enough:
                break
    return x


def largest_eigenvalue(
    multiply: Callable[[Tensor], Tensor], start: Tensor, steps: int, reduce: Reductions = UNSHARDED
) -> float:
    """Estimate ‖M‖ from below by Lanczos's method. `multiply` returns M·x as a new tensor."""
    vector, previous = start / reduce.norm(start), start
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(steps):
        image = multiply(vector).sub_(previous, alpha=beside[-1])
        diagonal.append(reduce.dot(vector, image))
        beside.append(reduce.norm(image.sub_(vector, alpha=diagonal[-1])))
        if beside[-1] <= 1e-5 * max(diagonal):  # the space is exhausted
            break
        vector, previous = image.div_(beside[-1]), vector
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1]).max())
