"""Iterations that need only products with a symmetric, positive semi-definite matrix M."""

from collections.abc import Callable

import scipy.linalg
import torch
from torch import Tensor

from distrecon.numerics import arrays

Product = Callable[[Tensor], Tensor]
"""Returns M·x as a new tensor."""


def conjugate_gradients(
    product: Product, gamma: float, right: Tensor, reduction: float, most: int
) -> Tensor:
    """Solve (I + γM)·x = right, until the residual is below reduction·‖right‖ or `most` steps."""
    x, residual, direction = torch.zeros_like(right), right.clone(), right.clone()
    size = arrays.norm(residual)
    enough = reduction * size
    for _ in range(most):
        if not size > enough:
            break
        image = product(direction).mul_(gamma).add_(direction)
        length = size**2 / arrays.dot(direction, image)
        x.add_(direction, alpha=length)
        before, size = size, arrays.norm(residual.sub_(image, alpha=length))
        direction.mul_((size / before) ** 2).add_(residual)
    return x


def largest_eigenvalue(product: Product, start: Tensor, steps: int) -> float:
    """Estimate ‖M‖ from below, by Lanczos's method."""
    vector, previous = start / arrays.norm(start), start
    diagonal: list[float] = []
    beside = [0.0]
    for _ in range(steps):
        image = product(vector).sub_(previous, alpha=beside[-1])
        diagonal.append(arrays.dot(vector, image))
        beside.append(arrays.norm(image.sub_(vector, alpha=diagonal[-1])))
        if beside[-1] <= 1e-5 * max(diagonal):  # the space is exhausted
            break
        vector, previous = image.div_(beside[-1]), vector
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1]).max())
