"""What all denoisers of white Gaussian noise share, as priors."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from distrecon.priors.protocols import WHOLE, Box

_LEVEL = 6.0
_LEAST_SIGMA = torch.finfo(torch.float32).tiny ** 0.5


class GaussianDenoiser(ABC):
    """Most of a `Prior` whose σ is the deviation of the noise that it removes."""

    least_sigma = 0.0
    unit = 0.0

    def weight(self, slope: float, curvature: float) -> float:
        # slope / curvature is the size of the errors that the data leave in a voxel.
        return (_LEVEL * slope) ** 2 / curvature

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        return 3 * volume_bytes  # copies of the whole; what the denoiser itself takes is unknown

    def warm_start(self, x: Tensor) -> None:
        return None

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
