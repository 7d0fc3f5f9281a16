"""A sample of the frames' Fourier coefficients, on which the LEDs and the pupil are tested."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.modalities.common.consistency.protocols import FramesInUse
from distrecon.modalities.common.pupil import Doubles
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Window

LOWEST_CYCLES = 3  # across the window; slower changes are mostly the background


class Spectra(NamedTuple):
    """The same few Fourier coefficients of each frame."""

    na: Doubles
    """The frequencies times the wavelength, as (frequency, row or column)."""
    values: NDArray[np.complex128]
    """The coefficients, as (frequency, frame)."""

    @staticmethod
    def of(
        frames: Iterable[Floats], shape: Sequence[int], radii: Doubles, geometry: IdtGeometry
    ) -> "Spectra":
        """Take frequencies of about these radii, in cycles a pixel, in pseudo-random directions."""
        sides = np.array(shape)
        turns = np.random.default_rng(0).uniform(0, math.pi, len(radii))
        cycles = radii[:, None] * np.stack([np.cos(turns), np.sin(turns)], 1) * sides
        rows, columns = np.unique(cycles.round().astype(int), axis=0).T
        columns = columns.clip(max=sides[1] // 2)
        window = np.outer(*(np.sqrt(np.hanning(side + 2)[1:-1]) for side in sides)).astype("f")
        even = (window * (frame - frame.mean()) for frame in frames)
        values = np.array([scipy.fft.rfft2(each)[rows, columns] for each in even], complex).T
        na = np.stack([rows, columns], 1) / sides * (geometry.wavelength_um / geometry.pixel_um)
        return Spectra(na, values / math.sqrt(np.square(window).sum()))


def busiest_window(frames: FramesInUse, some: Sequence[int], most_side: int) -> Window:
    """Return the part of the run's window, of at most nine, in which these frames vary most."""

    def places(side: slice) -> list[slice]:
        size = min(side.stop - side.start, most_side)
        count = min(math.ceil((side.stop - side.start) / size), 3)
        starts = np.linspace(side.start, side.stop - size, 2 * count + 1)[1::2].astype(int).tolist()
        return [slice(start, start + size) for start in starts]

    def contrast(window: Window) -> float:
        return float(np.nan_to_num(frames.dataset.frames.read(some, window)).std())

    return max(itertools.product(places(frames.window[0]), places(frames.window[1])), key=contrast)


def evenly_chosen(frames: Sequence[int], most: int) -> list[int]:
    """Return at most so many of the frames, spread evenly over them."""
    return [frames[i] for i in np.unique(np.linspace(0, len(frames) - 1, most).astype(int))]
