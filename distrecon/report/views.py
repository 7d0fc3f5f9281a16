"""Choose what to show of a volume, which is read a slice at a time."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.io.streaming import Map, in_threads
from distrecon.io.volume import Planes, display_range, halved, sample_of
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid

_MOST_SIDE = 800  # pixels
_MOST_SLICES = 96
_MOST_PIXELS = 6 * 10**6  # in the slices of one channel
_MOST_SECTIONS, _MOST_SECTION_PIXELS = 31, 3 * 10**6
_BUSIEST = 3
_MM_FROM_UM, _NM_BELOW_UM = 2000, 2  # the volume's width


class View(NamedTuple):
    """One channel, as grey levels from 0 to 255."""

    shades: tuple[float, float]
    """The voxel values that are shown as black and as white."""
    slices: dict[int, NDArray[np.uint8]]
    """Evenly spaced slices and the busiest ones, by their index along z. Large ones are shrunk."""
    busiest: list[int]
    """The indices of the slices with the strongest edges, the strongest first."""
    row: int
    """The index along y of the row with the most energy."""
    sections: dict[int, NDArray[np.uint8]]
    """Evenly spaced sections (z, x) and that through each channel's `row`, by their index."""


class Lengths(NamedTuple):
    """A volume's lengths, in a unit that keeps the numbers in its pictures short."""

    grid: Grid
    unit: str
    unit_um: float
    """The size of the unit, or 1 if lengths are in pixels."""

    @staticmethod
    def of(grid: Grid, columns: int) -> "Lengths":
        """Choose the unit by the width of a volume with so many columns."""
        width_um = columns * grid.voxel_um[2]
        if grid.calibrated and width_um >= _MM_FROM_UM:
            return Lengths(grid, "mm", 1e3)
        if grid.calibrated and width_um < _NM_BELOW_UM:
            return Lengths(grid, "nm", 1e-3)
        return Lengths(grid, grid.unit, 1.0)

    def label(self, length_um: float) -> str:
        """Write a length with its unit, such as '1.5 mm'."""
        return f"{round(length_um / self.unit_um, 6):.5g} {self.unit}"

    def place(self, axis: int, index: int) -> str:
        """Say where the voxels with this index lie along an axis."""
        return self.label(self.grid.origin_um[axis] + index * self.grid.voxel_um[axis])


class _Statistics(NamedTuple):
    shades: tuple[float, float]
    busiest: list[int]
    row: int


def views_of(values: Planes, map_slices: Map = in_threads) -> list[View]:
    """Return a view of each channel of a volume (c, z, y, x). All show the same slices."""
    channels = [_statistics(values, channel, map_slices) for channel in range(values.shape[0])]
    most = min(
        _MOST_SLICES,
        _MOST_PIXELS // math.prod(side >> _halvings(values.shape) for side in values.shape[2:]),
    )
    spread = np.linspace(0, values.shape[1] - 1, most).round().astype(int).tolist()
    shown = set(spread).union(*(found.busiest for found in channels))
    pixels = math.prod(min(values.shape[axis], _MOST_SIDE) for axis in (1, 3))
    count = min(_MOST_SECTIONS, _MOST_SECTION_PIXELS // pixels) * (values.shape[1] > 1)
    spread = np.linspace(0, values.shape[2] - 1, count + 2)[1:-1].round().astype(int).tolist()
    rows = sorted({*spread, *(found.row for found in channels)})
    return [_view(values, c, found, shown, rows, map_slices) for c, found in enumerate(channels)]


def to_levels(plane: Floats, shades: tuple[float, float]) -> NDArray[np.uint8]:
    """Map the range of the shades onto 0..255."""
    low, high = shades
    return np.rint((plane - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)


def shrunk(plane: Floats, most_side: int = _MOST_SIDE) -> Floats:
    """Halve a picture (y, x) or (y, x, colour) until it is small enough to be shown."""
    for _ in range(_halvings(plane.shape[:2], most_side)):
        plane = halved(plane)
    return plane


def channel_label(name: str, grid: Grid) -> str:
    """Return a channel's name with the unit of its values, if they have one."""
    if name != "mu":
        return name
    return "mu per mm" if grid.calibrated else "mu per pixel"


def bar_length(width: float) -> float:
    """Return a round length for the scale bar of a picture this wide."""
    decade = 10.0 ** math.floor(math.log10(width / 4))
    return max(n * decade for n in (1, 2, 5) if n * decade <= width / 3.99)


def _statistics(values: Planes, channel: int, map_slices: Map) -> _Statistics:
    def measure(z: int) -> tuple[Floats, float, Floats]:
        plane = values[channel, z]
        detail = float(np.square(np.diff(plane)).sum())
        return sample_of(plane, values.shape[1]), detail, np.einsum("yx,yx->y", plane, plane)

    samples, details, energies = zip(*map_slices(measure, range(values.shape[1])), strict=True)
    row = int(np.sum(energies, axis=0, dtype=np.float64).argmax())
    return _Statistics(display_range(samples), _busiest(np.array(details)), row)


def _view(
    values: Planes,
    channel: int,
    found: _Statistics,
    shown: set[int],
    rows: list[int],
    map_slices: Map,
) -> View:
    (_, count, _, columns), (shades, busiest, row) = values.shape, found
    down, across = (math.ceil(side / _MOST_SIDE) for side in (count, columns))

    def show(z: int) -> tuple[NDArray[np.uint8], NDArray[np.uint8] | None]:
        line = to_levels((plane := values[channel, z])[rows, ::across], shades)
        if z not in shown:
            return line, None
        return line, to_levels(shrunk(plane), shades)

    needed = sorted(shown.union(range(0, count, down)))
    pictures = dict(zip(needed, map_slices(show, needed), strict=True))
    sections = np.stack([pictures[z][0] for z in range(0, count, down)], axis=1)
    slices = {z: pictures[z][1] for z in sorted(shown)}
    return View(shades, slices, busiest, row, dict(zip(rows, sections, strict=True)))


def _halvings(shape: Sequence[int], most_side: int = _MOST_SIDE) -> int:
    """Return how often a slice is halved to be shown."""
    sides, count = shape[-2:], 0
    while max(sides) >> count > most_side and min(sides) >> count > 1:
        count += 1
    return count


def _busiest(detail: NDArray[np.float64]) -> list[int]:
    """Return the slices with the strongest edges, and no two neighbours if that can be helped."""
    slices = len(detail)
    gap = max(slices // 8, 1) if slices > 2 * _BUSIEST else 0
    chosen = []
    for _ in range(min(_BUSIEST, slices)):
        chosen.append(z := int(detail.argmax()))
        detail[max(z - gap, 0) : z + gap + 1] = -1
    return chosen
