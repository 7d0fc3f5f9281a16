"""Recover a picture from half as many random projections as it has pixels, some of them spoilt.

It shows all that an operator of your own needs. `distrecon.MatrixOperator` is this class with a
closed-form `solve` added, which makes it faster.
"""

import numpy as np
import torch

import distrecon


class Projections:
    """One block of measurements."""

    def __init__(self, matrix: torch.Tensor) -> None:
        self.matrix = matrix

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        """Return A·x."""
        return self.matrix @ x.flatten()

    def adjoint(self, y: torch.Tensor) -> torch.Tensor:
        """Return Aᵀ·y."""
        return y @ self.matrix


torch.manual_seed(0)
rows, columns = torch.meshgrid(2 * [torch.linspace(-1, 1, 32)], indexing="ij")
picture = 0.3 * rows + (rows.hypot(columns) < 0.6)

operators = [Projections(matrix) for matrix in torch.randn(2, 256, picture.numel())]
measurements = [operator.forward(picture) for operator in operators]
for block in measurements:
    block[::25] += 100 * torch.randn_like(block[::25])

# With so few measurements a weak prior would fit the outliers too, whatever the loss.
for loss in ("l2", "l1"):
    found = distrecon.solve(operators, measurements, picture.shape, loss=loss, strength=5)
    error = np.linalg.norm(found.values - picture.numpy()) / picture.norm()
    print(f"Relative error with {loss}: {error:.3f}")
