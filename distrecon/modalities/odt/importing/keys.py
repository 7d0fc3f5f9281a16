"""Open an ODT scan: its keys, its files' headers, and its angles or its illumination."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.unmeasured import ShapeKey, Unmeasured
from distrecon.modalities.common.depths import DepthRange
from distrecon.modalities.common.importing.angles import RotationKeys
from distrecon.modalities.common.importing.illumination import match_leds, read_leds
from distrecon.modalities.common.optics import Depth
from distrecon.modalities.odt.geometry import AxisTilt, ObjectiveNa, OdtGeometry, OdtOptics
from distrecon.modalities.odt.importing.field_keys import FieldKeys
from distrecon.modalities.odt.importing.rotating import RotatingScan
from distrecon.modalities.odt.importing.scan import OdtScan
from distrecon.modalities.odt.importing.scanned import ScannedScan
from distrecon.modalities.odt.scanned.geometry import ScannedGeometry, usual_depths

_OF_ROTATION = "angles_deg", "angles_rad", "centre", "axis_tilt_deg"


class _Rotating(RotationKeys, OdtOptics):
    axis_tilt_deg: AxisTilt = 0.0

    def geometry(self, angles: tuple[float, ...]) -> OdtGeometry:
        return OdtGeometry(**_optics(self), angles_deg=angles, centre=self.centre)


class _RotatingFields(_Rotating, FieldKeys):
    pass


class _RotatingShape(_Rotating, ShapeKey):
    pass


class _Scanned(OdtOptics):
    illumination: Any
    objective_na: ObjectiveNa
    distance_um: Depth = 0.0
    z_um: DepthRange | None = None

    def geometry(
        self, tilts: NDArray[np.float64], frame_shape: tuple[int, int], where: str
    ) -> ScannedGeometry:
        own = {
            "objective_na": self.objective_na,
            "z_um": self.z_um or usual_depths(self, frame_shape),
            "illumination_na": tilts.tolist(),
        }
        return ScannedGeometry.checked(_optics(self) | own, where)


class _ScannedFields(_Scanned, FieldKeys):
    objective_na: ObjectiveNa


class _ScannedShape(_Scanned, ShapeKey):
    pass


def open_odt_geometry(
    values: Mapping[str, Any], where: str, folder: Path, notes: Notes
) -> Unmeasured:
    """Check the keys of a geometry that has no frames. Its fields are as an import leaves them."""
    if _is_scanned(values, where):
        scanned = _ScannedShape.checked(values, where)
        tilts, shape = read_leds(scanned.illumination, where, folder, notes)[0], scanned.frame_shape
        return Unmeasured(scanned.geometry(tilts, shape, where), shape, is_complex=True)
    keys = _RotatingShape.checked({"distance_um": 0, **values}, where)
    angles = keys.angles_for(keys.frame_shape, where, folder, notes)
    return Unmeasured(keys.geometry(angles), keys.frame_shape, is_complex=True)


def open_odt_scan(values: Mapping[str, Any], where: str, folder: Path, notes: Notes) -> OdtScan:
    """Check a scan's keys, the headers of its files, and its angles or its illumination."""
    if not _is_scanned(values, where):
        return _open_rotating(values, where, folder, notes)
    keys = _ScannedFields.checked(values, where)
    source = keys.open_fields(folder, notes)
    tilts = match_leds(keys.illumination, source.frames, where, folder, notes)
    return ScannedScan(source, notes, keys.geometry(tilts, source.frames.frame_shape, where))


def _open_rotating(
    values: Mapping[str, Any], where: str, folder: Path, notes: Notes
) -> RotatingScan:
    if "distance_um" not in values:
        raise InputError(
            f"{where}: distance_um is missing, so the fields cannot be refocused. Give the "
            "distance from the rotation axis to the plane in focus, along the light; it is 0 if "
            "the axis was in focus."
        )
    keys = _RotatingFields.checked(values, where)
    source = keys.open_fields(folder, notes)
    if keys.objective_na and keys.holograms is None:
        notes.add("objective_na is not used: a rotating sample needs it only for holograms.")
    angles = keys.read_angles(where, folder, notes, source.frames.names)
    if len(source.frames) == 1 and len(angles) > 1:  # a sinogram
        source = source.as_lines(transposed=keys.frame_axis in (1, -1))
    keys.check_against(angles, source.frames.shape, where)
    if keys.axis_tilt_deg and source.frames.shape[1] == 1:
        raise InputError(f"{where}: frames of one row cannot be turned. Drop axis_tilt_deg.")
    return RotatingScan(source, notes, keys.geometry(tuple(angles.tolist())), keys.axis_tilt_deg)


def _is_scanned(values: Mapping[str, Any], where: str) -> bool:
    """Return whether the light moves, and not the sample. Refuse keys that say both or neither."""
    of_rotation = [key for key in _OF_ROTATION if values.get(key) is not None]
    if "illumination" in values and of_rotation:
        raise InputError(
            f"{where}: {of_rotation[0]} is for a sample that turns, and illumination for one that "
            "stands still. Drop one of them."
        )
    if "illumination" not in values and not of_rotation and "objective_na" in values:
        raise InputError(
            f"{where}: the views are missing. Add illumination if the light was scanned, or "
            "angles_deg if the sample turned."
        )
    return "illumination" in values


def _optics(keys: OdtOptics) -> dict[str, Any]:
    return {key: getattr(keys, key) for key in OdtOptics.model_fields}
