"""From a camera's counts to the contrast I/B − 1 that the Born model predicts."""

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.common.importing.zingers import find_zingers, least_height
from distrecon.numerics.arrays import Floats

_DIMMEST_BACKGROUND = 0.02  # of its mean; dividing by less would only amplify noise
_BRIGHTEST, _LEAST_ZINGER = 100.0, 0.1  # of the illumination
_HOT, _LEAST_HOT = 10.0, 0.02  # times the pixels around it, and of the illumination
_NEIGHBOURS = np.arange(9).reshape(3, 3) != 4
_SAMPLED_ROWS = 128

Intensity = NDArray[np.float64]
"""A frame above the dark level, with NaN at bad pixels."""


def above_dark(raw: Floats, dark: Floats | float, saturation: float, level: float) -> Intensity:
    """Return a raw frame minus the dark frame, with NaN at saturated and impossible pixels.

    `level` is the illumination's brightness.
    """
    frame = np.subtract(raw, dark, dtype=np.float64)
    if not (raw.max() < saturation and max(frame.max(), -frame.min()) < _BRIGHTEST * level):
        frame[(raw >= saturation) | ~(abs(frame) < _BRIGHTEST * level)] = np.nan
    return frame


def mask_zingers(frame: Intensity, level: float) -> int:
    """Set a bright frame's zingers and hot pixels to NaN, and return their number."""
    plane = frame.astype(np.float32)
    found = find_zingers(plane, max(least_height([plane]), _LEAST_ZINGER * level), radius=1)
    frame[found] = np.nan
    return len(found[0])


def mask_hot_pixels(frame: Intensity, level: float) -> int:
    """Do the same for a dark-field frame, given the bright frames' level.

    Small particles sparkle in it, but their light also falls on the neighbouring pixels.
    """
    plane = np.nan_to_num(frame)
    usual, high = np.quantile(plane[:: len(plane) // _SAMPLED_ROWS + 1], [0.5, 0.99])
    height = max(high - usual, _LEAST_HOT * level)
    if plane.max() - usual <= height:
        return 0
    around = scipy.ndimage.maximum_filter(plane, footprint=_NEIGHBOURS, mode="mirror")
    frame[is_hot := plane - usual > height + _HOT * np.maximum(around - usual, 0)] = np.nan
    return int(is_hot.sum())


def positive(frame: Intensity) -> Intensity:
    """Return the frame with NaN where it got no light: in a bright frame, such pixels are dead."""
    return _only(frame, frame > 0)


def box_background(frame: Intensity) -> Intensity:
    """Return the mean of the good pixels in a box of half the frame's height and width."""
    size = [max(side // 2, 1) for side in frame.shape]
    good = ~np.isnan(frame)
    if good.all():
        return scipy.ndimage.uniform_filter(frame, size)  # type: ignore[no-any-return]
    total = scipy.ndimage.uniform_filter(np.where(good, frame, 0), size)
    share = scipy.ndimage.uniform_filter(good.astype(np.float64), size)
    return np.divide(total, share, out=np.full_like(frame, np.nan), where=good)  # type: ignore[no-any-return]


def scaled_background(frame: Intensity, measured: Intensity) -> Intensity:
    """Return a measured background at the frame's brightness.

    LEDs differ and drift, and one background may serve them all. The factor loses only the mean
    of each slice, which frames do not determine anyway.
    """
    lit = measured > _DIMMEST_BACKGROUND * values_at(measured, measured > 0).mean()
    background, both = _only(measured, lit), lit & ~np.isnan(frame)
    if not both.any():
        return background * np.nan
    return background * float(values_at(frame, both).sum() / values_at(background, both).sum())


def values_at(frame: Intensity, chosen: NDArray[np.bool_]) -> Intensity:
    """Return the chosen pixels in a row. Usually all are chosen, and then nothing is copied."""
    return frame.ravel() if chosen.all() else frame[chosen]


def _only(frame: Intensity, kept: NDArray[np.bool_]) -> Intensity:
    return frame if kept.all() else np.where(kept, frame, np.nan)


def contrast(frame: Intensity, background: Intensity | float) -> Floats:
    """Return I/B − 1. The ratio is rounded first, so that a blank frame gives exactly zero."""
    return (frame / background).astype(np.float32) - np.float32(1)
