"""A few numbers for each frame, from which the import makes its decisions."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distrecon.cpu.arrays import Floats

_TILES = 4  # along each side
_LEAST_TILE_SIDE = 8
_LIGHT_QUANTILE = 0.75  # a sample mostly darkens, so the brighter pixels show the illumination
_SAMPLES = 2**16
_NOISE_QUANTILE, _NOISE_QUANTILE_OF_NORMAL = 0.25, 0.3186  # of |noise|; low, to pass over edges

# The largest values of 8- to 16-bit cameras, also when shifted to the top of 16 bits.
_FULL_SCALES = {(2**bits - 1) << shift for bits in (8, 10, 12, 14, 16) for shift in (0, 16 - bits)}


@dataclass(frozen=True)
class Survey:
    """One frame, after the dark frame is taken off."""

    tiles: NDArray[np.float64]
    """The illumination's brightness on a coarse grid; NaN where no pixel is finite."""
    noise: float
    peak: float
    """The largest raw value."""
    at_peak: float
    """The share of the pixels that have it."""
    invalid: float
    """The share of the pixels that are zero, negative or not finite."""

    @property
    def level(self) -> float:
        known = self.tiles[~np.isnan(self.tiles)]
        return float(np.median(known)) if len(known) else 0.0

    def mostly_bad(self, saturation: float) -> bool:
        """Return whether over half of the pixels are invalid or saturated."""
        return self.invalid + self.at_peak * (self.peak >= saturation) > 0.5


def survey(raw: Floats, dark: Floats | float = 0.0) -> Survey:
    """Measure one frame."""
    peak = float(raw.max(where=np.isfinite(raw), initial=-np.inf))
    frame = raw - dark
    frame[np.isinf(frame)] = np.nan
    rows, columns = (min(_TILES, max(1, side // _LEAST_TILE_SIDE)) for side in frame.shape)
    tiles = [
        [_quantile(tile, _LIGHT_QUANTILE) for tile in np.array_split(band, columns, axis=1)]
        for band in np.array_split(frame, rows)
    ]
    # Second differences along both axes leave white noise, times 6, and little else.
    rough = abs(np.diff(np.diff(frame, 2, axis=0), 2, axis=1))
    noise = _quantile(rough, _NOISE_QUANTILE) / (6 * _NOISE_QUANTILE_OF_NORMAL)
    at_peak, invalid = float(np.mean(raw == peak)), 1 - float(np.mean(frame > 0))
    return Survey(np.array(tiles), float(np.nan_to_num(noise)), peak, at_peak, invalid)


def _quantile(values: Floats, share: float) -> float:
    finite = values[np.isfinite(values)]
    sample = finite[:: len(finite) // _SAMPLES | 1]
    return float(np.quantile(sample, share)) if len(sample) else np.nan


def saturation_level(peaks: Iterable[float]) -> float:
    """Return the value at which the camera clipped, or infinity if it never did."""
    peak = max(peaks)
    return peak if peak in _FULL_SCALES else np.inf
