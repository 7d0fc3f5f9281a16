"""Read a scan's angles from a range, a file or an array, and convert them to degrees."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path, PureWindowsPath
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, counted, listing
from distrecon.io.files import resolve, split_name
from distrecon.io.names import numbering_of
from distrecon.io.read_errors import reading
from distrecon.io.readers import reader_for
from distrecon.io.readers.stored_array import StoredArray
from distrecon.io.stack import MAX_FRAMES, as_array
from distrecon.io.tables.column import read_column
from distrecon.io.tables.units import DEGREES_IN, unit_in
from distrecon.modalities.common.rotation import Angles
from distrecon.validation import Number, Record, Whole

_USUAL_TURNS = 2.05
_LEAST_SPAN_DEG = 1.02 * math.tau  # less would be a turn in radians, and no use in degrees
_EVEN = 0.1  # of a step: how much evenly spaced angles may differ in their steps
_ONE_ANGLE_EACH = (
    "Give one angle for each projection, and none for flats and darks. A range includes its stop."
)
_UNCLEAR_UNITS = {
    "grad": "grad is a degree in German, and a 400th of a turn in English. Write deg or gon",
    "steps": "the size of a motor's step is unknown. Convert them to degrees, and write deg",
    "counts": "the size of an encoder's count is unknown. Convert them to degrees, and write deg",
    "other": "that is no unit of angles. Give the rotation stage's angles, and write deg or rad",
}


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
    frame_axis: Whole = Field(0, ge=-3, le=2)

    @property
    def has_angles(self) -> bool:
        return self.angles_deg is not None or self.angles_rad is not None

    def read_angles(self, where: str, folder: Path, notes: Notes, frames: Sequence[str]) -> Angles:
        """Return the angles in degrees, for the frames with these names."""
        if not self.has_angles:
            raise InputError(f"{where}: the angles are missing. Add angles_deg or angles_rad.")
        value, unit = (
            (self.angles_deg, "deg") if self.angles_rad is None else (self.angles_rad, "rad")
        )
        angles = read_angles(value, unit, where, folder, notes, frames)
        _check_numbering(angles, frames, where, notes)
        return angles

    def angles_for(
        self, frame_shape: tuple[int, int], where: str, folder: Path, notes: Notes
    ) -> tuple[float, ...]:
        """Return the angles in degrees of a geometry that has no frames."""
        angles = self.read_angles(where, folder, notes, ())
        self.check_against(angles, (len(angles), *frame_shape), where)
        return tuple(angles.tolist())

    def check_against(self, angles: Angles, shape: tuple[int, int, int], where: str) -> None:
        """Refuse angles or a centre that do not fit frames of this shape."""
        frames, rows, columns = shape
        if len(angles) != frames:
            others = [axis for axis in range(3) if axis != self.frame_axis % 3]
            advice = _ONE_ANGLE_EACH + _repeats_at_the_ends(angles, frames)
            if len(angles) in (rows, columns):
                axis = others[len(angles) != rows]
                advice += (
                    f" If the frames are {'sinograms' if axis == 1 else 'one array'}, with the "
                    f"angles along axis {axis}, set frame_axis = {axis}."
                )
            raise _miscounted(where, len(angles), frames, advice)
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


def _repeats_at_the_ends(angles: Angles, frames: int) -> str:
    """Name the angles at which the stage stood still, if just those are too many."""
    steps = abs(np.diff(angles))
    if not len(moves := np.flatnonzero(steps > _EVEN * steps.sum() / frames)):
        return ""
    first, last = int(moves[0]), len(angles) - 2 - int(moves[-1])
    if len(angles) - first - last != frames:
        return ""
    ends = [f"the {end} {count:,}" for end, count in (("first", first), ("last", last)) if count]
    return (
        " The stage stands still at an end of the list, as it does for flats and darks, so remove "
        f"{' and '.join(ends)} of the angles."
    )


def _miscounted(where: str, angles: int, frames: int, advice: str) -> InputError:
    counts = f"{counted(angles, 'angle')} for {counted(frames, 'frame')}"
    return InputError(f"{where}: there are {counts}. {advice}")


def _check_numbering(angles: Angles, frames: Sequence[str], where: str, notes: Notes) -> None:
    """Name the gaps and the strangers in a series of files, if the angles do not allow for them."""
    numbering = numbering_of(frames)
    if len(angles) != len(frames) and str(numbering):
        advice = f"{numbering}Put back any files that are missing, and move any others away."
        raise _miscounted(where, len(angles), len(frames), f"{advice} {_ONE_ANGLE_EACH}")
    if numbering.gaps and not numbering.is_periodic:
        steps = np.diff(angles)
        if np.ptp(steps) <= _EVEN * abs(np.median(steps)):
            message = (
                f"The numbers in the files' names skip {listing(numbering.gaps)}, but the angles "
                "are evenly spaced. If those frames are missing, put them back, or list the angles "
                "of the frames that are there. If none is missing, number the files without a gap."
            )
            notes.doubt(Doubt("frame-order", message))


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
        values, unit = _from_file(str(value), unit, folder, frames, notes)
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
    if (known := unit_in(unit)) in ("grad", "steps"):
        raise InputError(
            f"{where}: its unit is {unit!r}, which has no one size. Give the angles in degrees, as "
            "angles_deg in a scan.toml."
        )
    if known is None or known not in DEGREES_IN:  # some beamlines mark every motor as mm or counts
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
    if known != "rad":
        notes.add(f"{where} is in {known}, and was converted to degrees.")
        return values * DEGREES_IN[known]
    if (turns := span / math.tau) > _USUAL_TURNS:
        notes.add(f"The angles span {turns:.1f} turns. Check that they are in radians.")
    return np.degrees(values)


def _from_file(
    description: str, unit: str, folder: Path, frames: Sequence[str], notes: Notes
) -> tuple[Angles, str]:
    """Return the numbers in a file, and their unit: that of their heading, or else `unit`."""
    name, array = split_name(description)
    path = resolve(folder, name)
    if path.exists() and (reader := reader_for(path)):
        with reading(path):
            return _from_array(path, reader(path, array)), unit
    heading, values, files = read_column(path, notes)
    said = unit_in(heading) or unit
    if said in _UNCLEAR_UNITS:
        raise InputError(f"{path}: its heading is {heading!r:.60}, and {_UNCLEAR_UNITS[said]}.")
    if {said, unit} == {"deg", "rad"}:
        raise InputError(
            f"{path}: its heading {heading!r:.60} does not go with angles_{unit}. Give it as "
            f"angles_{said}, or correct the heading."
        )
    return np.array(_by_name(path, values, files, frames) if files else values), said


def _from_array(path: Path, source: StoredArray) -> Angles:
    if math.prod(source.shape) > MAX_FRAMES:
        raise InputError(f"{path}: an array of {source.shape} is no list of angles. Check it.")
    values = source.read_all()
    if gaps := source.find_gaps():
        boxes = (gaps.box(chunk) for chunk in np.argwhere(gaps.absent))
        if (count := sum(values[box].size for box in boxes)) > 1:  # one may be an angle of 0
            raise InputError(
                f"{path}: {count} of its angles are not stored, and would read as {gaps.fill:g}. "
                "Copy it again, or give the angles in another way."
            )
    return values


def _by_name(
    path: Path, values: Sequence[float], files: Sequence[str], frames: Sequence[str]
) -> list[float]:
    by_name = {PureWindowsPath(file).name: value for file, value in zip(files, values, strict=True)}
    if len(by_name) < len(files):
        raise InputError(f"{path}: it names a file twice. Give each one row.")
    if missing := [name for name in frames if name not in by_name]:
        raise InputError(
            f"{path}: it has no angle for {listing(missing)}. Add a row for each frame."
        )
    return [by_name[name] for name in frames]
