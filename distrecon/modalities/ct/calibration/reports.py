"""What the user is told about a calibration."""

from typing import Any

from distrecon.feedback import Doubt, Notes
from distrecon.modalities.ct.calibration.records import Calibrating
from distrecon.modalities.ct.geometry import CtGeometry


def note_uncertain_centre(centre: float, reason: str, notes: Notes) -> None:
    """Say that the centre may be wrong, and what that would look like."""
    notes.add(
        f"The rotation axis is uncertain, because {reason}. Column {centre:g} is used. If edges "
        "look doubled or have arcs, give --centre."
    )


def note_lean(tilt_deg: float, notes: Notes) -> None:
    """Say that a measured lean is undone."""
    notes.add(
        f"Turned the frames upright, because the rotation axis leans by {tilt_deg:.2f}°. To leave "
        "them as they are, give axis_tilt_deg = 0."
    )


def wrong_lean(used_deg: float, found_deg: float) -> Doubt:
    """Return the doubt about a lean that the frames contradict."""
    return Doubt(
        "axis",
        f"The rotation axis is taken to lean by {used_deg:g}°, but in the frames it leans by "
        f"{found_deg:.2f}°. Give axis_tilt_deg = {found_deg:.2f}.",
    )


def settle_direction(
    given: CtGeometry, found: CtGeometry, wanted: Calibrating, notes: Notes
) -> tuple[CtGeometry, dict[str, Any]]:
    """Return the geometry to use, and the record of whether the frames turn as its angles do."""
    is_reversed = found.angles_deg != given.angles_deg
    record: dict[str, Any] = {"direction": "reversed" if is_reversed else "as given"}
    changes = ["the angles negated"] * is_reversed
    if found.feed_mm != given.feed_mm:
        record["feed_mm"] = found.feed_mm
        changes.append(f"feed_mm = {found.feed_mm:g}")
    if not changes:
        return found, record if given.crosses_slices and not given.vectors else {}
    message = (
        f"The frames contradict the direction of the scan, and fit with {' and '.join(changes)}."
    )
    if not wanted.is_auto:
        notes.doubt(Doubt("angles", f"{message} Change that, or drop --calibrate none."))
        return given.with_centre(found.centre), record
    if is_reversed and given.lamino_deg:
        other = "If it is the sign of lamino_deg that is wrong, the volume is a mirror image."
        notes.doubt(Doubt("angles", f"{message} That is used. {other} Correct one of the two."))
    else:
        notes.add(f"{message} That is used.")
    return found, record
