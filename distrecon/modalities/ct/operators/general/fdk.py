"""Filtered back-projection for rays that cross slices, a block of views at a time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.modalities.ct import matrices
from distrecon.modalities.ct.matrices import COLUMN, DEPTH, ROW, Doubles, Matrices, Z
from distrecon.modalities.ct.operators import fbp
from distrecon.modalities.ct.operators.general.projector import GeneralProjector, in_order
from distrecon.modalities.ct.operators.general.redundancy import Orbit
from distrecon.modalities.ct.operators.general.upright import UprightProjector, projector_for
from distrecon.numerics import devices
from distrecon.numerics.row_filters import without_gaps

_VALUES_AT_ONCE = 2**23  # of the frames
_STEEPEST = 0.99  # the sine of a ray's slope; a view along the axis says nothing in this sum
_THIN = 1 / 16  # of a fan beam's slice, so that its whole shadow falls on the one row


@dataclass(frozen=True)
class Fdk:
    """The `Inverse` of Feldkamp, Davis and Kress, "Practical cone-beam algorithm".

    Each ray is weighted by its cosine to the level line through the axis, rows are filtered by the
    ramp, and voxels sum the result over the square of their depth. With parallel rays at a slope,
    that is the filtered back-projection of laminography. The detector's edge rows go on for ever.
    """

    resolution: ClassVar = 1.0
    oversampling: ClassVar = 1.0

    angles_deg: Mapping[int, float]
    """Each frame's angle about the axis, by its index."""
    arcs_rad: Mapping[int, float]
    orbit: Orbit
    axis: int
    """Which of x, y and z the views turn about."""
    two_sided: bool
    """Whether the detector is offset, so that the two half turns each see a side of the sample."""
    truncated: bool
    filter: fbp.Filter

    def add_share(self, operator: GeneralProjector, frames: Tensor, total: Tensor) -> None:
        place, angles = operator.placement, np.array([*map(self.angles_deg.get, operator.frames)])
        seen = without_gaps(fbp.across_wide_gaps(place.gathered(frames), angles))
        rows, columns = place.detector
        slopes = matrices.rays_at(operator.matrices, (rows - 1) / 2, (columns - 1) / 2)
        usable = np.flatnonzero(abs(slopes[:, self.axis]) < _STEEPEST)
        size = math.ceil(_VALUES_AT_ONCE / (rows * columns))
        levels = place.corner[self.axis] + np.arange(total.shape[self.axis])
        middles = matrices.levels_seen(operator.matrices, (rows - 1) / 2, self.axis)
        with in_order(total, order := matrices.with_last(self.axis)) as volume:
            for views in (usable[first : first + size] for first in range(0, len(usable), size)):
                part, some = (
                    operator.part(views, self.axis),
                    seen[devices.constant(views, seen.device)],
                )
                some = part.virtual.from_real(some) if part.virtual else some
                arcs = np.array([self.arcs_rad[operator.frames[view]] for view in views])
                lines, onto = self._filtered(some, part.matrices, angles[views], arcs, place.side)
                gains = self.orbit.slice_weights(angles[views], levels - middles[views, None])
                onto = matrices.from_corner(onto, place.corner[order])
                _back_project(lines, onto, gains, volume, rows)

    def from_beyond(self, unexplained: Tensor) -> Tensor:
        return fbp.smooth_along_rows(without_gaps(unexplained))

    def _filtered(
        self, frames: Tensor, upright: Matrices, angles: Doubles, arcs: Doubles, side: int
    ) -> tuple[Tensor, Matrices]:
        """Return the filtered rows, as far as voxels fall on them, and their matrices."""
        centres, columns = upright[:, COLUMN, 3] / upright[:, DEPTH, 3], frames.shape[2]
        corners = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [0] * 4, [2 / side] * 4]) * side / 2
        depths = (upright[:, DEPTH] @ corners).clip(0.25)
        reach = float(abs(upright[:, COLUMN] @ corners / depths - centres[:, None]).max())
        rows = fbp.ExtendedRows.of(
            frames, float(centres.mean()), reach + np.ptp(centres) + 2, self.truncated
        )
        wider = matrices.moved(upright, 0, -rows.columns.start)
        normals, lengths = UprightProjector(wider, *rows.values.shape[1:]).rays(frames.device)
        central = upright[:, COLUMN, :Z] - centres[:, None] * upright[:, DEPTH, :Z]
        turned = (normals @ [1, 1j]).conj() * (central @ [1, 1j])[:, None]
        weights: NDArray[np.floating]
        if self.two_sided:
            weights = fbp.blend(np.array(rows.columns), centres[:, None], columns)
        else:
            weights = self.orbit.ray_weights(angles, np.angle(turned, deg=True))
        weights = weights * turned.real * (arcs / upright[:, ROW, Z])[:, None]
        rows.values.mul_(lengths.new_tensor(weights)[:, None]).div_(lengths)
        # A voxel's shadow has the area max|normal|·g/d², where g is the matrix's rise along z.
        lines = rows.filtered(self.filter)
        lines /= lines.new_tensor(abs(normals[:, rows.kept]).max(2))[:, None]
        return lines, matrices.moved(upright, 0, -rows.reached.start)


def _back_project(
    lines: Tensor, upright: Matrices, gains: Doubles | None, volume: Tensor, detector_rows: int
) -> None:
    """Add each voxel's overlap with the lines, whose first and last rows are repeated."""
    if detector_rows == 1:
        upright[:, ROW] *= _THIN
        lines /= _THIN
    else:
        seen = matrices.rows_crossed(upright, np.zeros(3), np.array(volume.shape) - 1)
        before, after = (
            min(max(more, 0), detector_rows) for more in (-seen.start, seen.stop - lines.shape[1])
        )
        lines = torch.nn.functional.pad(lines, (0, 0, before, after), "replicate")
        upright = matrices.moved(upright, before, 0)
    projector_for(volume, upright, *lines.shape[1:]).add_overlaps(lines, volume, gains)
