"""The objective, the directions of the light, and the depths to reconstruct."""

import math
from collections.abc import Sequence
from typing import ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.io.frame_set import Geometry
from distrecon.modalities.common.depths import DepthRange
from distrecon.modalities.odt.geometry import ObjectiveNa, OdtOptics
from distrecon.validation import Number

_RIM = 1 + 1e-5  # keeps light on the pupil's very edge, whatever the rounding
_STEEPEST = 0.98  # the sine of a ray in the medium; the gain 1/cos grows without bound
_THICKEST = 40  # wavelengths, which hold a large cell
_FINEST_STEP = 0.4  # wavelengths; no objective resolves as little along its axis


class ScannedGeometry(OdtOptics, Geometry):
    """A sample that stands still, and one plane wave for each frame. Light travels toward +z."""

    per_frame: ClassVar = frozenset({"illumination_na"})

    objective_na: ObjectiveNa
    z_um: DepthRange
    illumination_na: tuple[tuple[Number, Number], ...] = Field(min_length=1)
    """Each frame's (na_row, na_col). Its wave is exp(+2πi(na_row·y + na_col·x)/λ)."""

    @property
    def frame_count(self) -> int:
        return len(self.illumination_na)

    @property
    def pupil_na(self) -> float:
        """The largest NA that the models let through."""
        return min(self.objective_na * _RIM, self.medium_index * _STEEPEST)

    def tilts(self, frames: Sequence[int]) -> NDArray[np.float64]:
        """Return the illumination of these frames, with the axes (frame, na_row or na_col)."""
        return np.array([self.illumination_na[frame] for frame in frames])

    @property
    def frame_na(self) -> NDArray[np.float64]:
        """The magnitude of each frame's NA."""
        return np.asarray(np.linalg.norm(self.illumination_na, axis=1))

    @property
    def steepest_na(self) -> float:
        """The largest NA of the illumination."""
        return float(self.frame_na.max())

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.objective_na >= self.medium_index:
            raise ValueError(
                f"objective_na ({self.objective_na:g}) must be below medium_index "
                f"({self.medium_index:g}). No steeper light leaves the medium, so for an oil "
                f"objective give {_STEEPEST * self.medium_index:.2f}"
            )
        if (steepest := self.steepest_na) > self.pupil_na:
            raise ValueError(
                f"the illumination of frame {self.frame_na.argmax()} has an NA of {steepest:.4g}, "
                f"but only {self.pupil_na:.4g} passes the objective. Check objective_na, and give "
                "na_row and na_col as numerical apertures. ODT cannot use dark-field frames"
            )
        return self

    def caution(self, frames: Sequence[int]) -> str | None:
        """Return a warning if the light hardly moves, or if the pixels are too large for it."""
        tilts = self.tilts(frames)
        if self.z_um.count > 1 and np.ptp(tilts, axis=0).max() < 0.1 * self.objective_na:
            return (
                "The illumination hardly changes from frame to frame, so the frames say little "
                "about depth. Check that na_row and na_col are numerical apertures."
            )
        needed = self.wavelength_um / 2 / (self.objective_na + abs(tilts).max())
        if self.pixel_um > 1.1 * needed:
            return (
                f"The pixels of {self.pixel_um:g} µm are too large for the finest detail that "
                f"these optics pass, which needs {needed:.3g} µm. That detail is unreliable."
            )
        return None


def usual_depths(optics: OdtOptics, frame_shape: Sequence[int]) -> DepthRange:
    """Return slices around z = 0 that span the frames' longer side, or the thickest likely sample.

    They lie a whole number of pixels apart.
    """
    pixel, wavelength = optics.pixel_um, optics.wavelength_um
    step = pixel * max(round(_FINEST_STEP * wavelength / pixel), 1)
    reach = step * math.floor(min(max(frame_shape) * pixel, _THICKEST * wavelength) / 2 / step)
    return DepthRange(start=-reach, stop=reach, step=step)
