"""A copy of some views with square pixels, small enough to reconstruct many times."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.ndimage

from distrecon.modalities.common.consistency.miniature import Miniature, shrunk
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.calibration.records import Measurable
from distrecon.modalities.ct.checks import PRECISION
from distrecon.numerics import threads
from distrecon.numerics.arrays import Floats
from distrecon.numerics.simd import LANES

_BLUR = 0.8  # small pixels; voxels cannot model what is finer
_LEAST_COLUMNS = 16


@dataclass(frozen=True)
class SmallScan:
    """Some views of a scan, binned. They begin at the detector's first row and column."""

    values: Floats
    """Line integrals as (view, row, column), without gaps."""
    views: Sequence[int]
    binning: int
    frame_shape: tuple[int, int]
    """That of the detector."""

    @classmethod
    def read(cls, scan: Measurable, views: Sequence[int], binning: int) -> Self:
        """Read and bin these views, with all their rows."""
        whole, found = scan.whole_views(), {}

        def read(view: int) -> None:
            found[view] = _binned(scan.corrections(whole.read(view)), binning)

        threads.for_each(read, views)
        return cls(np.stack([found[view] for view in views]), views, binning, scan.frame_shape)

    def coarser(self, factor: int) -> Self:
        """Return the scan binned further."""
        return replace(self, values=_binned(self.values, factor), binning=self.binning * factor)

    def levels(self, columns: int) -> list[Self]:
        """Return it binned by powers of two, from about so many columns up to its own."""
        is_coarsest = self.values.shape[2] < math.sqrt(2) * max(columns, _LEAST_COLUMNS)
        return [self] if is_coarsest else [*self.coarser(2).levels(columns), self]

    def at(self, place: float) -> float:
        """Return where a row or a column of the detector lies in these frames."""
        return (place + 0.5) / self.binning - 0.5

    def miniature(self, angles: Angles) -> Miniature:
        """Return it in the form that the tests of consistency take, given all the scan's angles."""
        views, bins = np.array(self.views), (self.binning, self.binning)
        return Miniature(self.values, angles[views], views, bins, PRECISION)

    @functools.cached_property
    def blurred(self) -> Floats:
        """The values, without the detail that voxels of the pixels' size cannot model."""
        return _blurred(self.values)

    @functools.cached_property
    def blurred_noise(self) -> Floats:
        """Noise like that in `blurred`."""
        return _blurred(self.miniature(np.zeros(max(self.views) + 1)).noise)


def binning_for(frame_shape: tuple[int, int], most_columns: float, most_voxels: float) -> int:
    """Return the least binning that leaves at most so many columns, and so many voxels."""
    rows, columns = frame_shape
    binning = max(math.ceil(columns / most_columns), 1)
    while columns // (binning + 1) >= _LEAST_COLUMNS and (
        (columns / binning) ** 2 * (rows / binning + LANES) > most_voxels
    ):
        binning += 1
    return binning


def _binned(frames: Floats, factor: int) -> Floats:
    return shrunk(frames, (min(factor, frames.shape[-2]), factor))


def _blurred(frames: Floats) -> Floats:
    return np.asarray(scipy.ndimage.gaussian_filter(frames, (0, _BLUR, _BLUR), mode="nearest"))
