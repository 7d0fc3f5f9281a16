"""Open a CT scan: its keys, its files' headers and its angles."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, StrictBool, model_validator

from distrecon.feedback import Notes
from distrecon.io.files import resolve, split_name
from distrecon.io.readers import is_hdf5
from distrecon.io.stack import Stack, open_stack
from distrecon.modalities.common.importing.angles import RotationKeys
from distrecon.modalities.ct.geometry import CtGeometry, PixelSize
from distrecon.modalities.ct.importing.beam_metadata import refuse_cone_keys, refuse_cone_sidecars
from distrecon.modalities.ct.importing.beamline import GivenKeys, read_beamline, unknown_layout
from distrecon.modalities.ct.importing.counts import ValueKind
from distrecon.modalities.ct.importing.recording import Recording
from distrecon.modalities.ct.importing.scan import CtScan
from distrecon.validation import Whole


class _Keys(RotationKeys):
    modality: Literal["ct"]
    frames: Any
    frame_axis: Whole = Field(0, ge=-3, le=2)
    flats: Any = None
    darks: Any = None
    pixel_um: PixelSize | None = None
    values: ValueKind = "counts"
    geometry: Literal["parallel"] | None = None
    remove_rings: StrictBool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values != "counts" and self.flats is not None:
            raise ValueError(f"flats are for counts, and values is {self.values}; drop one of them")
        if self.values == "transmission" and self.darks is not None:
            raise ValueError("darks are for counts, and values is transmission; drop one of them")
        return self


def open_beamline_scan(location: str, notes: Notes) -> CtScan | None:
    """Open a Data Exchange or NeXus file, or a group in one. Returns None for any other file."""
    if not (is_hdf5(path := Path(split_name(location)[0])) and path.is_file()):
        return None
    return open_ct_scan({"modality": "ct", "frames": location}, location, Path(), notes)


def open_ct_scan(values: Mapping[str, Any], where: str, folder: Path, notes: Notes) -> CtScan:
    """Check a scan. If its frames are a beamline file, its other keys overrule what that says."""
    refuse_cone_keys(values, where)
    keys = _Keys.checked(values, where)
    recording = _split_sinogram(_read_recording(keys, where, folder, notes), keys.frame_axis)
    frames, angles = recording.frames, recording.angles_deg
    assert angles is not None
    keys.check_against(angles, frames.shape, where)
    for name, stack in (("flats", recording.flats), ("darks", recording.darks)):
        if stack is not None:
            stack.check_like(frames, f"the {name} have")
    pixel_um = keys.pixel_um or recording.pixel_um
    geometry = CtGeometry(angles_deg=tuple(angles.tolist()), centre=keys.centre, pixel_um=pixel_um)
    return CtScan(geometry, recording, keys.values, keys.remove_rings, notes)


def _read_recording(keys: _Keys, where: str, folder: Path, notes: Notes) -> Recording:
    given: dict[str, Any] = {
        name: open_stack(name, value, folder, keys.frame_axis, notes, lines=True)
        for name in ("flats", "darks")
        if (value := getattr(keys, name)) is not None
    }
    if (recording := _from_beamline(keys, folder, notes)) is None:
        taken = {path for stack in given.values() for path in stack.paths}
        frames = open_stack("frames", keys.frames, folder, keys.frame_axis, notes, taken)
        recording = Recording(frames)
        if isinstance(keys.frames, str | Path) and keys.geometry is None:
            refuse_cone_sidecars({path.parent for path in frames.paths})
    if "flats" in given:
        given["flat_times"] = None
    if keys.has_angles or recording.angles_deg is None:
        given["angles_deg"] = keys.read_angles(where, folder, notes, recording.frames.names)
    return dataclasses.replace(recording, **given)


def _from_beamline(keys: _Keys, folder: Path, notes: Notes) -> Recording | None:
    if not isinstance(keys.frames, str | Path):
        return None
    name, group = split_name(str(keys.frames))
    if not ((path := resolve(folder, name)).is_file() and is_hdf5(path)):
        return None
    given = GivenKeys(keys.has_angles, keys.pixel_um is not None, keys.geometry is not None)
    found = read_beamline(path, group, given, notes)
    if found is None and group is None and not keys.has_angles:
        raise unknown_layout(path)
    if found is not None and keys.values != "counts":
        return dataclasses.replace(found, flats=None, darks=None)
    return found


def _split_sinogram(recording: Recording, frame_axis: int) -> Recording:
    """Take a lone picture for a sinogram, unless there is only one angle."""
    assert recording.angles_deg is not None
    if len(recording.frames) > 1 or len(recording.angles_deg) == 1:
        return recording
    frames = recording.frames.as_lines(transposed=frame_axis in (1, -1))

    def lines(stack: Stack | None) -> Stack | None:
        return stack and stack.as_lines(transposed=stack.frame_shape[1] != frames.frame_shape[1])

    flats, darks = lines(recording.flats), lines(recording.darks)
    return dataclasses.replace(recording, frames=frames, flats=flats, darks=darks, flat_times=None)
