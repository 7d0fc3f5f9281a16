"""A few numbers for each frame, from which the import makes its decisions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats

_LIGHT_QUANTILE = 0.75  # a sample mostly darkens, so the brighter pixels show the illumination
_BORDER = 0.1  # of the frame's side
_STRETCHES = 3  # along each edge
_SAMPLES = 2**16
NOISE_QUANTILE, NORMAL_QUANTILE = 0.25, 0.3186  # of |noise|; low, to pass over edges
MOST_BAD = 1 / 3

# The largest values of 8- to 16-bit cameras, also when shifted to the top of 16 bits.
_FULL_SCALES = {(2**bits - 1) << shift for bits in (8, 10, 12, 14, 16) for shift in (0, 16 - bits)}


@dataclass(frozen=True)
class FrameStatistics:
    """The statistics of one frame, after the dark frame is subtracted."""

    level: float
    """The illumination's brightness in the camera's units, or NaN if no pixel is finite."""
    border: NDArray[np.float64]
    """The brightness on each stretch of the frame's border, where a shadow from outside enters."""
    noise: float
    invalid: float
    """The share of the pixels that are zero, negative or not finite."""
    peak: float
    """The largest raw value."""
    at_peak: float
    """The share of the pixels whose raw value is `peak`."""
    heaped: bool
    """Whether pixels pile up at `peak`, as they do at a camera's limit."""

    def is_spoilt(self, saturation: float) -> bool:
        """Return whether too many of the pixels are invalid or saturated."""
        return self.invalid + self.at_peak * (self.peak >= saturation) > MOST_BAD


def measure_frame(raw: Floats, dark: Floats | float = 0.0) -> FrameStatistics:
    """Return the statistics of one raw frame (row, column)."""
    frame = raw - dark
    frame[np.isinf(frame)] = np.nan
    rows, columns = (max(1, round(_BORDER * side)) for side in frame.shape)
    edges = (frame[:rows].T, frame[-rows:].T, frame[:, :columns], frame[:, -columns:])
    stretches = [part for edge in edges for part in np.array_split(edge, _STRETCHES)]
    peak = float(raw.max(where=np.isfinite(raw), initial=-np.inf))
    runner_up = raw.max(where=raw < peak, initial=-np.inf)
    at_peak = np.count_nonzero(raw == peak)
    # Noise thins out toward the top, so a heap there, with other values just below, is clipping.
    heaped = at_peak > 8 + 4 * np.count_nonzero(raw == runner_up) and runner_up > 0.99 * peak
    return FrameStatistics(
        level=_quantile(frame, _LIGHT_QUANTILE),
        border=np.array([_quantile(stretch, _LIGHT_QUANTILE) for stretch in stretches]),
        noise=white_noise(frame),
        invalid=1 - np.count_nonzero(frame > 0) / frame.size,
        peak=peak,
        at_peak=float(at_peak / raw.size),
        heaped=bool(heaped and at_peak < MOST_BAD * raw.size),
    )


def white_noise(frame: Floats) -> float:
    """Estimate the standard deviation of the noise in a pixel."""
    # A second difference leaves white noise, times √6, and little else.
    with np.errstate(over="ignore", invalid="ignore"):  # beside a huge pixel
        rough, gain = np.diff(frame, 2, axis=1), math.sqrt(6)
        if len(frame) > 2:
            rough, gain = np.diff(rough, 2, axis=0), 6
    noise = _quantile(abs(rough), NOISE_QUANTILE) / (gain * NORMAL_QUANTILE)
    return float(np.nan_to_num(noise))


def deviation(noise: Floats) -> float:
    """Return the standard deviation of noise around zero, without its outliers and NaNs."""
    sizes = abs(noise[np.isfinite(noise)])
    return float(np.quantile(sizes, NOISE_QUANTILE)) / NORMAL_QUANTILE if len(sizes) else 0.0


def _quantile(values: Floats, share: float) -> float:
    is_finite = np.isfinite(values)
    finite = values.ravel() if is_finite.all() else values[is_finite]
    sample = finite[:: len(finite) // _SAMPLES | 1]
    return float(np.quantile(sample, share)) if len(sample) else np.nan


def saturation_level(statistics: Sequence[FrameStatistics], heaps: bool = True) -> float:
    """Return the raw value at which the camera clipped, or infinity if it never did.

    The largest value counts if it is a camera's full scale or, with `heaps`, if pixels pile up
    there.
    """
    peak = max(each.peak for each in statistics)
    heaped = heaps and any(s.heaped and s.peak == peak for s in statistics)
    return peak if heaped or peak in _FULL_SCALES else np.inf
