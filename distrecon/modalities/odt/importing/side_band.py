"""Find the side band of off-axis holograms, and cut it out.

Frequencies are in cycles a pixel, along the rows and along the columns. A hologram's spectrum has
the side band twice, at opposite frequencies. One holds the field, and the other its conjugate.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.modalities.common.optics import fast_length
from distrecon.modalities.odt.importing.fields import ComplexField
from distrecon.numerics.arrays import Floats

Frequency = NDArray[np.float64]

_LEAST_FRINGES = 6  # across a frame; the beam's own profile has fewer
_MARGIN = 64  # pixels, so that opposite edges do not meet
_LEAST_VISIBILITY = 0.02
_PROMINENCE = 10.0  # over the spectrum's median at the same distance from its middle
_QUIET_SHARE = 0.25  # of the spectrum; no band covers as much


class SideBand(NamedTuple):
    """The disc of frequencies that has passed the objective, and the direct light within it."""

    peak: Frequency
    centre: Frequency
    radius: float

    def fields(self, holograms: Sequence[Floats]) -> list[ComplexField]:
        """Return the field in this band of each hologram, relative to that hologram's mean.

        A frame's edges dim the band, and spread the opposite one into it. Perfect fringes show by
        how much, and each pixel is solved for the field without that.
        """
        rows, columns = np.indices(holograms[0].shape)
        angles = math.tau * (self.peak[0] * rows + self.peak[1] * columns)
        cos, sin = self._cut_out(np.cos(angles)), self._cut_out(np.sin(angles))
        determinant = 2 * (cos.conj() * sin).imag
        bands = (self._cut_out((h - h.mean()) / (abs(h).mean() or 1)) for h in holograms)
        return [((b.conj() * sin).imag + 1j * (b.conj() * cos).imag) / determinant for b in bands]

    def _cut_out(self, picture: NDArray[np.floating]) -> ComplexField:
        rows, columns = picture.shape
        square = np.zeros((fast_length(max(rows, columns) + _MARGIN),) * 2, np.float32)
        square[:rows, :columns] = picture
        hologram = qpretrieve().OffAxisHologram(
            square, subtract_mean=False, padding=0, copy=False, dtype_conversion=np.float32
        )
        band = hologram.run_pipeline(
            filter_name="disk",
            filter_size=self.radius,
            filter_size_interpretation="frequency",
            sideband_freq=tuple(self.centre),
        )
        return np.array(band[0, :rows, :columns], np.complex64)


def qpretrieve() -> Any:
    """Return the library that demodulates holograms, or say how to install it."""
    try:
        with warnings.catch_warnings(action="ignore"):  # of FFT libraries that it can do without
            import qpretrieve
    except ImportError:
        raise InputError(
            "Holograms need qpretrieve. Install it with: pip install 'distrecon[holograms]'"
        ) from None
    return qpretrieve


def fringe_frequency(hologram: Floats) -> Frequency | None:
    """Return the frequency of the strongest fringes, up to its sign, or None if there are none."""
    sizes = _spectrum(hologram)
    rows, columns = np.meshgrid(*map(np.fft.fftfreq, hologram.shape), indexing="ij")
    radii, step = np.hypot(rows, columns), 1 / min(hologram.shape)
    peak = np.unravel_index((sizes * (radii >= _LEAST_FRINGES * step)).argmax(), sizes.shape)
    around = np.median(sizes[abs(radii - radii[peak]) <= step])
    is_visible = 2 * sizes[peak] > _LEAST_VISIBILITY * sizes[0, 0]
    if not (radii[peak] and is_visible and sizes[peak] > _PROMINENCE * around):
        return None
    return np.array([rows[peak], columns[peak]])


def relative_noise(hologram: Floats) -> float:
    """Return the standard deviation of a pixel's noise over the mean, from between the bands."""
    # Noise gives each frequency an exponentially distributed power.
    power = np.quantile(_spectrum(hologram) ** 2, _QUIET_SHARE) / -math.log1p(-_QUIET_SHARE)
    return math.sqrt(power) / float(abs(hologram).mean() or 1)


def _spectrum(hologram: Floats) -> NDArray[np.float64]:
    """Return the magnitude of the spectrum, through a window that keeps the noise's level."""
    window = np.outer(*(np.hanning(side + 1)[:-1] for side in hologram.shape))
    return np.asarray(abs(scipy.fft.fft2(hologram * window)) / np.linalg.norm(window))
