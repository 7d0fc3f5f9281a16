"""Read a scan's angles from a range, a file or an array, and convert them to degrees."""

import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, Self

import numpy as np
from pydantic import model_validator

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io.files import resolve, split_name
from distrecon.io.read_errors import reading
from distrecon.io.readers import reader_for
from distrecon.io.stack import MAX_FRAMES, as_array
from distrecon.io.tables.column import read_column
from distrecon.modalities.common.rotation import Angles
from distrecon.validation import Number, Record

_MOST_TURNS = 20
_USUAL_TURNS = 2.05
_LEAST_SPAN_DEG = 1.02 * math.tau  # less would be a turn in radians, and no use in degrees
_COLUMN = re.compile(r"angle|theta|θ|omega|°|(?<![a-z])(rot|deg|rad(ians?)?(?![a-z]))")
_UNITS = {"deg": re.compile(r"deg|°"), "rad": re.compile(r"(?<![a-z])rad(ian)?s?(?![a-z])")}


class _Range(Record):
    start: Number
    stop: Number
    step: Number

    @property
    def steps(self) -> float:
        return (self.stop - self.start) / self.step

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.step == 0 or not 0 <= self.steps < MAX_FRAMES:
            raise ValueError(
                f"steps of {self.step:g} do not lead from {self.start:g} to {self.stop:g} within "
                f"the limit of {MAX_FRAMES:,} frames; check all three"
            )
        return self


class RotationKeys(Record):
    """The keys of a scan in which the sample turns."""

    angles_deg: Any = None
    angles_rad: Any = None
    centre: Number | None = None

    @property
    def has_angles(self) -> bool:
        return self.angles_deg is not None or self.angles_rad is not None

    def read_angles(self, where: str, folder: Path, notes: Notes, frames: Sequence[str]) -> Angles:
        """Return the angles in degrees, for the frames with these names."""
        if not self.has_angles:
            raise InputError(f"{where}: the angles are missing. Add angles_deg or angles_rad.")
        if self.angles_rad is None:
            return read_angles(self.angles_deg, "deg", where, folder, notes, frames)
        return read_angles(self.angles_rad, "rad", where, folder, notes, frames)

    def check_against(self, angles: Angles, shape: tuple[int, int, int], where: str) -> None:
        """Refuse angles or a centre that do not fit frames of this shape."""
        frames, _, columns = shape
        if len(angles) != frames:
            raise InputError(
                f"{where}: there are {counted(len(angles), 'angle')} for "
                f"{counted(frames, 'frame')}. Give one for each projection, and none for flats "
                "and darks. A range includes its stop. If the angles run along another axis of the "
                "array, give frame_axis."
            )
        if self.centre is not None and not -0.5 <= self.centre <= columns - 0.5:
            raise InputError(
                f"{where}: centre is {self.centre:g}, but the frames have the columns 0 to "
                f"{columns - 1}. Give the axis's column, not its offset, or drop it."
            )

    @model_validator(mode="after")
    def _check_angles(self) -> Self:
        if self.angles_deg is not None and self.angles_rad is not None:
            raise ValueError("both angles_deg and angles_rad are given; drop one of them")
        return self


def read_angles(
    value: object, unit: str, where: str, folder: Path, notes: Notes, frames: Sequence[str] = ()
) -> Angles:
    """Return the angles in degrees, from a range, a file or numbers whose `unit` is deg or rad.

    A table that names files is matched with the names of the `frames`.
    """
    where = f"{where}: angles_{unit}"
    if isinstance(value, Mapping):
        span = _Range.checked(value, where)
        count = math.floor(span.steps + 0.05) + 1  # a step may have been rounded
        values = span.start + span.step * np.arange(count)
    elif isinstance(value, str | Path):
        values = _from_file(str(value), unit, folder, frames, notes)
    else:
        try:
            values = as_array(value)
        except ValueError:  # a ragged list
            values = np.array([], str)
    if values.dtype.kind not in "uif" or sum(side > 1 for side in values.shape) > 1:
        raise InputError(
            f"{where} is not a list of numbers. Give one, a file, or {{ start, stop, step }}."
        )
    return to_degrees(values.astype(np.float64).reshape(-1), unit, where, notes)


def to_degrees(values: Angles | None, unit: str, where: str, notes: Notes) -> Angles:
    """Return angles in degrees, and refuse those that make no sense in their unit.

    If `unit` is blank or unknown, it is guessed from the angles' span, with a note.
    """
    if values is None or not len(values):
        raise InputError(f"{where} holds no numbers. Give an angle for each frame.")
    if not np.isfinite(values).all():
        first = int(np.isfinite(values).argmin())
        raise InputError(f"{where}: angle {first + 1} is {values[first]}. Give a number there.")
    span = float(np.ptp(values))
    if span == 0 and len(values) > 1:
        raise InputError(
            f"{where}: all angles are {values[0]:g}. Give those of the rotation stage."
        )
    known = next((name for name, pattern in _UNITS.items() if pattern.search(unit)), None)
    if known is None:
        known = "rad" if span <= _USUAL_TURNS * math.tau else "deg"
        word = "radians" if known == "rad" else "degrees"
        notes.add(
            f"{where} has no known unit. It spans {span:.4g}, so it is taken to be in {word}."
        )
    if known == "deg":
        if 0 < span <= _LEAST_SPAN_DEG:
            raise InputError(
                f"{where}: the angles span only {span:.4g} degrees, so they look like radians. "
                "Give them as angles_rad in a scan.toml."
            )
        return values
    if (turns := span / math.tau) > _MOST_TURNS:
        raise InputError(
            f"{where}: as radians the angles span {turns:.0f} turns, so they look like degrees. "
            "Give them as angles_deg in a scan.toml."
        )
    if turns > _USUAL_TURNS:
        notes.add(f"The angles span {turns:.1f} turns. Check that they are in radians.")
    return np.degrees(values)


def _from_file(
    description: str, unit: str, folder: Path, frames: Sequence[str], notes: Notes
) -> Angles:
    name, array = split_name(description)
    path = resolve(folder, name)
    if path.exists() and (reader := reader_for(path)):
        with reading(path):
            source = reader(path, array)
            if math.prod(source.shape) > MAX_FRAMES:
                raise InputError(
                    f"{path}: an array of {source.shape} is no list of angles. Check it."
                )
            return np.asarray(source.read((slice(None),) * len(source.shape)))
    heading, values, files = read_column(path, _COLUMN, notes)
    said = [name for name, pattern in _UNITS.items() if pattern.search(heading.lower())]
    if said and unit not in said:
        raise InputError(
            f"{path}: its heading {heading!r:.60} does not go with angles_{unit}. Give it as "
            f"angles_{said[0]}, or correct the heading."
        )
    if not files:
        return np.array(values)
    by_name = {PureWindowsPath(file).name: value for file, value in zip(files, values, strict=True)}
    if len(by_name) < len(files):
        raise InputError(f"{path}: it names a file twice. Give each one row.")
    if missing := [name for name in frames if name not in by_name]:
        raise InputError(
            f"{path}: it has no angle for {listing(missing)}. Add a row for each frame."
        )
    return np.array([by_name[name] for name in frames])
