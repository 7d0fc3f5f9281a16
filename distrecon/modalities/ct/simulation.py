"""A simulated CT scan of analytic shapes or of a user's volume, as a beamline would save it."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import tifffile
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.feedback import Progress
from distrecon.io.stack import MAX_FRAME_SIDE
from distrecon.io.volume import Planes, write_volume
from distrecon.modalities.common.simulation.folder import TRUTH
from distrecon.modalities.common.simulation.sample import SampleOptions, refined, within_cylinder
from distrecon.modalities.ct.geometry import PixelSize
from distrecon.modalities.ct.operators.parallel_model import CHANNELS
from distrecon.modalities.ct.phantom import Ellipsoid, line_integrals, scatter_shapes, section
from distrecon.modalities.ct.voxel_phantom import fine_line_integrals
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid
from distrecon.validation import Number, Whole

_FLATS, _DARKS = 20, 5
_DARK_COUNTS = 2.0  # stray light
_MOST_16_BIT_PHOTONS = 60_000
_DENSEST_RAY = 1.4  # the line integral through a user's volume, as through the rod


class CtSimulation(SampleOptions):
    """The keyword options of `simulate_ct`."""

    shape_options: ClassVar = ("shapes",)

    size: Whole = Field(256, ge=8, le=MAX_FRAME_SIDE)
    """The number of the detector's columns."""
    slices: Whole = Field(16, ge=1, le=MAX_FRAME_SIDE)
    frames: Whole = Field(180, ge=2, le=100_000)
    """The number of views, evenly spread over `span_deg`."""
    span_deg: Number = Field(180.0, ge=10, le=360)
    """The angle that the sample turns through, with the step after the last view."""
    shapes: Whole = Field(24, ge=0, le=1000)
    """The largest number of grains and pores in the rod."""
    photons: Number = Field(10_000, ge=1, le=1e9)
    """The mean number of photons in a pixel without a sample."""
    offset: Number = 0.0
    """The offset of the rotation axis from the detector's middle, in pixels."""
    pixel_um: PixelSize = 10.0
    seed: Whole = Field(0, ge=0)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if abs(self.offset) >= self.size / 2:
            raise ValueError(
                f"an offset of {self.offset:g} puts the axis off the detector; lower it"
            )
        return self

    @property
    def centre(self) -> float:
        return (self.size - 1) / 2 + self.offset

    @property
    def disk_bytes(self) -> int:
        return self.slices * self.size * (4 * (self.frames + _FLATS + _DARKS) + 6 * self.size)


def write_ct_scan(simulation: CtSimulation, folder: Path, progress: Progress) -> dict[str, Any]:
    """Write projections, flats, darks, scan.toml and the truth into a new folder."""
    s, generator = simulation, np.random.default_rng(simulation.seed)
    sample = _given(s) if s.sample else _rod(s, generator)
    beam = s.photons * (1 - 0.2 * np.linspace(-1, 1, s.size) ** 2) * np.ones((s.slices, 1))

    def expose(name: str, light: NDArray[np.float64]) -> None:
        counts = generator.poisson(light + _DARK_COUNTS)
        kind = np.uint16 if s.photons <= _MOST_16_BIT_PHOTONS else np.uint32
        tifffile.imwrite(folder / "images" / f"{name}.tif", counts.astype(kind))

    (folder / "images").mkdir(parents=True)
    for name, count, light in (("flat", _FLATS, beam), ("dark", _DARKS, 0 * beam)):
        for index in range(count):
            expose(f"{name}_{index:04}", light)
    for index in range(s.frames):
        integrals = sample.line_integrals(np.radians(s.span_deg) * index / s.frames)
        expose(f"view_{index:04}", beam * np.exp(-integrals))
        progress("Projecting", index + 1, s.frames)
    (folder / "scan.toml").write_text(_scan_toml(s))
    progress("Writing the truth", 0, None)
    record = {"simulation": s.model_dump(), "shapes": list(map(asdict, sample.shapes))}
    grid = Grid.around_axis(CHANNELS, s.pixel_um, s.size, first_row=0, binning=1)
    write_volume(sample.truth, grid, str(folder / TRUTH), record)
    return {"centre": s.centre, "shapes": record["shapes"]}


class _Sample(NamedTuple):
    line_integrals: Callable[[float], Floats]
    """line_integrals(angle_rad) returns a view as (row, column)."""
    truth: Planes
    shapes: Sequence[Ellipsoid] = ()


def _rod(s: CtSimulation, generator: np.random.Generator) -> _Sample:
    shapes, size = scatter_shapes(s.shapes, s.size, s.slices, generator), (s.slices, s.size)
    return _Sample(
        lambda angle: line_integrals(shapes, angle, size, s.centre), _Truth(s, shapes), shapes
    )


def _given(s: CtSimulation) -> _Sample:
    values = within_cylinder(s.read_sample((s.slices, s.size, s.size)))
    mu = values * np.float32(_DENSEST_RAY / max(values.sum(1).max(), values.sum(2).max(), 1))
    fine, truth = refined(mu), mu[None] * np.float32(1000 / s.pixel_um)
    return _Sample(lambda angle: fine_line_integrals(fine, angle, s.size, s.centre), truth)


@dataclass(frozen=True)
class _Truth:
    """The `Planes` of mu, per millimetre."""

    simulation: CtSimulation
    shapes: Sequence[Ellipsoid]

    @property
    def shape(self) -> tuple[int, ...]:
        return 1, self.simulation.slices, self.simulation.size, self.simulation.size

    def __getitem__(self, index: tuple[int, int], /) -> Floats:
        s = self.simulation
        return section(self.shapes, index[1], s.size) * np.float32(1000 / s.pixel_um)


def _scan_toml(s: CtSimulation) -> str:
    step = s.span_deg / s.frames
    return f"""\
modality = "ct"
frames = "images/view_*.tif"
flats = "images/flat_*.tif"
darks = "images/dark_*.tif"
angles_deg = {{ start = 0, stop = {s.span_deg - step}, step = {step} }}
pixel_um = {s.pixel_um}
# centre = {s.centre}
"""
