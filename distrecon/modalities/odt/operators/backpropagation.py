"""Filtered backpropagation, a block of views at a time."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from distrecon.modalities.odt.operators.ewald import EwaldOperator
from distrecon.numerics import devices


@dataclass(frozen=True)
class Backpropagation:
    """The `Inverse` that weights each sample of the spectrum by the area that it stands for.

    Devaney, "A Filtered Backpropagation Algorithm for Diffraction Tomography".
    """

    truncated: ClassVar = False

    arcs_rad: Mapping[int, float]
    """The arc that each frame stands for, by its index. The arcs add up to π."""
    resolution: float
    oversampling: float

    def add_share(self, operator: EwaldOperator, frames: Tensor, total: Tensor) -> None:
        cap, spectra = operator.cap, operator.to_spectra(frames, fill=True)
        spectra *= devices.resident(cap.inverse_gains, total.device)
        arcs = [self.arcs_rad[frame] for frame in operator.own_frames]
        spectra *= total.new_tensor(arcs)[:, None, None]
        operator.add_spectra(spectra, total)

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        return torch.zeros_like(unexplained)
