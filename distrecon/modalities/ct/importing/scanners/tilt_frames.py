"""What a few frames of a tilt series show of its contrast and its axis, before any alignment."""

import math
from typing import NamedTuple, Self

import numpy as np
import scipy.ndimage

from distrecon.io.stack import Stack
from distrecon.modalities.common.consistency.miniature import shrunk
from distrecon.modalities.common.rotation import Angles
from distrecon.numerics.arrays import Floats

_FRAMES, _MOST_PIXELS, _LEAST_PIXELS = 9, 128, 8
_NEAR_THE_END = 0.25  # of the range of values
_LEAST_TREND, _LEAST_CHANGE = 0.8, 0.5  # a correlation; in standard deviations within a frame
_STEADIER, _LEAST_MISMATCH, _MOST_MISMATCH_OF_A_NEEDLE = 1.5, 0.02, 0.2
_EMPTY_EDGE = 0.05  # of the range of values


class Contrast(NamedTuple):
    """Whether the sample is brighter than vacuum, and how sure that is."""

    is_dark_field: bool
    is_clear: bool
    level: float
    """The value of vacuum, or of the thinnest part if the sample fills the frames."""


class TiltFrames(NamedTuple):
    """Binned frames (frame, row, column) by rising tilt, with their tilts if those are known."""

    values: Floats
    angles_deg: Angles | None

    @classmethod
    def of(cls, frames: Stack, angles_deg: Angles | None) -> Self:
        """Read some frames from all over the range of tilts."""
        order = np.arange(len(frames)) if angles_deg is None else np.argsort(angles_deg)
        chosen = order[np.unique(np.linspace(0, len(order) - 1, _FRAMES).round().astype(int))]
        rows, columns = (math.ceil(side / _MOST_PIXELS) for side in frames.frame_shape)
        small = [shrunk(frames.frame(index), (rows, columns)) for index in chosen.tolist()]
        values = np.nan_to_num(np.stack(small), posinf=0, neginf=0)
        return cls(values, None if angles_deg is None else angles_deg[chosen])

    @property
    def may_be_counts(self) -> bool:
        """Whether the values have not been moved to lie around zero."""
        low, high = self._range
        return low > -_EMPTY_EDGE * high

    def contrast(self) -> Contrast:
        """Judge by how a slab thickens as it tilts, or else by the vacuum around the sample."""
        low, high = self._range
        rim = self._rim
        place = (rim - low) / (high - low) if high > low else 1.0
        if trend := self._trend():
            return Contrast(trend > 0, True, low if trend > 0 else high)
        if min(place, 1 - place) < _NEAR_THE_END:
            return Contrast(place < 0.5, True, rim)
        return Contrast(place < 0.5, False, low if place < 0.5 else high)

    def is_axis_horizontal(self) -> bool | None:
        """Return whether the sample turns about a row, or None if the frames do not show that.

        The sums across the axis are the same in every view, but for a shift. In a round needle so
        are those along it, but a needle leaves the frame along its axis.
        """
        if len(self.values) < 3 or min(self.values.shape[1:]) < _LEAST_PIXELS:
            return None
        # At a high tilt, more of a slab comes into view.
        inner = self.values[len(self.values) // 4 :][: len(self.values) // 2 + 1]
        of_columns, of_rows = (_mismatch(inner.mean(axis)) for axis in (1, 2))
        is_lying = self._leaves_at_the_sides()
        least = _LEAST_MISMATCH if is_lying is None else _MOST_MISMATCH_OF_A_NEEDLE
        if max(of_columns, of_rows) > max(_STEADIER * min(of_columns, of_rows), least):
            return of_columns < of_rows
        return is_lying

    def _leaves_at_the_sides(self) -> bool | None:
        """Return whether the sample meets the sides or else the ends. None is both or neither."""
        low, high = self._range
        mean = self.values.mean(0)
        at_sides, at_ends = (
            bool(np.quantile(abs(edges - self._rim), 0.95) > _EMPTY_EDGE * (high - low))
            for edges in (mean[:, [0, -1]], mean[[0, -1]])
        )
        return None if at_sides == at_ends else at_sides

    @property
    def _range(self) -> tuple[float, float]:
        low, high = np.quantile(self.values, [0.002, 0.998])
        return float(low), float(high)

    @property
    def _rim(self) -> float:
        edges = self.values[:, [0, -1]], self.values[:, :, [0, -1]]
        return float(np.median(np.concatenate([edge.ravel() for edge in edges])))

    def _trend(self) -> int:
        """Return the sign with which the frames' level follows a slab's thickness, or 0."""
        levels = np.median(self.values, (1, 2))
        if self.angles_deg is None or abs(self.angles_deg).max() >= 85 or len(levels) < 4:
            return 0
        thickness = 1 / np.cos(np.radians(self.angles_deg))
        if np.ptp(levels) <= _LEAST_CHANGE * self.values.std((1, 2)).min() or not np.ptp(thickness):
            return 0
        correlation = np.corrcoef(levels, thickness)[0, 1]
        return int(np.sign(correlation)) if abs(correlation) > _LEAST_TREND else 0


def _mismatch(profiles: Floats) -> float:
    """Return how far the profiles' slopes are from the middle one's at their best shift, 0 to 1."""
    slopes = scipy.ndimage.gaussian_filter1d(profiles.astype(float), 1, order=1, mode="nearest")
    slopes /= np.linalg.norm(slopes, axis=1, keepdims=True).clip(1e-30)
    middle = slopes[len(slopes) // 2]
    return 1 - float(np.mean([np.correlate(each, middle, "full").max() for each in slopes]))
