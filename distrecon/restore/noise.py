"""Estimate white noise and outliers from an image alone.

Chen, Zhu and Heng, "An Efficient Statistical Method for Image Noise Level Estimation". Patches of
an image fill few dimensions, and noise fills all. So the smaller eigenvalues of the patches'
covariance cluster evenly around the noise's variance.
"""

import math

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from distrecon.numerics.arrays import Floats

_SIDE = 8
_MOST_PATCHES = 60_000
_PATCHES_PER_PIXEL = 20  # of a patch; with fewer, the eigenvalues scatter too widely
_LEAST_CLUSTERED_SIDE = 4  # the image fills most dimensions of smaller patches
_NORMAL_MEDIAN = 0.6745  # of the size of a standard normal number
_SAMPLE_SIDE, _NEIGHBOURHOOD, _FAR = 512, 5, 0.25


def estimate_noise(stack: Floats) -> float | None:
    """Return the noise's standard deviation in (z, y, x), or None if there is too little to go by.

    Patches that are flat, or hold a pixel that is not finite, are passed over: padding and
    saturated parts show no noise.
    """
    for side in range(_SIDE, 1, -1):
        shape = min(side, stack.shape[1]), min(side, stack.shape[2])
        windows = sliding_window_view(stack, shape, axis=(1, 2))
        count = math.prod(windows.shape[:3])
        chosen = np.random.default_rng(0).choice(count, min(count, _MOST_PATCHES), replace=False)
        patches = windows[np.unravel_index(chosen, windows.shape[:3])].reshape(len(chosen), -1)
        patches = patches[np.isfinite(patches).all(1)].astype(np.float64)
        if len(patches) >= _PATCHES_PER_PIXEL * math.prod(shape) > _PATCHES_PER_PIXEL:
            patches = patches[np.ptp(patches, axis=1) > 0]
            if len(patches) <= math.prod(shape):
                return 0.0
            variances, directions = np.linalg.eigh(np.cov(patches.T))
            if side < _LEAST_CLUSTERED_SIDE:
                finest = patches @ directions[:, 0]
                return float(np.median(np.abs(finest - np.median(finest)))) / _NORMAL_MEDIAN
            variances = variances.clip(min=0)
            while variances.mean() > np.median(variances):
                variances = variances[:-1]
            return math.sqrt(variances.mean())
    return None


def share_of_outliers(stack: Floats, contrast: float) -> float:
    """Return the share of pixels far from their neighbours' median, in the middle of (z, y, x)."""
    rows, columns = (
        slice(max(side - _SAMPLE_SIDE, 0) // 2, (side + _SAMPLE_SIDE) // 2)
        for side in stack.shape[1:]
    )
    sample = stack[len(stack) // 2, rows, columns]
    gaps = np.abs(sample - scipy.ndimage.median_filter(sample, _NEIGHBOURHOOD))
    return float(np.mean(gaps > _FAR * contrast))
