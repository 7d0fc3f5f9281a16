"""The sample of a simulated CT scan: shapes that suit its geometry, or a user's volume."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from distrecon.io.volume import Planes
from distrecon.modalities.common.simulation.sample import refined, within_cylinder
from distrecon.modalities.ct.simulation.chords import shape_integrals
from distrecon.modalities.ct.simulation.options import CtSimulation
from distrecon.modalities.ct.simulation.phantom import (
    Doubles,
    Ellipsoid,
    line_integrals,
    scatter_in_body,
    scatter_shapes,
)
from distrecon.modalities.ct.simulation.rays import rays_of_views
from distrecon.modalities.ct.simulation.truth import ShapePlanes, first_z
from distrecon.modalities.ct.simulation.voxel_chords import voxel_integrals
from distrecon.modalities.ct.simulation.voxel_phantom import fine_line_integrals
from distrecon.numerics.arrays import Floats

_DENSEST_RAY = 1.4  # the line integral through a user's volume, as through the rod
_FILL = 0.84  # of the field of view; the import must find air around the sample
_FLATNESS = 0.2  # a laminography sample's thickness over its width


class Sample(NamedTuple):
    """What a scan sees, and what it should find."""

    views: Iterator[Floats]
    """The line integrals of each upright frame, as (row, column)."""
    truth: Planes
    shapes: Sequence[Ellipsoid] = ()


def built_in_sample(s: CtSimulation, shifts: Doubles, generator: np.random.Generator) -> Sample:
    """Return a rod, or a body that stays within the view, with grains and pores."""
    if s.is_centred:
        shapes = scatter_in_body(s.shapes, *_body(s), generator)
    else:
        shapes = scatter_shapes(s.shapes, s.size, s.slices, generator)
    if s.is_plain:
        views = (line_integrals(shapes, angle, (s.slices, s.size), s.centre) for angle in _rad(s))
    else:
        views = (shape_integrals(shapes, rays) for rays in rays_of_views(s, s.angles_deg, shifts))
    return Sample(views, ShapePlanes(s, shapes, (1, *s.volume_shape())), shapes)


def given_sample(s: CtSimulation, shifts: Doubles) -> Sample:
    """Return the user's volume, scaled so that a quarter of the beam passes its densest line."""
    values = within_cylinder(s.read_sample(s.volume_shape()))
    mu = values * np.float32(_DENSEST_RAY / max(values.sum(1).max(), values.sum(2).max(), 1))
    if s.is_plain:
        fine = refined(mu)
        views = (fine_line_integrals(fine, angle, s.size, s.centre) for angle in _rad(s))
    else:
        columns, z = np.ascontiguousarray(mu.transpose(1, 2, 0)), first_z(s, len(mu))
        views = (voxel_integrals(columns, z, r) for r in rays_of_views(s, s.angles_deg, shifts))
    return Sample(views, mu[None] * np.float32(1000 / s.voxel_um))


def _rad(s: CtSimulation) -> list[float]:
    return [np.radians(s.span_deg) * index / s.frames for index in range(s.frames)]


def _body(s: CtSimulation) -> tuple[float, float, float]:
    """Return the height of the body's middle, its half-height and its radius, in voxels."""
    half_width = s.size / 2 + abs(s.offset) * (1 if s.is_widened else -1)
    radius = _FILL * half_width / math.hypot(1, half_width / s.source_voxels)
    if (slices := s.volume_shape()[0]) == 1:
        return 0.0, radius, radius
    if s.feed_mm:
        return 0.0, _FILL * max(slices - s.slices, s.slices) / 2, radius
    nearest = 1 - radius / s.source_voxels  # the side that faces the source is magnified most
    below, above = (
        _FILL * min(nearest * rows, slices / 2)
        for rows in (s.origin_row + 0.5, s.slices - 0.5 - s.origin_row)
    )
    if not s.lamino_deg:
        return (above - below) / 2, (above + below) / 2, radius
    lean = math.radians(s.lamino_deg)
    radius = min(radius, min(below, above) / math.hypot(_FLATNESS * math.cos(lean), math.sin(lean)))
    return 0.0, _FLATNESS * radius, radius
