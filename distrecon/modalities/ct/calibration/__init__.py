from distrecon.modalities.ct.calibration.records import *
def calibrate(scan, c, notes, progress):
    g=scan.geometry
    return Calibrated(g if g.centre is not None else g.with_centre((scan.views.frames.shape[2]-1)/2), c.tilt_deg or 0.0)
