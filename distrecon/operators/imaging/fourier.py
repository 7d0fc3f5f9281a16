"""The operator that samples a picture's spectrum, as in compressed-sensing MRI."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from distrecon.errors import InputError


class PartialFourier:
    """An operator for `solve`: the unitary 2D FFT, where `sampled` (y, x) is not zero.

    Frequencies are in the order of `numpy.fft.fft2`. Pictures are real, and each gives its samples
    as (sample, 2), with their real and imaginary parts.
    """

    def __init__(self, sampled: ArrayLike | Tensor) -> None:
        chosen = torch.from_numpy(np.asarray(sampled) != 0)
        if chosen.ndim != 2 or not chosen.any():
            raise InputError(
                f"The sampled frequencies have the shape {tuple(chosen.shape)}, and "
                f"{int(chosen.sum())} are not zero. Give a picture (y, x) that marks at least one."
            )
        self._shape, self._places = chosen.shape, chosen.flatten().nonzero()[:, 0]
        # A real picture's sample at k tells that at −k too.
        self._gains = (chosen.float() + chosen.flip(0, 1).roll((1, 1), (0, 1))) / 2

    def forward(self, x: Tensor) -> Tensor:
        if x.shape[-2:] != self._shape:
            raise InputError(
                f"The sampled frequencies are {tuple(self._shape)}, and the picture is "
                f"{tuple(x.shape[-2:])}. Give both one size."
            )
        return self._samples(torch.fft.fft2(x, norm="ortho"))

    def adjoint(self, y: Tensor) -> Tensor:
        samples = torch.complex(*y.unbind(-1))
        spectrum = samples.new_zeros(*samples.shape[:-1], self._shape.numel())
        spectrum.index_copy_(-1, self._places.to(y.device), samples)
        picture: Tensor = torch.fft.ifft2(spectrum.unflatten(-1, self._shape), norm="ortho")
        return picture.real

    def solve(self, y: Tensor, gamma: float) -> Tensor:
        """Return (I + γAAᵀ)⁻¹·y."""
        spectrum = torch.fft.fft2(self.adjoint(y), norm="ortho")
        return y - gamma * self._samples(spectrum / (1 + gamma * self._gains.to(y.device)))

    def _samples(self, spectrum: Tensor) -> Tensor:
        places = self._places.to(spectrum.device)
        return torch.view_as_real(spectrum.flatten(-2).index_select(-1, places))
