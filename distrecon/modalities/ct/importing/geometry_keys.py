"""The keys that describe a CT scan's source, axis and detector, and the checks of them."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from distrecon.errors import InputError
from distrecon.feedback import Notes, listing
from distrecon.modalities.common.importing.angles import RotationKeys
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.geometry import CtGeometry, PixelSize
from distrecon.modalities.ct.importing.vectors import geometry_of_vectors
from distrecon.validation import Number, plausible

DISTANCES = "source_to_axis_mm", "source_to_detector_mm"
CONE_KEYS = *DISTANCES, "detector_pixel_um"
_ORBIT_KEYS = *CONE_KEYS, "centre", "centre_row", "axis_tilt_deg", "lamino_deg", "feed_mm", "axis"
_IN_MM = "give it in millimetres, not in metres or micrometres"
MOST_MAGNIFICATION = 1000
_LEAST_FAN_DEG, _LEAST_FAN_OF_FINE_PIXELS_DEG, _FINE_PIXEL_UM = 0.01, 0.3, 1.5
_MOST_PITCH, _LEAST_FEED_ROWS = 4.0, 0.5  # the feed over the detector's height, and in rows


def _as_beam(value: object) -> object:
    name = value.strip().lower() if isinstance(value, str) else value
    return "cone" if name == "fan" else name


class GeometryKeys(RotationKeys):
    """The keys of a CT scan that say where its rays run."""

    modality: Literal["ct"]
    pixel_um: PixelSize | None = None
    geometry: Annotated[Literal["parallel", "cone"] | None, BeforeValidator(_as_beam)] = None
    source_to_axis_mm: Annotated[Number, plausible(0.05, 1e6, _IN_MM)] | None = None
    source_to_detector_mm: Annotated[Number, plausible(5, 1e6, _IN_MM)] | None = None
    detector_pixel_um: PixelSize | None = None
    centre_row: Number | None = None
    axis_tilt_deg: (
        Annotated[Number, plausible(-45, 45, 'for a lying axis, give axis = "horizontal"')] | None
    ) = None
    lamino_deg: Number = Field(0.0, gt=-80, lt=80)
    feed_mm: Number = 0.0
    axis: Literal["vertical", "horizontal"] = "vertical"
    vectors: Any = None

    def geometry_for(
        self, angles: Angles, frame_shape: tuple[int, int], pixel_um: float | None, where: str
    ) -> CtGeometry:
        """Return the geometry of upright frames of this shape, given any pixel size in the file."""
        fields: dict[str, Any] = {
            "angles_deg": tuple(angles.tolist()),
            "centre": self.centre,
            "pixel_um": self.pixel_um or pixel_um,
        }
        if self.geometry == "cone":
            fields |= self._cone(frame_shape, where)
        if self.feed_mm:
            self._check_feed(fields["pixel_um"], frame_shape[0], where)
            fields |= {"feed_mm": self.feed_mm, "middle_deg": (angles.min() + angles.max()) / 2}
        if self.geometry == "cone" or self.lamino_deg or self.feed_mm:
            fields |= {"frame_shape": frame_shape, "lamino_deg": self.lamino_deg}
        if frame_shape[0] == 1 and (self.lamino_deg or self.feed_mm or self.axis_tilt_deg):
            raise InputError(f"{where}: frames of one row can have no tilt or feed. Drop that key.")
        return CtGeometry.checked(fields, where)

    def geometry_of_vectors(
        self, frame_shape: tuple[int, int], where: str, folder: Path, notes: Notes
    ) -> CtGeometry:
        """Return the geometry that the key `vectors` gives."""
        is_cone = self.geometry != "parallel"
        return geometry_of_vectors(self.vectors, is_cone, frame_shape, where, folder, notes)

    def _cone(self, frame_shape: tuple[int, int], where: str) -> dict[str, Any]:
        to_axis, to_detector, pixel_um = (getattr(self, name) for name in CONE_KEYS)
        (rows, columns), magnification = frame_shape, to_detector / to_axis
        voxel_um, width_mm = pixel_um / magnification, columns * pixel_um / 1000
        fan_deg = 2 * math.degrees(math.atan(width_mm / 2 / to_detector))
        units = "Check that the distances are in millimetres, and the pixel in micrometres."
        sizes = f"{columns} pixels of {pixel_um:g} µm at {to_detector:g} mm from the source"
        if (reach_mm := columns * (self.pixel_um or voxel_um) / 1000 / math.sqrt(2)) >= to_axis:
            raise InputError(
                f"{where}: the source lies inside the volume, whose corners are {reach_mm:.4g} mm "
                f"from the axis, while the source is {to_axis:g} mm from it. The detector has "
                f"{sizes}. {units}"
            )
        least = _LEAST_FAN_OF_FINE_PIXELS_DEG if pixel_um < _FINE_PIXEL_UM else _LEAST_FAN_DEG
        if fan_deg < least:
            raise InputError(
                f"{where}: {sizes} make a beam only {fan_deg:.2g}° wide, which is implausible. "
                f'{units} If they are, give geometry = "parallel" and pixel_um = {voxel_um:.6g} '
                "in their place."
            )
        if magnification > MOST_MAGNIFICATION:
            raise InputError(
                f"{where}: the distances give a magnification of {magnification:,.0f}, which is "
                "implausible. Check that both are in millimetres."
            )
        if self.pixel_um and not math.isclose(self.pixel_um, voxel_um, rel_tol=0.01):
            raise InputError(
                f"{where}: pixel_um is {self.pixel_um:g}, but the detector's pixel is "
                f"{voxel_um:.4g} µm wide at the axis. Drop pixel_um. For larger voxels, use --bin."
            )
        if self.centre_row is not None and not -rows <= self.centre_row <= 2 * rows:
            raise InputError(
                f"{where}: centre_row is {self.centre_row:g}, far outside the rows 0 to {rows - 1}."
                " Give the row that the central ray meets, counted from zero, or drop it."
            )
        given = {name: getattr(self, name) for name in (*DISTANCES, "centre_row")}
        return {"beam": "cone", "pixel_um": voxel_um, **given}

    def _check_feed(self, pixel_um: float | None, rows: int, where: str) -> None:
        if pixel_um is None:
            raise InputError(f"{where}: feed_mm needs the size of a pixel. Add pixel_um.")
        feed_rows = abs(self.feed_mm) * 1000 / pixel_um
        if not _LEAST_FEED_ROWS <= feed_rows <= _MOST_PITCH * rows:
            raise InputError(
                f"{where}: a feed of {self.feed_mm:g} mm is {feed_rows:,.2f} rows in each turn, "
                f"and the detector has {rows}. Give the feed of one turn, in millimetres."
            )

    @model_validator(mode="after")
    def _check_geometry(self) -> Self:
        given = self.model_fields_set - {name for name, value in self if value is None}
        if self.vectors is not None:
            if others := given & {*_ORBIT_KEYS, "angles_deg", "angles_rad", "pixel_um"}:
                raise ValueError(f"vectors give the whole geometry; drop {listing(sorted(others))}")
        elif self.geometry != "cone":
            if others := given & {*CONE_KEYS, "centre_row"}:
                raise ValueError(
                    f'{min(others)} is for a cone beam; add geometry = "cone", or drop it'
                )
        elif missing := [name for name in CONE_KEYS if name not in given]:
            raise ValueError(f"a cone beam also needs {listing(missing)}; add that")
        elif np.diff([getattr(self, name) for name in DISTANCES]) < 0:
            raise ValueError(
                f"the detector is nearer to the source ({self.source_to_detector_mm:g} mm) than "
                f"the axis is ({self.source_to_axis_mm:g} mm); measure both from the source, and "
                "give both in millimetres"
            )
        return self
