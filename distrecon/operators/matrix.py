"""A dense matrix as an operator. It is all that a user's own operator has to be."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from distrecon.errors import InputError


class MatrixOperator:
    """The operator y = matrix·x on the flattened x, as in compressive sensing.

    The matrix may be complex, but x is real. Products are computed on the matrix's device.
    """

    def __init__(self, matrix: ArrayLike | Tensor) -> None:
        given = torch.as_tensor(
            matrix if isinstance(matrix, Tensor) else np.asarray(matrix, order="C")
        )
        if given.ndim != 2 or not given.isfinite().all():
            raise InputError(
                f"The matrix is {given.dtype} of shape {tuple(given.shape)}. It must have two "
                "axes, and finite entries."
            )
        self.matrix = given.detach().to(torch.complex64 if given.is_complex() else torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        """Return A·x."""
        check_columns(self.matrix.shape[1], x.shape)
        return self.matrix @ x.flatten().to(self.matrix)

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀ·y, or the real part of Aᴴ·y for a complex matrix."""
        return (y.flatten().to(self.matrix).conj() @ self.matrix).real

    def solve(self, y: Tensor, gamma: float) -> Tensor:
        """Return (I + γAAᵀ)⁻¹·y. An operator without this method gets conjugate gradients."""
        vectors, gains = self._spectrum
        rows = _real_rows(y.flatten().to(self.matrix))
        rows = rows - vectors @ (rows @ vectors * (gamma * gains / (1 + gamma * gains)))
        return torch.complex(*rows.chunk(2)) if self.matrix.is_complex() else rows

    @functools.cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvectors and eigenvalues of AAᵀ, apart from its null space."""
        matrix = _real_rows(self.matrix)
        if len(matrix) <= matrix.shape[1]:  # several times quicker than the SVD
            gains, vectors = torch.linalg.eigh(matrix @ matrix.T)
            return vectors, gains.clamp(min=0)
        vectors, sizes, _ = torch.linalg.svd(matrix, full_matrices=False)
        return vectors, sizes.square()


def check_columns(columns: int, shape: Sequence[int]) -> None:
    """Refuse a matrix that does not have one column for each unknown."""
    if columns != math.prod(shape):
        raise InputError(
            f"The matrix has {columns} columns, but the unknowns have the shape {tuple(shape)}, "
            f"which needs {math.prod(shape)}. Check both."
        )


def _real_rows(values: Tensor) -> Tensor:
    """Return complex rows as their real parts, followed by their imaginary parts."""
    return torch.cat([values.real, values.imag]) if values.is_complex() else values
