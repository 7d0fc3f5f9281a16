"""The filter 1 / (1 + (2π·length·|f|)²) on a picture that is mirrored at its edges."""

import functools

import numpy as np
import scipy.fft

from distrecon.numerics.arrays import Floats


def smoothed(picture: Floats, length: float) -> Floats:
    """Return the filtered picture. The kernel falls by a factor of e over `length` pixels."""
    spectrum = scipy.fft.dctn(picture) * _response(length, picture.shape)
    return np.asarray(scipy.fft.idctn(spectrum, overwrite_x=True))


def unsmoothed(picture: Floats, length: float) -> Floats:
    """Return the picture that `smoothed` would turn into this one."""
    spectrum = scipy.fft.dctn(picture) / _response(length, picture.shape)
    return np.asarray(scipy.fft.idctn(spectrum, overwrite_x=True))


@functools.lru_cache(maxsize=2)
def noise_gain(length: float, shape: tuple[int, int]) -> float:
    """Return what the filter multiplies the standard deviation of white noise by."""
    return float(np.sqrt(np.square(_response(length, shape)).mean()))


@functools.lru_cache(maxsize=2)
def _response(length: float, shape: tuple[int, int]) -> Floats:
    down, across = (np.square(np.pi * length * np.arange(size) / size) for size in shape)
    return np.asarray(1 / (1 + down[:, None] + across), np.float32)
