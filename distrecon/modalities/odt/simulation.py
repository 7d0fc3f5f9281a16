"""A simulated ODT scan of a cell or of a user's volume, which turns unevenly."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.ndimage
from pydantic import Field, model_validator

from distrecon.feedback import Progress
from distrecon.io.volume import write_volume
from distrecon.modalities.common.optics import CHANNELS
from distrecon.modalities.common.simulation.beads import Bead, layer_index
from distrecon.modalities.common.simulation.folder import TRUTH, check_truth_size
from distrecon.modalities.common.simulation.propagation import (
    Layers,
    Microscope,
    bead_layers,
    camera_fields,
    voxel_layers,
)
from distrecon.modalities.common.simulation.sample import SampleOptions, refined, within_cylinder
from distrecon.modalities.odt.geometry import OdtOptics
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid
from distrecon.validation import Number, Whole

_OPTICS = OdtOptics(wavelength_um=0.532, pixel_um=0.125, medium_index=1.333, distance_um=1.5)
_OBJECTIVE_NA = 1.2
_UNEVENNESS = 0.3  # of the step between angles
_SCAN_TOML = f"""\
modality = "odt"
frames = "fields.npy"
angles_deg = "angles.txt"
wavelength_um = {_OPTICS.wavelength_um}
pixel_um = {_OPTICS.pixel_um}
medium_index = {_OPTICS.medium_index}
distance_um = {_OPTICS.distance_um}
"""


class OdtSimulation(SampleOptions):
    """The keyword options of `simulate_odt`."""

    shape_options: ClassVar = ("beads",)

    size: Whole = Field(80, ge=16, le=4096)
    """The number of the camera's columns."""
    slices: Whole | None = Field(None, ge=1, le=4096)
    """The number of rows, by default `size`. With one, the sample is constant along the axis."""
    frames: Whole = Field(60, ge=2, le=100_000)
    """The number of views in a full turn."""
    beads: Whole = Field(8, ge=0, le=1000)
    """The largest number of organelles in the cell."""
    contrast: Number = Field(0.02, ge=0, le=0.5)
    """The delta_n of the cell's body, or of the densest voxel of `sample`."""
    photons: Number = Field(10_000, ge=1, le=1e12)
    """The mean number of photons in a pixel without a sample."""
    seed: Whole = Field(0, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_truth_size(self.size**2 * self.rows)
        return self

    @property
    def rows(self) -> int:
        return self.slices or self.size

    @property
    def disk_bytes(self) -> int:
        return self.rows * self.size * (8 * self.frames + 11 * self.size)


def write_odt_scan(simulation: OdtSimulation, folder: Path, progress: Progress) -> dict[str, Any]:
    """Write complex fields, their angles, scan.toml and the truth into a new folder.

    Returns the beads, with y = x = 0 on the axis. Where they overlap, they add up.
    """
    s, o, generator = simulation, _OPTICS, np.random.default_rng(simulation.seed)
    sample, shape = _given(s) if s.sample else _cell(s, generator), (s.rows, s.size)
    turns = (np.arange(s.frames) + generator.uniform(-1, 1, s.frames) * _UNEVENNESS) / s.frames
    microscope = Microscope(
        shape, o.wavelength_um, o.pixel_um, o.medium_index, _OBJECTIVE_NA, o.distance_um
    )

    folder.mkdir(parents=True)
    with (folder / "fields.npy").open("wb") as file:  # not mapped, or a full disk would be fatal
        header = {"descr": "<c8", "fortran_order": False, "shape": (s.frames, *shape)}
        np.lib.format.write_array_header_1_0(file, header)
        for index, turn in enumerate(turns):
            (field,) = camera_fields(microscope, sample.seen(math.tau * turn), [(0, 0)])
            noise = generator.normal(0, 0.5 / math.sqrt(s.photons), (2, *shape))
            file.write(np.asarray(field + noise[0] + 1j * noise[1], "<c8").tobytes())
            progress("Propagating light", index + 1, s.frames)
    np.savetxt(folder / "angles.txt", 360 * turns, "%.8f")
    (folder / "scan.toml").write_text(_SCAN_TOML)

    record = {"simulation": s.model_dump(), "beads": list(map(dataclasses.asdict, sample.beads))}
    grid = Grid.around_axis(CHANNELS, o.pixel_um, s.size, first_row=0, binning=1)
    write_volume(sample.truth, grid, str(folder / TRUTH), record)
    return {"beads": record["beads"]}


class _Sample(NamedTuple):
    seen: Callable[[float], Layers]
    """seen(angle_rad) returns the sample as the light crosses it in that view."""
    truth: Floats
    beads: Sequence[Bead] = ()


def _given(s: OdtSimulation) -> _Sample:
    """Return the user's volume as a clear sample, which is turned on a grid twice as fine."""
    delta_n = np.float32(s.contrast) * within_cylinder(s.read_sample((s.rows, s.size, s.size)))
    fine, places = refined(delta_n), 2 * np.arange(s.size) - (s.size - 1)

    def seen(angle_rad: float) -> Layers:
        cos, sin, depths = math.cos(angle_rad), math.sin(angle_rad), places[:, None]
        points = np.array([places * sin + depths * cos, places * cos - depths * sin]) + s.size - 0.5
        rows = [scipy.ndimage.map_coordinates(fine[..., z], points, order=1) for z in range(s.rows)]
        return voxel_layers(np.stack(rows, axis=1), _OPTICS.pixel_um, "constant")

    return _Sample(seen, np.stack([delta_n, 0 * delta_n]))


def _cell(s: OdtSimulation, generator: np.random.Generator) -> _Sample:
    """Return a body a little off the axis, with organelles near the rows that are seen."""
    radius, height = 0.34 * s.size * _OPTICS.pixel_um, (s.rows - 1) / 2 * _OPTICS.pixel_um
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

    def seen(angle_rad: float) -> Layers:
        turned = [_in_view(each, angle_rad, (s.size - 1) / 2 * _OPTICS.pixel_um) for each in beads]
        return bead_layers(turned, _OPTICS.wavelength_um)

    return _Sample(seen, _truth(beads, s), beads)


def _in_view(bead: Bead, angle_rad: float, axis_um: float) -> Bead:
    """Return the bead in the view at this angle, with its centre as (depth, row, column) in µm."""
    (z, y, x), cos, sin = bead.centre_um, math.cos(angle_rad), math.sin(angle_rad)
    return dataclasses.replace(bead, centre_um=(y * cos - x * sin, z, x * cos + y * sin + axis_um))


def _truth(beads: Sequence[Bead], s: OdtSimulation) -> Floats:
    pixel, volume = _OPTICS.pixel_um, np.empty((2, s.rows, s.size, s.size), np.float32)
    z_um, across_um = np.arange(s.rows) * pixel, (np.arange(s.size) - (s.size - 1) / 2) * pixel
    facing = [_in_view(bead, 0, 0) for bead in beads]
    for y, depth in enumerate(across_um.tolist()):
        index = layer_index(facing, depth, pixel, z_um, across_um)
        volume[:, :, y] = index.real, index.imag
    return volume
