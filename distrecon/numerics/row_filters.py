"""Convolutions along the detector's rows."""

import numpy as np
import scipy.fft
import scipy.ndimage
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays, devices, threads
from distrecon.numerics.arrays import Floats

_FURTHEST_DEG = 60
_NEAR_VIEWS = 48  # so many are searched, and as many of the others


def fft_length(least: float) -> int:
    """Return an even length of at least `least`, for which the real FFT is fast."""
    return 2 * int(scipy.fft.next_fast_len(int(np.ceil(least / 2)), real=True))


def ramp(length: int) -> NDArray[np.float64]:
    """Return |f| in cycles per pixel, at the real FFT's frequencies.

    It is the transform of the band-limited kernel, which keeps the mean right: Kak and Slaney,
    "Principles of Computerized Tomographic Imaging", 3.3.3.
    """
    distance = np.minimum(np.arange(length), length - np.arange(length))
    kernel = -(distance % 2) / (np.pi * np.maximum(distance, 1)) ** 2
    kernel[0] = 1 / 4
    return np.fft.rfft(kernel).real


def filtered(frames: Tensor, response: NDArray[np.float64]) -> Tensor:
    """Return the frames with each row filtered. Zeros pad them to the filter's length."""
    length, columns = 2 * (len(response) - 1), frames.shape[-1]
    gains = response.astype(np.float32)
    if not frames.is_cpu:
        spectra = torch.fft.rfft(frames, length).mul_(devices.constant(gains, frames.device))
        return torch.fft.irfft(spectra, length)[..., :columns]  # type: ignore[no-any-return]
    source, result = frames.numpy(), arrays.empty(frames.shape)

    def convolve(start: int, stop: int) -> None:
        spectra = scipy.fft.rfft(source[start:stop], length)
        spectra *= gains
        result.numpy()[start:stop] = scipy.fft.irfft(spectra, length)[..., :columns]

    threads.for_ranges(convolve, len(frames))
    return result


def without_gaps(frames: Tensor) -> Tensor:
    """Return the frames after `bridge_gaps`. Only those with a gap are copied, through the CPU."""
    if not frames.sum().isnan():
        return frames
    bridge_gaps(copy := frames.cpu().numpy().copy())
    return torch.from_numpy(copy).to(frames.device)


def bridged_across_views(frames: Tensor, angles_deg: NDArray[np.float64], least: int) -> Tensor:
    """Return the frames with each gap of `least` columns filled from the nearest views that see it.

    A straight line along the row would be far off there.
    """
    if not frames.sum().isnan():
        return frames
    values = frames.cpu().numpy().copy()
    is_bad = np.isnan(values)
    is_wide = scipy.ndimage.maximum_filter1d(scipy.ndimage.minimum_filter1d(is_bad, least), least)
    for view in np.flatnonzero(is_wide.any((1, 2))):
        rows, columns = np.nonzero(is_wide[view])
        ahead = (angles_deg - angles_deg[view]) % 360
        nearest = np.minimum(ahead, 360 - ahead).argsort(kind="stable")
        some = np.union1d(nearest[:_NEAR_VIEWS], nearest[:: -(-len(nearest) // _NEAR_VIEWS)])
        is_known, total, weights = ~is_bad[some[:, None], rows, columns], 0.0, 0.0
        for sign in (1, -1):
            turns = np.where(is_known, (sign * ahead[some] % 360)[:, None], 360)
            weight = (turns.min(0) < _FURTHEST_DEG) / (turns.min(0) + 1e-3)
            total += weight * np.nan_to_num(values[some[turns.argmin(0)], rows, columns])
            weights += weight
        with np.errstate(invalid="ignore"):
            values[view, rows, columns] = total / weights
    return torch.from_numpy(values).to(frames.device)


def bridge_gaps(frames: Floats) -> None:
    """Replace each NaN by a straight line along its row, in place.

    A row of NaNs gets the mean of the rows beside it, or else zeros.
    """
    blank = set()
    for index in map(tuple, np.argwhere(np.isnan(frames.sum(-1))).tolist()):
        bad = np.isnan(row := frames[index])
        if len(known := np.flatnonzero(~bad)):
            row[bad] = np.interp(np.flatnonzero(bad), known, row[known])
        else:
            blank.add(index)
    for *frame, number in blank:
        beside = [(*frame, n) for n in (number - 1, number + 1) if 0 <= n < frames.shape[-2]]
        rows = [frames[index] for index in beside if index not in blank]
        frames[(*frame, number)] = np.mean(rows, axis=0) if rows else 0
