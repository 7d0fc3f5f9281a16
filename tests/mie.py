"""The exact field of a sphere under a tilted plane wave, as an objective images it.

Bohren and Huffman, "Absorption and Scattering of Light by Small Particles", chapter 4.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import spherical_jn, spherical_yn

OPTICS = {"wavelength_um": 0.532, "pixel_um": 0.125, "medium_index": 1.333, "objective_na": 1.2}
_WIDER = 3  # the grid over the frame, so that the sphere's periodic images are far away


def amplitudes(size, relative_index, cosines):
    """Return S1 and S2 at these cosines of the scattering angle, for the size parameter k·r."""
    n, m = np.arange(1, round(size + 4 * size ** (1 / 3) + 3)), relative_index

    def riccati(bessel, x):
        return x * bessel(n, x), bessel(n, x) + x * bessel(n, x, derivative=True)

    (psi, d_psi), (inner, d_inner) = riccati(spherical_jn, size), riccati(spherical_jn, m * size)
    xi, d_xi = np.array([psi, d_psi]) + 1j * np.array(riccati(spherical_yn, size))
    a = (m * inner * d_psi - psi * d_inner) / (m * inner * d_xi - xi * d_inner)
    b = (inner * d_psi - m * psi * d_inner) / (inner * d_xi - m * xi * d_inner)
    s1, s2, before, pi = 0, 0, 0, np.ones_like(cosines)
    for order, a_n, b_n in zip(n, a, b, strict=True):
        tau = order * cosines * pi - (order + 1) * before
        weight = (2 * order + 1) / (order * (order + 1))
        s1, s2 = s1 + weight * (a_n * pi + b_n * tau), s2 + weight * (a_n * tau + b_n * pi)
        before, pi = pi, ((2 * order + 1) * cosines * pi - (order + 1) * before) / order
    return s1, s2


def ring(count, na):
    """Return one direction along the axis, and the others on a circle."""
    azimuths = np.linspace(0, math.tau, count - 1, endpoint=False)
    return np.vstack([[0, 0], na * np.stack([np.sin(azimuths), np.cos(azimuths)], 1)])


class Sphere(NamedTuple):
    radius_um: float
    delta_n: float
    centre_um: tuple[float, float, float]
    """(z, y, x), from the focal plane and the first pixel."""

    def scan(self, side, illumination, **optics):
        """Return the keys of a scan, whose fields are divided by the illumination."""
        optics = OPTICS | optics
        frames = np.array([self._field(side, tilt, **optics) for tilt in illumination])
        return {"modality": "odt", "frames": frames, "illumination": illumination, **optics}

    def _field(self, side, tilt, wavelength_um, pixel_um, medium_index, objective_na):
        """Sum the plane waves that pass the pupil, in the polarisation of the illumination."""
        k0, n = math.tau / wavelength_um, medium_index
        offsets = np.fft.fftfreq(_WIDER * side, pixel_um) * wavelength_um
        rows, columns = np.meshgrid(offsets + tilt[0], offsets + tilt[1], indexing="ij")
        passed = rows**2 + columns**2 <= objective_na**2
        lateral = np.stack([rows[passed], columns[passed]])
        scattered = np.vstack([np.sqrt(n**2 - (lateral**2).sum(0)), lateral])
        incident = np.array([math.sqrt(n**2 - tilt @ tilt), *tilt])
        cosines = incident @ scattered / n**2
        s1, s2 = amplitudes(k0 * n * self.radius_um, 1 + self.delta_n / n, cosines)
        shift = np.exp(-1j * k0 * (self.centre_um @ (scattered - incident[:, None])))
        spectrum = np.zeros(passed.shape, complex)
        spectrum[passed] = -math.pi * (s1 + s2 * cosines) * shift / (k0**2 * n * scattered[0])
        return 1 + np.fft.ifft2(spectrum)[:side, :side] / pixel_um**2

    def depths_um(self, volume):
        """Return how far below the sphere's surface each voxel of a volume lies."""
        spans = zip(volume.origin_um, volume.voxel_um, volume.values.shape[1:], strict=True)
        z, y, x = np.meshgrid(*(a + step * np.arange(n) for a, step, n in spans), indexing="ij")
        return self.radius_um - np.linalg.norm(np.stack([z, y, x], -1) - self.centre_um, axis=-1)

    def contrast_in(self, volume):
        """Return the mean delta_n within 0.8 of the radius, over the true one."""
        inside = self.depths_um(volume) > 0.2 * self.radius_um
        return float(volume["delta_n"][inside].mean() / self.delta_n)

    def truth_on(self, volume):
        """Return delta_n on a volume's grid, with a surface that is one voxel soft."""
        return self.delta_n * (0.5 + self.depths_um(volume) / min(volume.voxel_um)).clip(0, 1)

    def error_of(self, volume):
        """Return the norm of the error in delta_n, over that of the truth."""
        truth = self.truth_on(volume)
        return float(np.linalg.norm(volume["delta_n"] - truth) / np.linalg.norm(truth))
