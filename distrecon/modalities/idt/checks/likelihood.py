"""How likely some frames are under a table of LEDs, whatever the sample is.

At one lateral frequency, the frames' coefficients are B·x plus noise, for the Born model's matrix B
and the sample's coefficients x. If x is Gaussian, they have the covariance a·BBᴴ + b·I.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.numerics.arrays import Floats

Doubles = NDArray[np.float64]

_FREQUENCIES = 64
_LOWEST = 3  # cycles across the crop; slower ones are mostly the background
_RATIOS = np.r_[0, np.geomspace(0.01, 1e4, 19)]  # a / b
_DEEPER = 1.25  # than the slices, for a sample that they do not quite hold


@dataclass(frozen=True)
class Spectra:
    """A few of the frames' Fourier coefficients."""

    geometry: IdtGeometry
    na: Doubles
    """The frequencies times the wavelength, as (frequency, row or column)."""
    values: NDArray[np.complex128]
    """The coefficients, as (frequency, frame)."""

    @staticmethod
    def of(frames: Floats, geometry: IdtGeometry) -> "Spectra":
        """Take the same pseudo-random frequencies from each frame, most of them low."""
        sides, generator = np.array(frames.shape[1:]), np.random.default_rng(0)
        na_per_cycle = geometry.wavelength_um / geometry.pixel_um
        highest = min(0.5, 1.5 * geometry.objective_na / na_per_cycle)
        radii = np.geomspace(min(_LOWEST / sides.min(), highest), highest, _FREQUENCIES)
        turns = generator.uniform(0, math.pi, _FREQUENCIES)
        cycles = radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1) * sides
        rows, columns = np.unique(cycles.round().astype(int), axis=0).T
        window = np.outer(*(np.sqrt(np.hanning(side + 2)[1:-1]) for side in sides)).astype("f")
        even = (window * (frame - frame.mean()) for frame in frames)
        values = np.array([scipy.fft.rfft2(each)[rows, columns] for each in even], complex).T
        na = np.stack([rows, columns], 1) / sides * na_per_cycle
        return Spectra(geometry, na, values / math.sqrt(np.square(window).sum()))

    def evidence(self, leds: Doubles) -> float:
        """Return the log-likelihood per coefficient that the model gains over white noise."""
        g, covariance = self.geometry, np.zeros((len(self.na), len(leds), len(leds)))
        depth = _DEEPER * (max(abs(g.z_um.start), abs(g.z_um.stop)) + g.z_um.step / 2)
        for sign in (1, -1):
            squares = np.square(leds + sign * self.na[:, None]).sum(2)
            axial = np.sqrt((g.medium_index**2 - squares).clip(0))
            axial -= np.sqrt(g.medium_index**2 - np.square(leds).sum(1))
            passes = squares <= g.objective_na**2
            # The sample may lie anywhere within that depth, on either side of the focus.
            apart = 2 * depth / g.wavelength_um * (axial[:, None] - axial[..., None])
            covariance += np.sinc(apart) * passes[:, None] * passes[..., None]
        gains, vectors = np.linalg.eigh(covariance)
        powers = np.square(abs(self.values[:, None] @ vectors)) + 1e-30
        variances = 1 + _RATIOS[:, None] * gains.clip(0)[:, None]
        costs = np.log((powers / variances).mean(2)) + np.log(variances).mean(2)
        return float((costs[:, 0] - costs.min(1)).mean())
