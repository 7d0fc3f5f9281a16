"""The frames of a sample that turns, and of one that stands still under scanned light."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from distrecon.modalities.common.optics import CHANNELS
from distrecon.modalities.common.simulation.beads import Bead
from distrecon.modalities.common.simulation.propagation import (
    ComplexField,
    Microscope,
    camera_fields,
)
from distrecon.modalities.odt.simulation.options import OBJECTIVE_NA, OdtSimulation
from distrecon.modalities.odt.simulation.samples import still_sample, turning_sample
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid

_UNEVENNESS = 0.3  # of the step between angles
_INNER_RING = 0.25  # of the frames; it has half the NA


class Views(NamedTuple):
    """A sample, and how the frames see it."""

    fields: Iterator[ComplexField]
    tilts: Sequence[tuple[float, float]]
    """The light's (na_row, na_col) in each frame, or in all."""
    keys: Mapping[str, object]
    """What scan.toml says of the views, as TOML's values."""
    truth: Floats
    grid: Grid
    beads: Sequence[Bead]


def turning_views(s: OdtSimulation, folder: Path, generator: np.random.Generator) -> Views:
    """Turn the sample unevenly, and write its angles into the folder."""
    sample, optics = turning_sample(s, generator), s.optics
    turns = (np.arange(s.frames) + generator.uniform(-1, 1, s.frames) * _UNEVENNESS) / s.frames
    np.savetxt(folder / "angles.txt", 360 * turns, "%.8f")
    seen = (sample.seen(math.tau * turn) for turn in turns)
    fields = (next(camera_fields(_microscope(s), layers, [(0, 0)])) for layers in seen)
    keys: dict[str, object] = {"angles_deg": '"angles.txt"', "distance_um": optics.distance_um}
    if s.axis_tilt_deg:
        keys["axis_tilt_deg"] = s.axis_tilt_deg
    grid = Grid.around_axis(CHANNELS, optics.pixel_um, s.size, first_row=0, binning=1)
    return Views(fields, [(0, 0)], keys, sample.truth, grid, sample.beads)


def scanned_views(s: OdtSimulation, folder: Path, generator: np.random.Generator) -> Views:
    """Light the sample along the axis and from two rings, and write those directions."""
    sample, depths, pixel_um = still_sample(s, generator), s.depths, s.optics.pixel_um
    inner, na = int(_INNER_RING * s.frames), s.illumination_na or 0
    tilts = [
        (radius * math.sin(azimuth), radius * math.cos(azimuth))
        for radius, count in ((0, 1), (na / 2, inner), (na, s.frames - 1 - inner))
        for azimuth in np.linspace(0, math.tau, count, endpoint=False)
    ]
    np.savetxt(folder / "illumination.csv", tilts, "%.8f", ",", header="na_row,na_col", comments="")
    keys: dict[str, object] = {"illumination": '"illumination.csv"'}
    if s.slices:
        keys["z_um"] = f"{{ {', '.join(f'{name} = {value}' for name, value in depths)} }}"
    if not s.holograms:
        keys["objective_na"] = OBJECTIVE_NA
    grid = Grid(CHANNELS, (depths.step, pixel_um, pixel_um), (depths.start, 0, 0))
    fields = camera_fields(_microscope(s), sample.seen(0), tilts)
    return Views(fields, tilts, keys, sample.truth, grid, sample.beads)


def _microscope(s: OdtSimulation) -> Microscope:
    o, shape = s.optics, (s.rows, s.size)
    return Microscope(
        shape, o.wavelength_um, o.pixel_um, o.medium_index, OBJECTIVE_NA, o.distance_um
    )
