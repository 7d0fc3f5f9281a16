"""The simulated samples: a cell, or a user's volume."""

import cmath
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.common.simulation.beads import Bead, layer_index
from distrecon.modalities.common.simulation.propagation import Layers, bead_layers, voxel_layers
from distrecon.modalities.common.simulation.sample import refined, within_cylinder
from distrecon.modalities.odt.simulation.options import OdtSimulation
from distrecon.numerics.arrays import Floats

Places = NDArray[np.floating]


class Sample(NamedTuple):
    """A sample with its true volume (c, z, y, x)."""

    seen: Callable[[float], Layers]
    """seen(angle_rad) returns the sample as the light crosses it in that view."""
    truth: Floats
    beads: Sequence[Bead] = ()


def turning_sample(s: OdtSimulation, generator: np.random.Generator) -> Sample:
    """Return a sample whose z is the rotation axis."""
    if s.sample:
        return _given(s)
    beads, pixel_um = _cell(s, s.size, generator), s.optics.pixel_um
    middle_um = complex(s.rows - 1, s.size - 1) / 2 * pixel_um

    def seen(angle_rad: float) -> Layers:
        turned = (_in_view(each, angle_rad, middle_um.imag) for each in beads)
        leaning = [_leaning(each, math.radians(s.axis_tilt_deg), middle_um) for each in turned]
        return bead_layers(leaning, s.optics.wavelength_um)

    z_um, across_um = np.arange(s.rows) * pixel_um, np.arange(s.size) * pixel_um - middle_um.imag
    facing = [_in_view(bead, 0, 0) for bead in beads]
    truth = _averaged(facing, across_um, pixel_um, z_um, across_um).swapaxes(1, 2)
    return Sample(seen, np.ascontiguousarray(truth), beads)


def still_sample(s: OdtSimulation, generator: np.random.Generator) -> Sample:
    """Return a sample whose z is the optical axis. It does not turn."""
    depths, pixel_um = s.depths, s.optics.pixel_um
    if s.sample:
        delta_n = np.float32(s.contrast) * s.read_sample((depths.count, s.size, s.size))
        layers = voxel_layers(delta_n, pixel_um, "constant")
        return Sample(lambda _: layers, np.stack([delta_n, 0 * delta_n]))
    cell = _cell(s, min(s.size, s.slices or s.size), generator)
    beads = [_in_view(each, 0, (s.size - 1) / 2 * pixel_um) for each in cell]
    across_um = pixel_um * np.arange(s.size)
    z_um = depths.start + depths.step * np.arange(depths.count)
    truth = _averaged(beads, z_um, depths.step, across_um, across_um)
    return Sample(lambda _: bead_layers(beads, s.optics.wavelength_um), truth, beads)


def _given(s: OdtSimulation) -> Sample:
    """Return the user's volume as a clear sample, which is turned on a grid twice as fine."""
    delta_n = np.float32(s.contrast) * within_cylinder(s.read_sample((s.rows, s.size, s.size)))
    fine, places = refined(delta_n), 2 * np.arange(s.size) - (s.size - 1)

    def seen(angle_rad: float) -> Layers:
        cos, sin, depths = math.cos(angle_rad), math.sin(angle_rad), places[:, None]
        points = np.array([places * sin + depths * cos, places * cos - depths * sin]) + s.size - 0.5
        rows = [scipy.ndimage.map_coordinates(fine[..., z], points, order=1) for z in range(s.rows)]
        view = np.stack(rows, axis=1)
        if s.axis_tilt_deg:
            view = scipy.ndimage.rotate(view, s.axis_tilt_deg, (1, 2), reshape=False)
        return voxel_layers(view, s.optics.pixel_um, "constant")

    return Sample(seen, np.stack([delta_n, 0 * delta_n]))


def _cell(s: OdtSimulation, room: int, generator: np.random.Generator) -> list[Bead]:
    """Return a body a little off the axis, with organelles near the rows that are seen.

    It fills two thirds of so many pixels of `room`.
    """
    radius, height = 0.34 * room * s.optics.pixel_um, (s.rows - 1) / 2 * s.optics.pixel_um
    beads = [Bead((height, 0.06 * radius, -0.1 * radius), radius, s.contrast)]
    for _ in range(100 * s.beads):
        size = radius * generator.uniform(0.12, 0.35)
        reach = 0.95 * radius - size
        offset = generator.uniform(-1, 1, 3) * (min(reach, height), reach, reach)
        z, y, x = (beads[0].centre_um + offset).tolist()
        is_apart = all(math.dist((z, y, x), b.centre_um) > size + b.radius_um for b in beads[1:])
        if len(beads) <= s.beads and math.hypot(*offset) < reach and is_apart:
            share = (0.8, -0.6, 0.4)[len(beads) % 3]
            beads.append(Bead((z, y, x), size, share * s.contrast))
    return beads


def _in_view(bead: Bead, angle_rad: float, axis_um: float) -> Bead:
    """Return the bead in the view at this angle, with its centre as (depth, row, column) in µm."""
    (z, y, x), cos, sin = bead.centre_um, math.cos(angle_rad), math.sin(angle_rad)
    return dataclasses.replace(bead, centre_um=(y * cos - x * sin, z, x * cos + y * sin + axis_um))


def _leaning(bead: Bead, tilt_rad: float, pivot_um: complex) -> Bead:
    """Turn a bead of a view about row + i·column, so that the axis's column grows with the row."""
    depth, row, column = bead.centre_um
    place = pivot_um + (complex(row, column) - pivot_um) * cmath.rect(1, tilt_rad)
    return dataclasses.replace(bead, centre_um=(depth, place.real, place.imag))


def _averaged(
    beads: Sequence[Bead],
    depths_um: Places,
    thickness_um: float,
    rows_um: Places,
    columns_um: Places,
) -> Floats:
    """Return the beads of a view as a volume (c, depth, row, column)."""
    volume = np.empty((2, len(depths_um), len(rows_um), len(columns_um)), np.float32)
    for number, depth in enumerate(depths_um.tolist()):
        index = layer_index(beads, depth, thickness_um, rows_um, columns_um)
        volume[:, number] = index.real, index.imag
    return volume
