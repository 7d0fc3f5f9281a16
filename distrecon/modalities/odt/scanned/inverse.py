"""The direct solution, which puts each frame's spectrum on its cap of the Ewald sphere."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.odt.scanned.operator import ScannedOperator
from distrecon.modalities.odt.scanned.transfer import Transfer, phasors, polynomial, power_sums
from distrecon.numerics import devices
from distrecon.numerics.row_filters import without_gaps


@dataclass(frozen=True)
class CapAverage:
    """The `Inverse` that averages the caps where they meet, and leaves the missing cone empty.

    Each sample of the spectrum is divided by the number of samples that the slices cannot tell
    from it. Fejér's kernel counts those.
    """

    truncated: ClassVar = False

    tilts: NDArray[np.float64]
    """The directions of all frames that take part."""
    resolution: float
    oversampling: float

    def add_share(self, operator: ScannedOperator, frames: Tensor, total: Tensor) -> None:
        spectra = operator.to_spectra(faded_out(frames, operator))
        tilts, slices = devices.resident(self.tilts, frames.device), operator.slab.slices
        lags = torch.arange(slices, device=frames.device)[:, None]
        taper = (slices - lags) / slices * (1 + (lags > 0))

        def spread(piece: slice, own: Transfer) -> None:
            others = (operator.transfer(piece, some) for some in tilts.split(len(operator.tilts)))
            sums = sum(_phase_sums(each) for each in others)
            crowding = polynomial(taper * sums, phasors(own.turns)).real
            weights = (crowding * own.gains**2).float().reciprocal_().nan_to_num_(0, 0, 0)
            torch.view_as_complex(total)[:, piece] += own.adjoint(spectra[:, piece] * weights)

        operator.for_pieces(spread)

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        return torch.zeros_like(unexplained)


def _phase_sums(transfer: Transfer) -> Tensor:
    passed = (transfer.gains > 0).to(torch.complex64)
    return power_sums(passed, phasors(-transfer.turns), transfer.slices)


def faded_out(frames: Tensor, operator: ScannedOperator) -> Tensor:
    """Bridge the bad pixels, and let the frames' edges fall to zero across the margins."""
    frames = without_gaps(frames)
    for axis, seen, side in zip((1, 2), operator.visible, operator.basis.sides, strict=True):
        ramp = np.interp(np.arange(side), [0, seen.start, seen.stop - 1, side - 1], [0, 1, 1, 0])
        ramp[seen] = 1
        nearest = np.arange(-seen.start, side - seen.start).clip(0, frames.shape[axis] - 1)
        frames = frames.index_select(axis, devices.constant(nearest, frames.device))
        frames.movedim(axis, -1).mul_(devices.constant(ramp, frames.device, np.float32))
    return frames
