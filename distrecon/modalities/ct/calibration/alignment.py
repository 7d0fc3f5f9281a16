"""Find each frame's shift, together with the axis."""

import numpy as np
import scipy.fft

from distrecon.feedback import Notes, Progress, counted
from distrecon.modalities.common.consistency import motion
from distrecon.modalities.ct.calibration import reports
from distrecon.modalities.ct.calibration.doubts import explain_misfit
from distrecon.modalities.ct.calibration.matching import Matching, Unknowns
from distrecon.modalities.ct.calibration.records import Calibrated, Calibrating, Measurable
from distrecon.modalities.ct.calibration.search import Search
from distrecon.modalities.ct.calibration.small_scan import SmallScan, binning_for
from distrecon.modalities.ct.matrices import Doubles

_COARSE_COLUMNS, _COLUMNS_FOR_A_VIEW = 32, 3
_MOST_WORK = 3e8  # voxels times views, in a pass through the finest level
_ROUNDS, _STEPS = 3, 10
_MANY_STEPS, _CHEAP_COLUMNS = 40, 96


def align(scan: Measurable, wanted: Calibrating, notes: Notes, progress: Progress) -> Calibrated:
    """Return the calibration with a shift for each usable frame.

    Shifts that a move of the whole sample would cause cannot be measured, and are left out.
    """
    progress(stage := "Aligning frames", 0, None)
    given, count = scan.geometry, len(scan.usable)
    binning = binning_for(scan.frame_shape, _COLUMNS_FOR_A_VIEW * count + 16, _MOST_WORK / count)
    levels = SmallScan.read(scan, scan.usable, binning).levels(min(_COARSE_COLUMNS, count))
    finds_tilt = wanted.finds_tilt and scan.shows_lean and given.vectors is None
    search = Search(levels, Unknowns(given.centre is None, finds_tilt, shifts=True))
    start = Calibrated(next(search.centres(given)), wanted.tilt_deg or 0.0)
    starts = [start._replace(shifts=each) for each in _first_shifts(levels[-1], scan)]
    fits = (search.coarse(search.coarse(each).found) for each in starts)
    fit = search.with_direction(min(fits, key=lambda each: each.misfit), starts)
    for done, level in enumerate(levels[1:] or levels, 1):
        progress(stage, done, len(levels))
        # With a wedge of unseen angles, the volume takes up most of a lean, which settles slowly.
        is_slow = given.wedge_deg(scan.usable) and level.values.shape[2] <= _CHEAP_COLUMNS
        steps = _MANY_STEPS if is_slow else _STEPS
        fit = Matching(level, fit.found).fit(search.unknowns, _ROUNDS, steps)
    geometry, record = reports.settle_direction(given, fit.found.geometry, wanted, notes)
    if given.crosses_slices:  # other scans are tested once they are imported
        notes.doubt(*explain_misfit(search, fit))
    assert fit.found.shifts is not None
    centre, tilt_deg = round(fit.found.centre, 2), round(fit.found.tilt_deg, 3)
    record |= {"axis_tilt_deg": tilt_deg} if finds_tilt else {}
    record |= {"centre": centre} if given.centre is None else {}
    record["shifts"] = (shifts := fit.found.shifts.round(2) + 0.0).tolist()
    sizes = np.hypot(*shifts[[*scan.usable]].T)
    notes.add(
        f"Aligned {counted(count, 'frame')}. The median shift was {np.median(sizes):.1f} pixels, "
        f"and the largest {sizes.max():.1f}."
    )
    geometry = geometry.with_centre(centre if given.centre is None else given.centre)
    return Calibrated(geometry, tilt_deg, shifts, record)


def _first_shifts(small: SmallScan, scan: Measurable) -> list[Doubles]:
    """Return the shifts to start from.

    In a parallel beam, centres of mass fix slow wobbles that the matching can hardly see.
    """
    guesses = [chained := _chained(small, scan), np.zeros_like(chained)]
    views = small.miniature(np.array(scan.geometry.angles_deg))
    if views.is_in_view and not scan.geometry.crosses_slices:
        for shifts in guesses:
            shifts[views.views, 1] = small.binning * motion.off_orbit(views)
    return guesses


def _chained(small: SmallScan, scan: Measurable) -> Doubles:
    """Return the shifts that match each view with the one before, by cross-correlation.

    Their errors add up, but they bring frames that lie far apart within reach of the matching.
    """
    order = np.argsort(scan.geometry.angles_of(small.views), kind="stable")
    shape = [2 * size for size in small.values.shape[1:]]
    steps, before = np.zeros((len(order), 2)), None
    for place, view in enumerate(order.tolist()):
        frame = small.blurred[view]
        # Gradients have no step at the frame's edge, which would match itself.
        slopes = [np.diff(frame, axis=axis, prepend=frame.take([0], axis)) for axis in (0, 1)]
        spectra = scipy.fft.rfft2(np.stack(slopes), shape)
        if before is not None:
            overlaps = scipy.fft.fftshift(scipy.fft.irfft2((spectra * before.conj()).sum(0), shape))
            steps[place] = _peak(overlaps) - small.values.shape[1:]
        before = spectra
    shifts, found = np.zeros((scan.geometry.frame_count, 2)), steps.cumsum(0)
    shifts[np.array(small.views)[order]] = small.binning * (found - found.mean(0))
    return shifts


def _peak(values: Doubles) -> Doubles:
    """Return the (row, column) of the largest value, from a parabola along each axis."""
    row, column = np.unravel_index(values.argmax(), values.shape)
    places = []
    for line, at in ((values[:, column], row), (values[row], column)):
        left, here, right = line.take([at - 1, at, at + 1], mode="wrap")
        places.append(at + (left - right) / (2 * min(left - 2 * here + right, -1e-30)))
    return np.array(places)
