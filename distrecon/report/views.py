"""Choose what to show of a volume, which is read a slice at a time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.io.volume import Planes, display_range, halved, sample_of
from distrecon.numerics.arrays import Floats

_MOST_SIDE = 800  # pixels
_MOST_SLICES = 96
_MOST_PIXELS = 6 * 10**6  # in the slices of one channel
_BUSIEST = 3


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
    section: NDArray[np.uint8]
    """The section (z, x) through `row`."""


class _Statistics(NamedTuple):
    shades: tuple[float, float]
    busiest: list[int]
    row: int


def views_of(values: Planes) -> list[View]:
    """Return a view of each channel of a volume (c, z, y, x). All show the same slices."""
    channels = [_statistics(values, channel) for channel in range(values.shape[0])]
    most = min(_MOST_SLICES, _MOST_PIXELS // _shrunk(values[0, 0]).size)
    spread = np.linspace(0, values.shape[1] - 1, most).round().astype(int).tolist()
    shown = set(spread).union(*(found.busiest for found in channels))
    return [_view(values, channel, found, shown) for channel, found in enumerate(channels)]


def to_levels(plane: Floats, shades: tuple[float, float]) -> NDArray[np.uint8]:
    """Map the range of the shades onto 0..255."""
    low, high = shades
    return np.rint((plane - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)


def bar_length(width: float) -> float:
    """Return a round length for the scale bar of a picture this wide."""
    decade = 10.0 ** math.floor(math.log10(width / 4))
    return max(n * decade for n in (1, 2, 5) if n * decade <= width / 3.99)


def _statistics(values: Planes, channel: int) -> _Statistics:
    _, count, rows, _ = values.shape
    samples, detail, energy = [], np.zeros(count), np.zeros(rows)
    for z in range(count):
        plane = values[channel, z]
        samples.append(sample_of(plane, count))
        detail[z] = np.square(np.diff(plane)).sum()
        energy += np.einsum("yx,yx->y", plane, plane)
    return _Statistics(display_range(samples), _busiest(detail), int(energy.argmax()))


def _view(values: Planes, channel: int, found: _Statistics, shown: set[int]) -> View:
    (_, count, _, columns), (shades, busiest, row) = values.shape, found
    slices, section = {}, np.empty((count, columns), np.float32)
    for z in range(count):
        section[z] = (plane := values[channel, z])[row]
        if z in shown:
            slices[z] = to_levels(_shrunk(plane), shades)
    down, across = (math.ceil(side / _MOST_SIDE) for side in section.shape)
    return View(shades, slices, busiest, row, to_levels(section[::down, ::across], shades))


def _shrunk(plane: Floats) -> Floats:
    while max(plane.shape) > _MOST_SIDE and min(plane.shape) > 1:
        plane = halved(plane)
    return plane


def _busiest(detail: NDArray[np.float64]) -> list[int]:
    """Return the slices with the strongest edges, and no two neighbours if that can be helped."""
    slices = len(detail)
    gap = max(slices // 8, 1) if slices > 2 * _BUSIEST else 0
    chosen = []
    for _ in range(min(_BUSIEST, slices)):
        chosen.append(z := int(detail.argmax()))
        detail[max(z - gap, 0) : z + gap + 1] = -1
    return chosen
