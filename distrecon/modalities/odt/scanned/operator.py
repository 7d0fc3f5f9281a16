"""One block's linear operator, by the Fourier diffraction theorem. It runs on any device."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.modalities.odt.scanned.spectra import LateralSpectra
from distrecon.modalities.odt.scanned.transfer import Slab, Transfer
from distrecon.numerics import arrays, batches, devices
from distrecon.operators.protocols import ClosedFormOperator, Window

_PIECE = 2**14  # frames times frequencies; so many stay in a processor's cache


@dataclass(frozen=True)
class ScannedOperator(ClosedFormOperator):
    """The map Ψ_i(u) = i·k0·dz·P(u + u_i)/cos θ · Σ_z exp(−i·z·[kz(u + u_i) − kz(u_i)])·F_z(u).

    F_z is the spectrum of a slice's delta_n + i·kappa, P is the pupil, and θ is the angle of the
    scattered wave u + u_i in the medium.
    """

    basis: LateralSpectra
    slab: Slab
    tilts: Tensor
    """The light's directions, with the axes (frame, na_row or na_col)."""
    window: Window

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return 2 * len(self.tilts), *self.basis.sides

    @property
    def visible(self) -> Window:
        return self.window

    def forward(self, x: Tensor) -> Tensor:
        slices = torch.view_as_complex(x)
        spectra = slices.new_empty((len(self.tilts), slices.shape[1]))

        def project(piece: slice, transfer: Transfer) -> None:
            spectra[:, piece] = transfer.forward(slices[:, piece])

        self.for_pieces(project)
        return self._to_frames(spectra)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        spectra, sums = self.to_spectra(frames), torch.view_as_complex(total)
        self.for_pieces(lambda piece, b: sums[:, piece].add_(b.adjoint(spectra[:, piece])))

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        spectra, slices = self.to_spectra(frames), torch.view_as_complex(v)

        def step(piece: slice, transfer: Transfer) -> None:
            measured = spectra[:, piece].mul_(transfer.gains > 0)
            dual = transfer.solve(measured - transfer.forward(slices[:, piece]), 1 / gamma)
            if total is not None:
                torch.view_as_complex(total)[:, piece] += transfer.adjoint(dual)
            measured.sub_(dual, alpha=1 / gamma)

        self.for_pieces(step)
        return self._to_frames(spectra)

    def to_spectra(self, frames: Tensor) -> Tensor:
        """Return the spectra (frame, frequency) of frames that have their margins."""
        return self.basis.of_planes(frames[::2], frames[1::2])

    def transfer(self, piece: slice, tilts: Tensor) -> Transfer:
        """Return the matrices of a range of the frequencies, for light from these directions."""
        frequencies = devices.resident(self.basis.frequencies, tilts.device)
        return Transfer.at(self.slab, frequencies[:, piece], tilts)

    def for_pieces(self, work: Callable[[slice, Transfer], object]) -> None:
        """Call work(a range of the frequencies, their matrices) for all."""
        frames = len(self.tilts)
        batches.for_each(
            lambda piece: work(piece, self.transfer(piece, self.tilts)),
            self.basis.shape[1],
            32 * frames * (frames + 4) + 8 * self.slab.slices,
            self.tilts.device,
            on_cpu=max(_PIECE // frames, 1),
        )

    def _to_frames(self, spectra: Tensor) -> Tensor:
        frames = arrays.empty(self.frames_shape, spectra.device)
        self.basis.to_planes(spectra, frames[::2], frames[1::2])
        return frames
