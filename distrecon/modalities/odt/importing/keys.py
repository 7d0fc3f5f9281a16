"""Open an ODT scan: its keys, its files' headers and its angles."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import model_validator

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.stack import open_stack
from distrecon.io.unmeasured import ShapeKey, Unmeasured
from distrecon.modalities.common.importing.angles import RotationKeys
from distrecon.modalities.odt.geometry import OdtGeometry, OdtOptics
from distrecon.modalities.odt.importing.scan import OdtScan


class _Keys(RotationKeys, OdtOptics):
    frames: Any = None
    phase: Any = None
    amplitude: Any = None

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        if self.frames is not None and not (self.phase is None and self.amplitude is None):
            raise ValueError("phase and amplitude take the place of frames; drop one or the other")
        if self.frames is None and self.phase is None:
            raise ValueError("the fields are missing; add complex frames, or phase and amplitude")
        return self


class _UnmeasuredKeys(RotationKeys, OdtOptics, ShapeKey):
    pass


def open_odt_geometry(
    values: Mapping[str, Any], where: str, folder: Path, notes: Notes
) -> Unmeasured:
    """Check the keys of a geometry that has no frames. Its fields are in focus at the axis."""
    keys = _UnmeasuredKeys.checked({"distance_um": 0, **values}, where)
    angles = keys.angles_for(keys.frame_shape, where, folder, notes)
    optics = {key: getattr(keys, key) for key in OdtOptics.model_fields}
    geometry = OdtGeometry(**optics, angles_deg=angles, centre=keys.centre)
    return Unmeasured(geometry, keys.frame_shape, is_complex=True)


def open_odt_scan(values: Mapping[str, Any], where: str, folder: Path, notes: Notes) -> OdtScan:
    """Check a scan's keys, the headers of its files and its angles."""
    if "distance_um" not in values:
        raise InputError(
            f"{where}: distance_um is missing, so the fields cannot be refocused. Give the "
            "distance from the rotation axis to the plane in focus, along the light; it is 0 if "
            "the axis was in focus."
        )
    keys = _Keys.checked(values, where)
    stacks = {
        key: open_stack(key, value, folder, keys.frame_axis, notes, may_be_complex=key == "frames")
        for key in ("frames", "phase", "amplitude")
        if (value := getattr(keys, key)) is not None
    }
    frames, amplitudes = stacks.get("frames") or stacks["phase"], stacks.get("amplitude")
    if "frames" in stacks and not frames.is_complex:
        raise InputError(
            f"{frames.where}: these frames are real numbers, so they hold no field. Give complex "
            "frames, or phase and amplitude in their place. For intensities alone, see the "
            "modality idt."
        )
    if amplitudes is not None and amplitudes.shape != frames.shape:
        raise InputError(
            f"{amplitudes.where}: amplitude has the shape {amplitudes.shape}, but phase has "
            f"{frames.shape}. Give one amplitude for each phase, of the same size."
        )
    if "phase" in stacks and amplitudes is None:
        notes.add("There is no amplitude, so it is taken to be 1.")
    angles = keys.read_angles(where, folder, notes, frames.names)
    if len(frames) == 1 and len(angles) > 1:  # a sinogram
        transposed = keys.frame_axis in (1, -1)
        frames = frames.as_lines(transposed)
        amplitudes = amplitudes and amplitudes.as_lines(transposed)
    keys.check_against(angles, frames.shape, where)
    optics = {key: getattr(keys, key) for key in OdtOptics.model_fields}
    geometry = OdtGeometry(**optics, angles_deg=tuple(angles.tolist()), centre=keys.centre)
    return OdtScan(geometry, frames, amplitudes, notes)
