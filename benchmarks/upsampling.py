"""Fourier ptychography: a simulated star's resolution, and the two measured blood smears."""

from collections.abc import Iterator

import numpy as np

import distrecon
from benchmarks.harness import Figure
from benchmarks.pictures import DATA, absent
from tests import thin_target
from tests.measured import blood_smear, pupils_of_the_smear

SPOKES = 48


def run() -> Iterator[Figure]:
    """Yield the figures."""
    star, leds = thin_target.star(96, SPOKES), thin_target.board(0.26)
    na = np.hypot(*leds.T)
    exposures = np.select([na > 0.2, na > thin_target.NA], [100, 10], 1)
    scan = thin_target.scan(star, leds, exposures=exposures, dark_level=100, stray=2e-4)
    found = thin_target.log_transmission(distrecon.reconstruct(scan, upsample=4).volume)
    limit = thin_target.WAVELENGTH_UM / (thin_target.NA + na.max())
    yield Figure("The limit of the light", limit, "µm")
    period = thin_target.finest_period_um(found, star, SPOKES)
    yield Figure("The star's finest period", period, "µm", at_most=1.2 * limit)
    for name in () if absent("fpm-bloodsmear") else ("bloodsmear", "blood_aberration"):
        run = distrecon.reconstruct(blood_smear(DATA / "fpm-bloodsmear", name), upsample=3).summary
        yield Figure(f"{name}: {run['frames_used']} frames", run["seconds"], "s")
        if name == "blood_aberration":
            theirs, ours = pupils_of_the_smear(DATA / "fpm-bloodsmear", run["calibration"])
            yield Figure("  the authors' aberration, rms", theirs.std(), "rad")
            yield Figure("  its difference from ours, rms", (theirs - ours).std(), "rad")
