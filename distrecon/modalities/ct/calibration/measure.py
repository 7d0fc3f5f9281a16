"""Choose the calibration that suits a scan."""

from distrecon.feedback import Notes, Progress
from distrecon.modalities.ct.calibration.alignment import align
from distrecon.modalities.ct.calibration.orbit import fit_orbit
from distrecon.modalities.ct.calibration.parallel import fit_parallel
from distrecon.modalities.ct.calibration.records import Calibrated, Calibrating, Measurable


def calibrate(
    scan: Measurable, wanted: Calibrating, notes: Notes, progress: Progress
) -> Calibrated:
    """Return the geometry with its centre, and what makes the frames fit it."""
    if wanted.aligns and scan.can_be_matched:
        return align(scan, wanted, notes, progress)
    if wanted.aligns:
        notes.add("The frames were not aligned, because they show too little.")
    if scan.geometry.crosses_slices and scan.can_be_matched:
        progress("Measuring the geometry", 0, None)
        return fit_orbit(scan, wanted, notes)
    return fit_parallel(scan, wanted, notes, progress)
