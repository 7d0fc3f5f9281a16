"""A simulated IDT scan of beads or of a user's volume, saved as a microscope would save it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any, ClassVar, NamedTuple, Self

import numpy as np
import tifffile
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.feedback import Progress
from distrecon.io.volume import write_volume
from distrecon.modalities.common.depths import MAX_SLICES, DepthRange
from distrecon.modalities.common.simulation.beads import Bead, layer_index, scatter_beads
from distrecon.modalities.common.simulation.folder import TRUTH, check_truth_size
from distrecon.modalities.common.simulation.propagation import (
    Aberration,
    Layers,
    Microscope,
    bead_layers,
    camera_fields,
    voxel_layers,
)
from distrecon.modalities.common.simulation.sample import SampleOptions
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import volume_grid
from distrecon.numerics.arrays import Floats
from distrecon.validation import Number, Whole

_BACKGROUND_COUNTS = 20_000  # leaves room in 16 bits for light that the beads focus
_RINGS = ((0.98, 1 / 2), (0.7, 1 / 3), (0.3, 1 / 6))  # (share of the objective's NA, of the LEDs)
_DARK_RING = 1.25  # of the objective's NA
_PIXEL_UM, _STEP_UM = 0.1625, 0.75

_Aberration = Annotated[Number, Field(ge=-10, le=10)]


class IdtSimulation(SampleOptions):
    """The keyword options of `simulate_idt`."""

    shape_options: ClassVar = "beads", "diameter_um"

    size: Whole = Field(160, ge=8, le=4096)
    """The number of pixels along each side of a frame."""
    slices: Whole = Field(17, ge=1, le=MAX_SLICES)
    frames: Whole = Field(48, ge=1, le=100_000)
    dark_field: Whole = Field(0, ge=0, le=100_000)
    """The number of further LEDs, on a ring outside the pupil."""
    beads: Whole = Field(9, ge=1, le=1000)
    diameter_um: Number = Field(2.0, ge=0.2, le=100)
    """A bead's diameter. It is limited to a quarter of the frames' width."""
    contrast: Number = Field(0.01, ge=0, le=0.5)
    """The delta_n of a clear bead, or of the densest voxel of `sample`. An absorbing bead has half
    of it as kappa."""
    photons: Number = Field(10_000, ge=1, le=1e12)
    """The mean number of photons in a pixel without a sample."""
    seed: Whole = Field(0, ge=0)
    astigmatism_rad: _Aberration = 0.0
    """The rms of the pupil's astigmatism, along x and y."""
    coma_rad: _Aberration = 0.0
    """The rms of its coma, along x."""
    spherical_rad: _Aberration = 0.0
    """The rms of its spherical aberration."""
    board_turn_deg: Number = Field(0.0, ge=-180, le=180)
    """How far the LEDs are really turned from their table, from +x toward +y."""
    board_shift_na: Number = Field(0.0, ge=-0.2, le=0.2)
    """How far they are really shifted along x."""
    jitter_na: Number = Field(0.0, ge=0, le=0.05)
    """The standard deviation of each LED's own error, along each axis."""
    undersample: Whole = Field(1, ge=1, le=16)
    """The camera keeps every N-th pixel of `size`. The truth keeps them all."""

    @classmethod
    def sizes_for(cls, shape: Sequence[int]) -> dict[str, int]:
        return {"size": min(shape[1:]), "slices": math.ceil(shape[0] * _PIXEL_UM / _STEP_UM)}

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_truth_size(self.size**2 * self.slices)
        if self.size % self.undersample:
            raise ValueError("undersample must divide size; change one of them")
        return self

    def aberration(self, y: NDArray[np.floating], x: NDArray[np.floating]) -> NDArray[np.floating]:
        """Return the pupil's phase in radians, at places on the unit disc."""
        square = x**2 + y**2
        return np.asarray(
            self.astigmatism_rad * math.sqrt(6) * (x**2 - y**2)
            + self.coma_rad * math.sqrt(8) * (3 * square - 2) * x
            + self.spherical_rad * math.sqrt(5) * (6 * square**2 - 6 * square + 1)
        )

    def real_geometry(self) -> IdtGeometry:
        """Return the microscope with its LEDs where they really are."""
        geometry, angle = self.geometry(), math.radians(self.board_turn_deg)
        turn = [[math.cos(angle), -math.sin(angle)], [math.sin(angle), math.cos(angle)]]
        leds = np.array(geometry.illumination_na) @ turn + (0, self.board_shift_na)
        leds += np.random.default_rng([self.seed, 1]).normal(0, self.jitter_na, leds.shape)
        return geometry.model_copy(update={"illumination_na": tuple(map(tuple, leds.tolist()))})

    @property
    def disk_bytes(self) -> int:
        return self.size**2 * (2 * (self.frames + self.dark_field) + 8 * self.slices)

    def geometry(self) -> IdtGeometry:
        """Return a 40× microscope with three rings of LEDs, the widest near the pupil's edge."""
        objective_na = 0.65
        ends = np.ceil(np.cumsum([share for _, share in _RINGS]) * self.frames - 1e-9)
        radii = *(radius for radius, _ in _RINGS), _DARK_RING
        counts = *np.diff(ends, prepend=0).astype(int), self.dark_field
        leds = [
            (radius * objective_na * math.sin(angle), radius * objective_na * math.cos(angle))
            for radius, count in zip(radii, counts, strict=True)
            for angle in np.linspace(0, math.tau, count, endpoint=False)
        ]
        reach_um = _STEP_UM * (self.slices - 1) / 2
        return IdtGeometry(
            wavelength_um=0.515,
            pixel_um=_PIXEL_UM,
            objective_na=objective_na,
            medium_index=1.33,
            z_um=DepthRange(start=-reach_um, stop=reach_um, step=_STEP_UM),
            illumination_na=tuple(leds),
        )


def write_idt_scan(simulation: IdtSimulation, folder: Path, progress: Progress) -> dict[str, Any]:
    """Write frames, an LED table, scan.toml and the truth into a new folder."""
    geometry, size = simulation.geometry(), simulation.size
    generator = np.random.default_rng(simulation.seed)
    sample = _given(simulation) if simulation.sample else _beads(simulation, generator)

    (folder / "images").mkdir(parents=True)
    table = ["file,na_row,na_col"]
    real, step = simulation.real_geometry(), simulation.undersample
    frames = intensities(real, sample.layers, (size, size), simulation.aberration)
    for index, intensity in enumerate(frames):
        photons = generator.poisson(simulation.photons * intensity[::step, ::step].astype(float))
        counts = np.rint(photons * (_BACKGROUND_COUNTS / simulation.photons)).clip(max=2**16 - 1)
        name, (na_row, na_col) = f"led_{index:04}.tif", geometry.illumination_na[index]
        tifffile.imwrite(folder / "images" / name, counts.astype(np.uint16))
        table.append(f"{name},{na_row:.8f},{na_col:.8f}")
        progress("Propagating light", index + 1, len(geometry.illumination_na))
    (folder / "leds.csv").write_text("\n".join(table) + "\n")
    (folder / "scan.toml").write_text(_scan_toml(geometry, step))

    record = {"simulation": simulation.model_dump(), "beads": list(map(asdict, sample.beads))}
    write_volume(sample.truth, volume_grid(geometry), str(folder / TRUTH), record)
    return {"beads": record["beads"]}


class _Sample(NamedTuple):
    layers: Layers
    truth: Floats
    beads: Sequence[Bead] = ()


def _beads(s: IdtSimulation, generator: np.random.Generator) -> _Sample:
    g, width_um = s.geometry(), s.size * _PIXEL_UM
    beads = scatter_beads(
        s.beads,
        radius_um=min(s.diameter_um / 2, width_um / 8),
        corner_um=(g.z_um.start, 0, 0),
        far_corner_um=(g.z_um.stop, width_um, width_um),
        contrast=s.contrast,
        generator=generator,
    )
    return _Sample(bead_layers(beads, g.wavelength_um), truth(g, beads, (s.size, s.size)), beads)


def _given(s: IdtSimulation) -> _Sample:
    """Return the user's volume as a clear sample. A slice of the truth is a mean of its layers."""
    per_slice = _STEP_UM / _PIXEL_UM
    delta_n = np.float32(s.contrast) * s.read_sample((int(s.slices * per_slice), s.size, s.size))
    layers = np.arange(len(delta_n)) - (len(delta_n) - 1) / 2
    slices = (np.arange(s.slices) - (s.slices - 1) / 2) * per_slice
    shares = ((per_slice + 1) / 2 - abs(slices[:, None] - layers)).clip(0, 1) / per_slice
    means = np.tensordot(shares.astype(np.float32), delta_n, 1)
    return _Sample(voxel_layers(delta_n, _PIXEL_UM, "symmetric"), np.stack([means, 0 * means]))


def intensities(
    geometry: IdtGeometry,
    layers: Layers,
    shape: tuple[int, int],
    aberration: Aberration | None = None,
) -> Iterator[Floats]:
    """Yield each LED's frame, relative to the intensity without a sample."""
    g = geometry
    microscope = Microscope(
        shape, g.wavelength_um, g.pixel_um, g.medium_index, g.objective_na, aberration=aberration
    )
    return (abs(field) ** 2 for field in camera_fields(microscope, layers, g.illumination_na))


def truth(geometry: IdtGeometry, beads: Sequence[Bead], shape: tuple[int, int]) -> Floats:
    """Return the beads as a volume (c, z, y, x), averaged over each slice's thickness."""
    depths = geometry.z_um
    y_um, x_um = (np.arange(side) * geometry.pixel_um for side in shape)
    volume = np.empty((2, depths.count, *shape), np.float32)
    for z in range(depths.count):
        index = layer_index(beads, depths.start + z * depths.step, depths.step, y_um, x_um)
        volume[:, z] = index.real, index.imag
    return volume


def _scan_toml(g: IdtGeometry, undersample: int) -> str:
    return f"""\
modality = "idt"
frames = "images/*.tif"
illumination = "leds.csv"
wavelength_um = {g.wavelength_um}
pixel_um = {g.pixel_um * undersample:g}
objective_na = {g.objective_na}
medium_index = {g.medium_index}
z_um = {{ start = {g.z_um.start}, stop = {g.z_um.stop}, step = {g.z_um.step} }}
"""
