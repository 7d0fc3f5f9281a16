"""How likely some frames are under a table of LEDs, whatever the sample is.

At one lateral frequency, the frames' coefficients are B·x plus noise, for the Born model's matrix B
and the sample's coefficients x. If x is Gaussian, they have the covariance a·BBᴴ + b·I.
"""

import numpy as np

from distrecon.modalities.common.pupil import Doubles
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.spectra import LOWEST_CYCLES, Spectra
from distrecon.numerics.arrays import Floats

_FREQUENCIES = 64
_RATIOS = np.r_[0, np.geomspace(0.01, 1e4, 19)]  # a / b
_DEEPER = 1.25  # than the slices, for a sample that they do not quite hold


def low_spectra(frames: Floats, geometry: IdtGeometry) -> Spectra:
    """Take the same few frequencies from each frame, most of them low."""
    highest = min(0.5, 1.5 * geometry.objective_na * geometry.pixel_um / geometry.wavelength_um)
    lowest = min(LOWEST_CYCLES / min(frames.shape[1:]), highest)
    radii = np.geomspace(lowest, highest, _FREQUENCIES)
    return Spectra.of(frames, frames.shape[1:], radii, geometry)


def evidence(spectra: Spectra, geometry: IdtGeometry, leds: Doubles) -> float:
    """Return the log-likelihood per coefficient that the model gains over white noise."""
    g, covariance = geometry, np.zeros((len(spectra.na), len(leds), len(leds)))
    depth = _DEEPER * (max(abs(g.z_um.start), abs(g.z_um.stop)) + g.z_um.step / 2)
    for sign in (1, -1):
        squares = np.square(leds + sign * spectra.na[:, None]).sum(2)
        axial = np.sqrt((g.medium_index**2 - squares).clip(0))
        axial -= np.sqrt(g.medium_index**2 - np.square(leds).sum(1))
        passes = squares <= g.objective_na**2
        # The sample may lie anywhere within that depth, on either side of the focus.
        apart = 2 * depth / g.wavelength_um * (axial[:, None] - axial[..., None])
        covariance += np.sinc(apart) * passes[:, None] * passes[..., None]
    gains, vectors = np.linalg.eigh(covariance)
    powers = np.square(abs(spectra.values[:, None] @ vectors)) + 1e-30
    variances = 1 + _RATIOS[:, None] * gains.clip(0)[:, None]
    costs = np.log((powers / variances).mean(2)) + np.log(variances).mean(2)
    return float((costs[:, 0] - costs.min(1)).mean())
