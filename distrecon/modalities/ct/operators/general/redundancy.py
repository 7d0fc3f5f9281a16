"""Weights with which a line counts once, however many rays of a scan run along it.

The ray at the fan angle γ in the view θ is measured again at −γ in the view θ + 180° + 2γ.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distrecon.modalities.common.rotation import Angles, covered_arc, gaps
from distrecon.modalities.ct.matrices import Doubles

_TAPER_DEG = 45.0
_TAIL = 1e-6  # so that a slice which no view sees well still takes the nearest turn


@dataclass(frozen=True)
class Orbit:
    """The angles that a scan covers, and how the source rises along them."""

    start_deg: float
    span_deg: float
    """It is 360 for a full circle, and more for a helix."""
    feed: float = 0.0
    """The source's rise in a turn, in voxels."""
    reach: float = np.inf
    """How far above and below the source a view sees the whole of a slice, in voxels."""

    @classmethod
    def of(cls, angles: Angles, feed: float, reach: float) -> Self:
        """Return the orbit of these angles."""
        step = np.ptp(angles) / max(len(np.unique(angles)) - 1, 1)
        if feed and (span := float(np.ptp(angles) + step)) > 360:
            return cls(float(angles.min() - step / 2), span, feed, max(reach, 0.6 * abs(feed)))
        return cls(*covered_arc(angles))

    def arcs_rad(self, angles: Angles) -> Angles:
        """Return the arc that each of the scan's views stands for. Repeated views share theirs."""
        after, places = gaps(angles - self.start_deg, self.span_deg)
        return np.radians((after + np.roll(after, 1)) / 2 / np.bincount(places))[places]

    def ray_weights(self, angles: Angles, fan_deg: Doubles) -> Doubles:
        """Return the weights of the rays with these fan angles (view, column).

        A short scan gets those of Noo et al., "Image reconstruction from fan-beam projections on
        less than a short scan". Like Parker's, they fall smoothly to zero at its ends.
        """
        if self.span_deg >= 360:
            return np.full(fan_deg.shape, 0.5)
        own, again = map(self._taper, (angles[:, None], angles[:, None] + 180 + 2 * fan_deg))
        return (own + _TAIL) / (own + again + _TAIL)

    def slice_weights(self, angles: Angles, heights: Doubles) -> Doubles | None:
        """Return how a helix's turns share slices at these heights (view, z) above the source."""
        if self.span_deg <= 360:
            return None

        def window(offsets: Doubles) -> Doubles:
            away = abs(offsets) / self.reach
            return np.asarray(np.cos(np.pi / 2 * away.clip(0, 1)) ** 2 + _TAIL / (1 + away) ** 16)

        total, most = np.zeros(heights.shape), int(self.span_deg // 360)
        for turn in range(-most, most + 1):
            turned = angles + 360 * turn - self.start_deg
            is_taken = (turned >= 0) & (turned < self.span_deg)
            total += is_taken[:, None] * window(heights - turn * self.feed)
        return window(heights) / total

    def _taper(self, angles: Angles) -> Doubles:
        turned = (angles - self.start_deg) % 360
        inside = np.minimum(turned, self.span_deg - turned) / _TAPER_DEG
        return np.asarray(np.sin(np.pi / 2 * inside.clip(0, 1)) ** 2)
