"""Open a CT scan: its keys, its files' headers and its angles."""

import dataclasses
import math
import numbers
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io.files import resolve, split_name
from distrecon.io.readers import is_hdf5
from distrecon.io.stack import Stack, constant_stack, open_stack
from distrecon.io.unmeasured import ShapeKey, Unmeasured
from distrecon.modalities.ct.calibration.records import Calibrating
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.beamline.cone_beam import (
    refuse_cone_sidecars,
)
from distrecon.modalities.ct.importing.beamline.contents import unknown_layout
from distrecon.modalities.ct.importing.beamline.opening import read_beamline
from distrecon.modalities.ct.importing.beamline.records import BeamlineScan, GivenKeys
from distrecon.modalities.ct.importing.corrected import Corrections
from distrecon.modalities.ct.importing.counts import ValueKind
from distrecon.modalities.ct.importing.geometry_keys import GeometryKeys
from distrecon.modalities.ct.importing.phase_retrieval import DeltaBeta, Distance, Energy, Paganin
from distrecon.modalities.ct.importing.recording import Recording
from distrecon.modalities.ct.importing.rings.removal import RingRule
from distrecon.modalities.ct.importing.scan import CtScan
from distrecon.modalities.ct.importing.scanners import (
    description_of,
    read_scanner_file,
    refuse_several_scans,
)
from distrecon.modalities.ct.importing.scanners.records import has_angles
from distrecon.validation import Number

_MOST_POWERS = 6


def _as_list(value: object) -> object:
    return [value] if isinstance(value, numbers.Real) else value


def _as_rule(value: object) -> object:
    if isinstance(value, bool):
        return "auto" if value else "none"
    if value not in ("auto", "none", "strong"):
        raise ValueError(f'{value!r:.60} is no rule; give true, false or "strong"')
    return value


class _UnmeasuredKeys(GeometryKeys, ShapeKey):
    pass


class _Keys(GeometryKeys):
    frames: Any
    flats: Any = None
    darks: Any = None
    values: ValueKind = "counts"
    remove_rings: Annotated[RingRule, BeforeValidator(_as_rule)] = "auto"
    energy_kev: Energy | None = None
    propagation_mm: Distance | None = None
    delta_beta: DeltaBeta | None = None
    beam_hardening: Annotated[tuple[Number, ...], BeforeValidator(_as_list)] = Field(
        (), max_length=_MOST_POWERS
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values != "counts" and self.flats is not None:
            raise ValueError(f"flats are for counts, and values is {self.values}; drop one of them")
        if self.values == "transmission" and self.darks is not None:
            raise ValueError("darks are for counts, and values is transmission; drop one of them")
        if len(factors := self.beam_hardening) == 1 or (factors and factors[0] <= 0):
            raise ValueError(
                "beam_hardening lists the factors of p, p² and so on, and the first must be above "
                "zero; write it like [1, 0.1]"
            )
        return self

    @property
    def stacks(self) -> dict[str, Any]:
        """The flats and the darks, as far as they are given."""
        given = {"flats": self.flats, "darks": self.darks}
        return {name: value for name, value in given.items() if value is not None}


def open_ct_file(location: str, notes: Notes) -> CtScan | None:
    """Open a beamline's or a scanner's file, or a group in one. Returns None for any other file."""
    path = Path(split_name(location)[0])
    if (path / "scan.toml").is_file():
        return None
    if not ((is_hdf5(path) and path.is_file()) or description_of(Path(location))):
        refuse_several_scans(Path(location))
        return None
    return open_ct_scan({"modality": "ct", "frames": location}, location, Path(), notes)


def open_ct_scan(values: Mapping[str, Any], where: str, folder: Path, notes: Notes) -> CtScan:
    """Check a scan. If its frames are an instrument's file, its other keys overrule that."""
    values, shifts = _with_scanner_keys(values, folder, notes)
    keys = _Keys.checked(values, where)
    found = _with_keys(_from_beamline(keys, folder, notes), keys, where, folder, notes)
    recording = _split_sinogram(found.recording, keys.frame_axis)
    if shifts is not None:
        recording = dataclasses.replace(recording, shifts=shifts)
    for name, stack in (("flats", recording.flats), ("darks", recording.darks)):
        if stack is not None:
            stack.check_like(recording.frames, f"the {name} have")
    recording = recording.transposed() if keys.axis == "horizontal" else recording
    shape = recording.frames.shape
    if keys.vectors is None:
        assert recording.angles_deg is not None
        keys.check_against(recording.angles_deg, shape, where)
        geometry = keys.geometry_for(recording.angles_deg, shape[1:], recording.pixel_um, where)
    elif (
        geometry := keys.geometry_of_vectors(shape[1:], where, folder, notes)
    ).frame_count != shape[0]:
        raise InputError(
            f"{where}: vectors describes {counted(geometry.frame_count, 'view')}, but there are "
            f"{counted(shape[0], 'frame')}. Give one row for each projection."
        )
    if (
        keys.centre is not None
        and found.orientation.flip_columns
        and not found.orientation.transposed
    ):
        geometry = geometry.with_centre(centre := shape[2] - 1 - keys.centre)
        notes.add(f"The key centre counts the stored columns. Once reversed, it is {centre:g}.")
    corrections = Corrections(
        _paganin(keys, recording, geometry, where, notes), keys.beam_hardening
    )
    calibrating = Calibrating(tilt_deg=keys.axis_tilt_deg)
    return CtScan(
        geometry, recording, keys.values, keys.remove_rings, notes, corrections, calibrating
    )


def open_ct_geometry(
    values: Mapping[str, Any], where: str, folder: Path, notes: Notes
) -> Unmeasured:
    """Check the keys of a geometry that has no frames."""
    keys = _UnmeasuredKeys.checked(values, where)
    shape = keys.frame_shape[::-1] if keys.axis == "horizontal" else keys.frame_shape
    if keys.vectors is not None:
        return Unmeasured(keys.geometry_of_vectors(shape, where, folder, notes), shape)
    angles = np.array(keys.angles_for(shape, where, folder, notes))
    geometry = keys.geometry_for(angles, shape, None, where)
    if keys.axis_tilt_deg:
        leaning = {"axis_tilt_deg": keys.axis_tilt_deg, "frame_shape": shape}
        geometry = geometry.model_copy(update=leaning)
    return Unmeasured(geometry, shape)


def _with_scanner_keys(
    values: Mapping[str, Any], folder: Path, notes: Notes
) -> tuple[Mapping[str, Any], Sequence[tuple[float, float]] | None]:
    """Add the keys of a scanner's file, if the frames are one. Also returns its frames' shifts.

    A folder whose angles are given holds plain frames, whatever else lies in it.
    """
    given = {key: value for key, value in values.items() if key != "frames" and value is not None}
    if not isinstance(frames := values.get("frames"), str | Path) or given.get("frame_axis"):
        return values, None
    place = resolve(folder, str(frames))
    if (place.is_dir() and has_angles(given)) or not (path := description_of(place)):
        return values, None
    found = read_scanner_file(path, given, notes)
    return found.keys, found.shifts


def _paganin(
    keys: _Keys, recording: Recording, geometry: CtGeometry, where: str, notes: Notes
) -> Paganin | None:
    """Return the phase retrieval that the keys ask for, with the file's values for the rest."""
    if keys.delta_beta is None:
        if keys.energy_kev or keys.propagation_mm:
            notes.add("There is no phase retrieval, because delta_beta is not given.")
        return None
    names = "energy_kev", "propagation_mm", "pixel_um"
    values = {name: getattr(keys, name) or getattr(recording, name) for name in names}
    values["pixel_um"] = geometry.pixel_um
    if (to_axis := geometry.source_to_axis_mm) and (to_detector := geometry.source_to_detector_mm):
        # By Fresnel's scaling theorem, a cone beam's fringes are those of a shorter distance.
        behind = values["propagation_mm"] or to_detector - to_axis
        values["propagation_mm"] = behind * to_axis / to_detector
    if missing := [name for name, value in values.items() if value is None]:
        raise InputError(
            f"{where}: phase retrieval also needs {listing(missing)}, which the frames' file does "
            "not give with a unit. Add that, or drop delta_beta."
        )
    paganin = Paganin.checked(
        values | {"delta_beta": keys.delta_beta}, f"{where}: as the frames' file has it"
    )
    if paganin.length > max(recording.frames.frame_shape):
        raise InputError(
            f"{where}: with {paganin}, phase retrieval would blur over {paganin.length:.0f} "
            "pixels, which is more than a frame. Check these values and their units."
        )
    notes.add(f"Retrieved the phase by Paganin's method, for {paganin}.")
    return paganin


def _from_beamline(keys: _Keys, folder: Path, notes: Notes) -> BeamlineScan | None:
    if (place := _place_in_hdf5(keys.frames, folder)) is None:
        return None
    path, key = place
    places = {name: _place_in_hdf5(value, folder) for name, value in keys.stacks.items()}
    given = GivenKeys(
        angles=keys.has_angles or keys.vectors is not None,
        pixel_um=keys.pixel_um,
        geometry=keys.geometry is not None or keys.vectors is not None,
        counts=keys.values == "counts",
        frame_axis=keys.frame_axis if "frame_axis" in keys.model_fields_set else None,
        stacks={
            name: at[1] if at and at[0].samefile(path) else None for name, at in places.items()
        },
    )
    found = read_beamline(path, key, given, notes)
    if found is None and not key and not keys.has_angles:
        raise unknown_layout(path)
    return found


def _place_in_hdf5(value: object, folder: Path) -> tuple[Path, str] | None:
    """Return the HDF5 file that a key names, and the path within it, which may be empty."""
    if not isinstance(value, str | Path):
        return None
    name, key = split_name(str(value))
    is_file = is_hdf5(path := resolve(folder, name)) and path.is_file()
    return (path, f"/{(key or '').strip('/')}".rstrip("/")) if is_file else None


def _with_keys(
    found: BeamlineScan | None, keys: _Keys, where: str, folder: Path, notes: Notes
) -> BeamlineScan:
    """Add all that the keys give to what a beamline file has given, if there is one."""
    wanted = {
        name: value
        for name, value in keys.stacks.items()
        if found is None or getattr(found.recording, name) is None
    }
    stacks = {
        name: open_stack(name, value, folder, keys.frame_axis, notes, lines=True)
        for name, value in wanted.items()
        if not _is_level(value)
    }
    if found is None:
        taken = {path for stack in stacks.values() for path in stack.paths}
        frames = open_stack("frames", keys.frames, folder, keys.frame_axis, notes, taken)
        found = BeamlineScan(Recording(frames))
        if isinstance(keys.frames, str | Path) and keys.geometry is None and keys.vectors is None:
            refuse_cone_sidecars(frames.paths, Path(where) if Path(where).is_file() else None)
    recording, orientation, selection = found
    given: dict[str, Any] = {
        name: orientation.upright(stacks[name])
        if name in stacks
        else constant_stack(value, recording.frames.frame_shape, name)
        for name, value in wanted.items()
    }
    if recording.angles_deg is None and keys.vectors is None:
        angles = keys.read_angles(where, folder, notes, recording.frames.names)
        if selection and len(selection.indices) < len(angles) == selection.length:
            others = counted(len(angles) - len(selection.indices), "angle")
            notes.add(f"Passed over {others}, for which the file holds no projection.")
            angles = angles[selection.indices]
        given["angles_deg"] = angles
    return found._replace(recording=dataclasses.replace(recording, **given))


def _is_level(value: object) -> bool:
    """Return whether the flats or the darks are given as one number for all pixels."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _split_sinogram(recording: Recording, frame_axis: int) -> Recording:
    """Take a lone picture for a sinogram, unless there is only one angle."""
    angles = recording.angles_deg
    if len(recording.frames) > 1 or (angles is not None and len(angles) == 1):
        return recording
    frames = recording.frames.as_lines(transposed=frame_axis in (1, -1))

    def lines(stack: Stack | None) -> Stack | None:
        return stack and stack.as_lines(transposed=stack.frame_shape[1] != frames.frame_shape[1])

    flats, darks = lines(recording.flats), lines(recording.darks)
    return dataclasses.replace(recording, frames=frames, flats=flats, darks=darks, flat_times=None)
