"""Find the axis and the direction of rotation, for rays that cross slices."""

import math
from typing import Any

import numpy as np

from distrecon.feedback import Notes
from distrecon.modalities.ct.calibration import reports
from distrecon.modalities.ct.calibration.doubts import explain_misfit
from distrecon.modalities.ct.calibration.matching import Fit, Unknowns
from distrecon.modalities.ct.calibration.records import Calibrated, Calibrating, Measurable
from distrecon.modalities.ct.calibration.search import Search
from distrecon.modalities.ct.calibration.small_scan import SmallScan, binning_for

_COARSE_COLUMNS, _FINE_COLUMNS, _WIDE = 32, 64, 640  # a wider detector gets twice as many
_MOST_TURNS = 3  # of a helix
_LEAST_MOVE = 0.25  # pixels
_WIDE_WEDGE_DEG = 60.0


def read_levels(scan: Measurable) -> list[SmallScan]:
    """Read about as many views in each turn as the finest level has columns."""
    angles = scan.geometry.angles_of(scan.usable)
    order = np.argsort(angles, kind="stable")
    order = order[abs(angles[order] - np.median(angles)) <= 180 * _MOST_TURNS]
    order = order if len(order) >= min(_FINE_COLUMNS, len(angles)) else np.argsort(angles)
    columns = _FINE_COLUMNS * (2 if scan.frame_shape[1] > _WIDE else 1)
    turns = min(float(np.ptp(angles[order])) / 360, _MOST_TURNS) if scan.geometry.feed_mm else 1
    count = min(round(columns * max(0.75 * turns, 1)), len(order))
    chosen = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
    columns = min(columns, max(2 * count, _COARSE_COLUMNS))
    binning = binning_for(scan.frame_shape, columns, 1.6 * columns**3)
    views = sorted(scan.usable[view] for view in chosen.tolist())
    return SmallScan.read(scan, views, binning).levels(min(_COARSE_COLUMNS, count))


def fit_orbit(scan: Measurable, wanted: Calibrating, notes: Notes) -> Calibrated:
    """Measure all of the geometry. Apply what was left open, and doubt what was given wrongly."""
    given, tilt_deg = scan.geometry, wanted.tilt_deg or 0.0
    is_free = given.vectors is None
    search = Search(read_levels(scan), Unknowns(centre=is_free, tilt=is_free and scan.shows_lean))
    starts = [Calibrated(each, tilt_deg) for each in search.centres(given)]
    fit = search.with_direction(search.best_of(starts), starts)
    is_off = given.centre is None or abs(fit.found.centre - given.centre) > 2 * _LEAST_MOVE
    if is_off or _leans(scan, fit, tilt_deg) or not search.is_sound(fit):
        fit = search.refined(fit)
    if doubts := explain_misfit(search, fit):  # what was measured is then an echo of the fault
        notes.doubt(*doubts)
        if given.centre is None:
            reports.note_uncertain_centre(round(starts[0].centre, 2), "no geometry fits", notes)
        return starts[0].with_centre(given.centre or round(starts[0].centre, 2))
    geometry, record = reports.settle_direction(given, fit.found.geometry, wanted, notes)
    measured, usual = round(fit.found.tilt_deg, 3), fit.found._replace(tilt_deg=tilt_deg)
    if not _leans(scan, fit, tilt_deg):
        record |= {"axis_tilt_deg": measured} if search.unknowns.tilt else {}
    elif search.prefers(fit, usual, frees_centre=True):
        record["axis_tilt_deg"] = measured
        if wanted.finds_tilt:
            reports.note_lean(tilt_deg := measured, notes)
        else:
            notes.doubt(reports.wrong_lean(tilt_deg, measured))
    centre, measured_centre = _settle_centre(scan, search, fit, notes)
    return Calibrated(geometry.with_centre(centre), tilt_deg, record=measured_centre | record)


def _leans(scan: Measurable, fit: Fit, usual_deg: float) -> bool:
    """Return whether a fit's lean differs from this one by enough to move the frames' edges."""
    turn = math.radians(fit.found.tilt_deg - usual_deg)
    return abs(turn) * max(scan.frame_shape) / 2 > _LEAST_MOVE


def _settle_centre(
    scan: Measurable, search: Search, fit: Fit, notes: Notes
) -> tuple[float, dict[str, Any]]:
    """Return the centre to use, and the record of the measured one if the frames support that."""
    given, measured = scan.geometry.centre, round(fit.found.centre, 2)
    if given is not None:
        is_wrong = abs(measured - given) > 1 and search.prefers(fit, fit.found.with_centre(given))
        return given, {"centre": measured} if is_wrong else {}
    middle = (scan.frame_shape[1] - 1) / 2
    if scan.geometry.wedge_deg(scan.usable) > _WIDE_WEDGE_DEG:
        is_better = search.prefers(fit, fit.found.with_centre(middle))
        centre = measured if is_better else middle
        reports.note_uncertain_centre(centre, "the angles span too little", notes)
        if not is_better:
            return middle, {}
    return measured, {"centre": measured}
