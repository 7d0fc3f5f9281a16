"""Find the axis of a parallel beam: its column, and its lean if that blurs the volume."""

import functools
import math

import numpy as np

from distrecon.feedback import Notes, Progress
from distrecon.modalities.common.consistency import motion, readings
from distrecon.modalities.common.consistency.centre import Estimate, Lines, find_centre
from distrecon.modalities.common.consistency.conditions import centre_of
from distrecon.modalities.common.consistency.miniature import Miniature
from distrecon.modalities.common.importing.shadow import in_bands
from distrecon.modalities.ct.calibration.matching import Unknowns
from distrecon.modalities.ct.calibration.orbit import read_levels
from distrecon.modalities.ct.calibration.records import Calibrated, Calibrating, Measurable
from distrecon.modalities.ct.calibration.reports import note_lean, note_uncertain_centre
from distrecon.modalities.ct.calibration.search import Search
from distrecon.modalities.ct.checks import PRECISION
from distrecon.modalities.ct.importing.views import Views
from distrecon.numerics.row_filters import bridge_gaps

_LEAST_ROWS = 16


def fit_parallel(
    scan: Measurable, wanted: Calibrating, notes: Notes, progress: Progress
) -> Calibrated:
    """Return the calibration of a parallel beam. Only an import of all rows seeks the lean."""
    found = Calibrated(scan.geometry, wanted.tilt_deg or 0.0)
    is_whole = scan.views.frames.frame_shape == scan.frame_shape
    may_lean = wanted.finds_tilt and is_whole and scan.frame_shape[0] >= _LEAST_ROWS
    if may_lean and scan.can_be_matched and (tilt_deg := _find_lean(scan)):
        note_lean(tilt_deg, notes)
        found = found._replace(tilt_deg=tilt_deg, record={"axis_tilt_deg": tilt_deg})
    if scan.geometry.centre is not None:
        return found
    progress("Finding the centre", 0, None)
    estimate = _find_centre(scan, scan.views)
    for _ in range(2 if found.tilt_deg else 0):  # upright frames turn about the centre
        upright = found.with_centre(estimate.centre).applied_to(scan.views, scan.middle_row)
        estimate = _find_centre(scan, upright)
    centre = round(estimate.centre, 2)
    if estimate.doubt:
        note_uncertain_centre(centre, estimate.doubt, notes)
    record = {"centre": centre} if estimate.is_measured else {}
    return found.with_centre(centre)._replace(record=record | dict(found.record))


def _find_centre(scan: Measurable, views: Views) -> Estimate:
    @functools.cache
    def read(view: int) -> Lines:
        bridge_gaps(values := scan.corrections(views.read(scan.usable[view])))
        return in_bands(values).astype(np.float64)

    angles = scan.geometry.angles_of(scan.usable)
    return find_centre(angles, read, scan.frame_shape[1], scan.geometry.shadow)


def _find_lean(scan: Measurable) -> float:
    """Return the lean in degrees, or 0. A quick test comes first, and a matching confirms it."""
    angles, (rows, columns) = scan.geometry.angles_of(scan.usable), scan.frame_shape
    small = Miniature.of(
        lambda view: scan.views.read(scan.usable[view]), angles, scan.frame_shape, PRECISION
    )
    if small.shadow is None:
        return 0.0
    centre = centre_of(small.in_bands(readings.BANDS))
    lean = motion.lean(small, centre)
    if lean is None or not lean.blurs(2 * max(rows, min(columns, 2 * rows))):
        return 0.0
    geometry = scan.geometry.with_centre((centre + 0.5) * small.bins[1] - 0.5)
    search = Search(read_levels(scan), Unknowns(centre=True, tilt=True))
    fit = search.refined(search.coarse(Calibrated(geometry, math.degrees(lean.angle))))
    upright = fit.found._replace(tilt_deg=0.0)
    is_confirmed = search.is_sound(fit) and search.prefers(fit, upright, frees_centre=True)
    return round(fit.found.tilt_deg, 3) if is_confirmed else 0.0
