"""Projection matching: move the frames until one small volume explains them all.

To first order, a move adds a multiple of a frame's derivative. Those multiples are solved for
together with the volume, by projecting them out of its least-squares problem. To alternate between
the two would be far slower, because the volume takes up much of any error in the geometry.
"""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from distrecon.modalities.ct.calibration.records import Calibrated
from distrecon.modalities.ct.calibration.small_scan import SmallScan
from distrecon.modalities.ct.matrices import Doubles, moves_at_middle
from distrecon.modalities.ct.operators.general.model import GeneralModel, build_general_model
from distrecon.modalities.ct.options import CtOptions
from distrecon.numerics import arrays, resampling
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps, fft_length, filtered, ramp

_TINY = 1e-6
_MOST_TILT_DEG = 45.0


class Unknowns(NamedTuple):
    """Which parts of a calibration may change."""

    centre: bool = False
    tilt: bool = False
    shifts: bool = False


class Fit(NamedTuple):
    """A calibration, and how well a volume explains the frames with it."""

    found: Calibrated
    misfit: float
    """What is left of the weighted frames' mean square, over the whole of it."""
    noise: float
    """The share of that mean square which is noise, at most."""


@dataclass(frozen=True)
class Matching:
    """The least-squares problem of a small scan, in the geometry of one calibration."""

    scan: SmallScan
    start: Calibrated

    def fit(self, unknowns: Unknowns, rounds: int, steps: int) -> Fit:
        """Make Gauss-Newton rounds, each of so many steps of conjugate gradients."""
        found, x = self.start, arrays.zeros(self._model.basis.shape)
        for _ in range(rounds):
            frames, is_known = self._upright(found)
            weigh = _Weighting(torch.from_numpy(is_known), self._response)
            measured = weigh(torch.from_numpy(frames))
            changes = _Changes(frames, self._pivot, unknowns, weigh)
            left = self._solve(x, measured, weigh, changes, steps)
            shared, own, left = changes.fitted(left)
            found = self._moved(found, unknowns, shared.numpy(), own.numpy())
        noise = weigh(torch.from_numpy(self.scan.blurred_noise))
        whole = float(measured.square().sum()) or 1.0
        return Fit(found, *(float(each.square().sum()) / whole for each in (left, noise)))

    def _solve(
        self, x: Tensor, measured: Tensor, weigh: "_Weighting", changes: "_Changes", steps: int
    ) -> Tensor:
        """Improve the volume in place, and return the weighted frames less its own."""
        operator = self._model.operator(range(len(self.scan.views)), arrays.CPU)
        left = measured - weigh(operator.forward(x)) if x.any() else measured.clone()
        residual, direction, before = changes.fitted(left)[2], torch.zeros_like(x), 1.0
        for _ in range(steps):
            operator.add_adjoint(weigh.transposed(residual), gradient := torch.zeros_like(x))
            size = float(gradient.square().sum())
            seen = weigh(operator.forward(direction.mul_(size / before).add_(gradient)))
            image, before = changes.fitted(seen)[2], size or 1.0
            length = size / (float(image.square().sum()) or 1.0)
            x.add_(direction, alpha=length)
            left.sub_(seen, alpha=length)
            residual = residual - length * image
        return left

    def _upright(self, found: Calibrated) -> tuple[Floats, Floats]:
        """Return the frames as the model's geometry would see them, and 1 where they are known."""
        scan, frames = self.scan, self.scan.blurred.copy()
        shifts = np.zeros((len(frames), 2)) if found.shifts is None else found.shifts[[*scan.views]]
        offset = found.centre - self.start.centre
        for frame, shift in zip(
            frames, (shifts + np.array([0, offset])) / scan.binning, strict=True
        ):
            if shift.any() or found.tilt_deg:
                frame[:] = resampling.turned(
                    frame, shift, math.radians(found.tilt_deg), self._pivot
                )
        is_known = np.isfinite(frames)
        is_known[..., [0, -1]] = False  # the blur has guessed at what lies beyond
        bridge_gaps(frames)
        return frames, is_known.astype(np.float32)

    def _moved(
        self, found: Calibrated, unknowns: Unknowns, shared: Doubles, own: Doubles
    ) -> Calibrated:
        offset, turn = shared.tolist()
        centre = found.centre + self.scan.binning * offset
        shifts = found.shifts
        if unknowns.shifts:
            shifts = np.zeros((found.geometry.frame_count, 2)) if shifts is None else shifts.copy()
            views = [*self.scan.views]
            shifts[views], common = self._relative(
                shifts[views] + self.scan.binning * own, unknowns
            )
            centre += common
        found = found.with_centre(min(max(centre, 0), self.scan.frame_shape[1] - 1))
        tilt_deg = min(max(found.tilt_deg + math.degrees(turn), -_MOST_TILT_DEG), _MOST_TILT_DEG)
        return found._replace(tilt_deg=tilt_deg, shifts=shifts)

    def _relative(self, shifts: Doubles, unknowns: Unknowns) -> tuple[Doubles, float]:
        """Take out what a move of the whole sample would cause, and any change of the centre."""
        moves = moves_at_middle(self._model.matrices)
        sideways = np.tile([[0.0], [unknowns.centre]], (len(shifts), 1))
        causes = np.hstack([moves.reshape(-1, 3), sideways])
        sizes = np.linalg.lstsq(causes, shifts.ravel())[0]
        return shifts - (causes @ sizes).reshape(-1, 2), float(sizes[-1])

    @functools.cached_property
    def _model(self) -> GeneralModel:
        scan, (rows, columns) = self.scan, self.scan.values.shape[1:]
        geometry = self.start.geometry.of_frames(scan.views)
        geometry = geometry.model_copy(update={"frame_shape": scan.frame_shape})
        window = (
            slice(0, min(rows * scan.binning, scan.frame_shape[0])),
            slice(0, columns * scan.binning),
        )
        options = CtOptions(centre=geometry.centre).model_copy(update={"bin": scan.binning})
        return build_general_model(geometry, window, options)

    @property
    def _pivot(self) -> tuple[float, float]:
        return self.scan.at((self.scan.frame_shape[0] - 1) / 2), self._model.centre

    @functools.cached_property
    def _response(self) -> Doubles:
        """The root of the ramp, with which all frequencies of the volume converge alike."""
        return np.sqrt(ramp(fft_length(1.5 * self.scan.values.shape[2])))


class _Weighting(NamedTuple):
    """The weights of the misfit: a mask, and then a filter along the rows."""

    mask: Tensor
    response: Doubles

    def __call__(self, frames: Tensor) -> Tensor:
        return filtered(frames * self.mask, self.response)

    def transposed(self, frames: Tensor) -> Tensor:
        return filtered(frames, self.response).mul_(self.mask)


class _Changes:
    """What small errors in the calibration add to the weighted frames."""

    def __init__(
        self, frames: Floats, pivot: tuple[float, float], unknowns: Unknowns, weigh: _Weighting
    ) -> None:
        down, across = (
            torch.from_numpy(
                -np.gradient(frames, axis=axis) if frames.shape[axis] > 1 else 0 * frames
            )
            for axis in (1, 2)
        )
        rows, columns = (
            torch.arange(size) - at for size, at in zip(frames.shape[1:], pivot, strict=True)
        )
        turn = across * rows[:, None] - down * columns
        own = [weigh(each).flatten(1) for each in (down, across)] if unknowns.shifts else []
        self._own = torch.stack(own, 1) if own else torch.zeros(len(frames), 0, down[0].numel())
        self._to_own = _inverse(self._own @ self._own.mT) @ self._own
        shared = (unknowns.centre and not unknowns.shifts) * across, unknowns.tilt * turn
        parts = [self._without_own(weigh(each)) for each in shared]
        self._own_parts = torch.stack([sizes for sizes, _ in parts])
        self._shared = torch.stack([left.flatten() for _, left in parts])
        self._to_shared = _inverse(self._shared @ self._shared.T) @ self._shared

    def fitted(self, frames: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the change of the centre and the lean, each frame's shift, and what is left."""
        own, left = self._without_own(frames)
        shared = self._to_shared @ left.flatten()
        own = own - torch.tensordot(shared, self._own_parts, 1)
        return shared, own, left - (shared @ self._shared).view_as(left)

    def _without_own(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        sizes = self._to_own @ frames.flatten(1)[..., None]
        return sizes[..., 0], frames - (sizes.mT @ self._own).view_as(frames)


def _inverse(products: Tensor) -> Tensor:
    """Invert small Gram matrices. A change that leaves the frames alone is then never made."""
    diagonal = products.diagonal(dim1=-2, dim2=-1)
    ridge = _TINY * diagonal.sum(-1, keepdim=True).expand_as(diagonal) + 1e-20
    inverse: Tensor = torch.linalg.inv(products + torch.diag_embed(ridge))
    return inverse
