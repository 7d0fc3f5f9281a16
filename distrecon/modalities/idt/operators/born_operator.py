"""One block's Born operator, on the Numba kernels for CPUs and in batches for GPUs."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.idt.operators import born_kernels as kernels
from distrecon.modalities.idt.operators.born_matrices import Matrices, TorchMatrices
from distrecon.modalities.idt.operators.passband import Passband
from distrecon.numerics import batches, devices, threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.kernels import Case, Kernel, added_to, random_inputs
from distrecon.numerics.sharding import ROWS, Sharding, as_slice, overlap, shifted
from distrecon.numerics.simd import LANES
from distrecon.operators.protocols import ClosedFormOperator, Margins, Window

_ROOM = 1 + 1e-5
# Triton gives each system one thread, and a batch holds too few larger ones to fill a GPU.
_LARGEST_SYSTEM = 48


@dataclass(frozen=True)
class BornOperator(ClosedFormOperator):
    """The Born model of one block's LEDs, on the coefficients of a `Passband`."""

    passband: Passband
    constants: kernels.Constants
    leds: Floats
    """A row for each frame, as born_kernels.py describes it."""
    window: Window
    """The part of a whole frame that the camera sees."""

    @property
    def margins(self) -> Margins:
        sides = self.passband.rows, self.passband.columns
        communicator = self.passband.communicator
        visible = tuple(range(span.start, span.stop) for span in self.window)
        rows = communicator.own(Sharding.even(ROWS, sides[0], communicator.size))
        return Margins(sides, visible, rows)

    @functools.cached_property
    def visible(self) -> Window:
        _, (seen, _), own = self.margins
        return as_slice(shifted(overlap(own, seen), -own.start)), self.window[1]

    @property
    def frames_shape(self) -> tuple[int, int, int]:
        return len(self.leds), *self.passband.transform.plane_shape

    @property
    def reaches(self) -> list[float]:
        """The largest NA along x in each frame's spectrum, with room for rounding."""
        return [
            _ROOM * (math.sqrt(self.constants.pupil_squared) + abs(na))
            for na in self.leds[:, 1].tolist()
        ]

    def forward(self, x: Tensor) -> Tensor:
        self._forward(x, spectra := self.passband.new_spectra(len(self.leds), x.device))
        return self.passband.to_frames(spectra, self.reaches)

    def add_adjoint(self, frames: Tensor, total: Tensor) -> None:
        self._add_adjoint(self.passband.to_spectra(frames, self.reaches), total)

    def add_prox_step(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor) -> None:
        self._step(v, self.passband.to_spectra(frames, self.reaches), gamma, total)

    def fit(self, v: Tensor, frames: Tensor, gamma: float, total: Tensor | None) -> Tensor:
        self._step(v, spectra := self.passband.to_spectra(frames, self.reaches), gamma, total)
        return self.passband.to_frames(spectra, self.reaches)

    def add_shrinkage(self, v: Tensor, gamma: float, total: Tensor) -> None:
        """Add (I + γBᵀB)⁻¹·v − v to `total`: the proximal step for blank frames."""
        self._step(v, self.passband.new_spectra(0, v.device), gamma, total)

    @abstractmethod
    def add_product(self, x: Tensor, total: Tensor) -> None:
        """Add BᵀB·x to `total`."""

    @abstractmethod
    def _forward(self, x: Tensor, spectra: Tensor) -> None:
        """Write B·x to the spectra."""

    @abstractmethod
    def _add_adjoint(self, spectra: Tensor, total: Tensor) -> None:
        """Add Bᴴ·spectra to `total`."""

    @abstractmethod
    def _step(self, v: Tensor, spectra: Tensor, gamma: float, total: Tensor | None) -> None:
        """Do `fit` on spectra, and write B·z to them. If they have no frames, they are blank."""

    @property
    def _fewer_unknowns_than_frames(self) -> bool:
        return 2 * self.passband.slices < len(self.leds)


class NumbaOperator(BornOperator):
    """The Born operator on the Numba kernels, for CPUs."""

    def add_product(self, x: Tensor, total: Tensor) -> None:
        self._run(kernels.add_product, x.numpy(), total.numpy())

    def _forward(self, x: Tensor, spectra: Tensor) -> None:
        self._run(kernels.forward, x.numpy(), spectra.numpy())

    def _add_adjoint(self, spectra: Tensor, total: Tensor) -> None:
        self._run(kernels.add_adjoint, spectra.numpy(), total.numpy())

    def _step(self, v: Tensor, spectra: Tensor, gamma: float, total: Tensor | None) -> None:
        by_unknowns = self._fewer_unknowns_than_frames
        kernel = kernels.add_step_by_unknowns if by_unknowns else kernels.add_step_by_frames
        sums = v.new_empty((0, *v.shape[1:])) if total is None else total
        self._run(kernel, v.numpy(), spectra.numpy(), float(gamma), sums.numpy())

    def _run(self, kernel: Callable[..., None], *arguments: object) -> None:
        frequencies = self.passband.frequencies
        threads.for_ranges(
            kernel, len(frequencies), frequencies, self.leds, self.constants, *arguments
        )


class TorchOperator(BornOperator):
    """The Born operator in batches of frequencies. It runs wherever its arguments lie."""

    matrices: ClassVar[type[Matrices]] = TorchMatrices

    def add_product(self, x: Tensor, total: Tensor) -> None:
        self._for_batches(x, lambda tiles, b: b.add_adjoint(b.forward(x[tiles]), total[tiles]))

    def _forward(self, x: Tensor, spectra: Tensor) -> None:
        self._for_batches(x, lambda tiles, b: spectra[tiles].copy_(b.forward(x[tiles])))

    def _add_adjoint(self, spectra: Tensor, total: Tensor) -> None:
        self._for_batches(total, lambda tiles, b: b.add_adjoint(spectra[tiles], total[tiles]))

    def _step(self, v: Tensor, spectra: Tensor, gamma: float, total: Tensor | None) -> None:
        is_blank = not spectra.shape[1]

        def misfit(tiles: slice, b: Matrices) -> Tensor:
            negative = b.forward(v[tiles]).neg_()
            return negative if is_blank else negative.add_(spectra[tiles])

        def by_frames(tiles: slice, b: Matrices) -> None:
            dual = b.solve_by_frames(misfit(tiles, b), 1 / gamma)
            if total is not None:
                b.add_adjoint(dual, total[tiles])
            if not is_blank:
                spectra[tiles].sub_(dual, alpha=1 / gamma)

        def by_unknowns(tiles: slice, b: Matrices) -> None:
            if is_blank:  # solve for v + step itself, which may be far smaller than v
                step = b.solve_by_unknowns(v[tiles] / gamma, 1 / gamma).sub_(v[tiles])
            else:
                b.add_adjoint(misfit(tiles, b), right := torch.zeros_like(v[tiles]))
                step = b.solve_by_unknowns(right, 1 / gamma)
                spectra[tiles] = b.forward(step + v[tiles])
            if total is not None:
                total[tiles] += step

        is_large = min(len(self.leds), 2 * self.passband.slices) > _LARGEST_SYSTEM
        work = by_unknowns if self._fewer_unknowns_than_frames else by_frames
        self._for_batches(v, work, TorchMatrices if is_large else None)

    def _for_batches(
        self,
        like: Tensor,
        work: Callable[[slice, Matrices], object],
        matrices: type[Matrices] | None = None,
    ) -> None:
        matrices, slices = matrices or self.matrices, like.shape[2]
        frequencies = devices.resident(self.passband.frequencies, like.device)
        tile_bytes = LANES * matrices.frequency_bytes(len(self.leds), 2 * slices)
        for tiles in batches.split(len(frequencies), tile_bytes):
            work(tiles, matrices(frequencies[tiles], self.leds, self.constants, slices))


@functools.cache
def _triton_operator() -> type[BornOperator]:
    from distrecon.modalities.idt.operators.born_triton import TritonMatrices

    class TritonOperator(TorchOperator):
        matrices = TritonMatrices

    return TritonOperator


def _case(kind: type[BornOperator], device: torch.device, is_large: bool) -> Case:
    slices, rows, columns, count = (32, 512, 512, 16) if is_large else (3, 19, 17, 5)
    turns = 2.4 * np.arange(count)
    leds = np.stack([0.4 * np.cos(turns), 0.3 * np.sin(turns), 1 + turns / 50, turns / 70], 1)
    aberration = np.array([[0, 0.1, -0.4], [0.2, 0.3, 0], [0.5, 0, 0]], np.float32)
    constants = kernels.Constants(0.26, 1.77, -1.5, 1.1, 0.9, aberration)

    def built(depth: int) -> tuple[BornOperator, list[Tensor]]:
        passband, window = Passband(depth, rows, columns, 2.0, 0.95), (slice(rows), slice(columns))
        inputs = random_inputs(device, passband.shape, (count, rows, columns))
        return kind(passband, constants, leds.astype(np.float32), window), inputs

    b, (x, y) = built(slices)
    operations = {
        "forward": lambda: b.forward(x),
        "adjoint": lambda: added_to(x, lambda total: b.add_adjoint(y, total)),
        "proximal map": lambda: added_to(x, lambda total: b.add_prox_step(x, y, 0.3, total)),
    }
    if not is_large:
        thin, (v, _) = built(2)
        operations["proximal map of few slices"] = lambda: thin.fit(v, y, 0.3, None)
    return Case(f"{slices} × {rows} × {columns} voxels, {count} frames", operations)


KERNEL = Kernel[type[BornOperator]]("born", TorchOperator, NumbaOperator, _triton_operator, _case)
