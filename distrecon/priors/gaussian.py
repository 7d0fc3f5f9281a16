"""What all denoisers of white Gaussian noise share, as priors."""

from abc import abstractmethod

import torch
from torch import Tensor

from distrecon.priors.protocols import WHOLE, Box, Prior

_LEVEL = 6.0
_LEAST_SIGMA = torch.finfo(torch.float32).tiny ** 0.5


class GaussianDenoiser(Prior):
    """A prior whose σ is the deviation of the noise that it removes."""

    def weight(self, gradient_scale: float, curvature: float) -> float:
        # gradient_scale / curvature is the size of the errors that the data leave in a voxel.
        return (_LEVEL * gradient_scale) ** 2 / curvature

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        return 3 * volume_bytes  # copies of the whole; what the denoiser itself takes is unknown

    def __call__(
        self, x: Tensor, sigma: float, state: Tensor | None = None, core: Box = WHOLE
    ) -> Tensor:
        if sigma < _LEAST_SIGMA:
            return x[:, *core].clone()
        with torch.no_grad():
            return self._denoise(x, sigma, core)

    @abstractmethod
    def _denoise(self, x: Tensor, sigma: float, core: Box) -> Tensor:
        """Return the part `core` of the denoised volume."""
