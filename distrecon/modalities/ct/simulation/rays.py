"""The rays of a simulated view, written straight from the conventions in docs/ct.md."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distrecon.modalities.ct.simulation.options import CtSimulation
from distrecon.modalities.ct.simulation.phantom import Doubles


class Rays(NamedTuple):
    """The rays of one upright frame, in voxels along (z, y, x).

    The ray to a place on the detector passes through `points @ (1, row, column)`, and runs along
    `directions @ (1, row, column)`. Either all the points or all the directions are the same.
    """

    points: Doubles
    directions: Doubles
    frame_shape: tuple[int, int]
    is_planar: bool
    """Whether the detector is a single row that has no height."""

    def within_pixel(self, count: int) -> tuple[Doubles, Doubles]:
        """Return evenly spread offsets from a pixel's centre, down and across it."""
        offsets = (np.arange(count, dtype=np.float64) + 0.5) / count - 0.5
        return np.zeros(1) if self.is_planar else offsets, offsets


def rays_of_views(s: CtSimulation, angles_deg: Doubles, shifts: Doubles) -> Iterator[Rays]:
    """Yield each view's rays. A view's picture moves by its shift (rows, columns), in pixels."""
    middle_deg, middle_row = (angles_deg.min() + angles_deg.max()) / 2, (s.slices - 1) / 2
    tilt, lean = math.radians(s.axis_tilt_deg), math.radians(s.lamino_deg)
    one, up = np.array([1.0, 0, 0]), np.array([1.0, 0, 0])
    for degrees, shift in zip(angles_deg, shifts, strict=True):
        # These four are linear in (1, row, column).
        down = np.array([-middle_row - shift[0], 1, 0])
        right = np.array([-s.centre - shift[1], 0, 1])
        t = right * math.cos(tilt) - down * math.sin(tilt)
        h = down * math.cos(tilt) + right * math.sin(tilt) + (middle_row - s.origin_row) * one

        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        across, along = np.array([0, -sin, cos]), np.array([0, cos, sin])
        height = up * math.cos(lean) + along * math.sin(lean)
        depth = along * math.cos(lean) - up * math.sin(lean)
        origin = up * 1000 * s.feed_mm / s.voxel_um * (degrees - middle_deg) / 360
        at_axis = np.outer(origin, one) + np.outer(across, t) + np.outer(height, h)
        if s.cone:
            points = np.outer(origin - s.source_voxels * depth, one)
            directions = (at_axis - points) / s.source_voxels
        else:
            points, directions = at_axis, np.outer(depth, one)
        yield Rays(points, directions, (s.slices, s.size), s.slices == 1 and not s.feed_mm)
