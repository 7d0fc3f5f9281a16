"""A dense matrix as an operator. It is all that a user's own operator has to be."""

import functools

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from distrecon.errors import InputError


class MatrixOperator:
    """The operator y = matrix·x on the flattened x, as in compressive sensing."""

    def __init__(self, matrix: ArrayLike | Tensor) -> None:
        given = torch.as_tensor(matrix)
        if given.ndim != 2 or given.is_complex() or not given.isfinite().all():
            raise InputError(
                f"The matrix is {given.dtype} of shape {tuple(given.shape)}. It must have two "
                "axes, and real and finite entries."
            )
        self.matrix = given.detach().float()

    def forward(self, x: Tensor) -> Tensor:
        """Return A·x."""
        if x.numel() != (columns := self.matrix.shape[1]):
            raise InputError(
                f"The matrix has {columns} columns, but the unknowns have the shape "
                f"{tuple(x.shape)}. Check both."
            )
        return self.matrix @ x.flatten()

    def adjoint(self, y: Tensor) -> Tensor:
        """Return Aᵀ·y."""
        return y @ self.matrix

    def solve(self, y: Tensor, gamma: float) -> Tensor:
        """Return (I + γAAᵀ)⁻¹·y. An operator without this method gets conjugate gradients."""
        vectors, gains = self._spectrum
        return y - vectors @ (y @ vectors * (gamma * gains / (1 + gamma * gains)))

    @functools.cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """The eigenvectors and eigenvalues of AAᵀ, apart from its null space."""
        if len(self.matrix) <= self.matrix.shape[1]:  # several times quicker than the SVD
            gains, vectors = torch.linalg.eigh(self.matrix @ self.matrix.T)
            return vectors, gains.clamp(min=0)
        vectors, sizes, _ = torch.linalg.svd(self.matrix, full_matrices=False)
        return vectors, sizes.square()
