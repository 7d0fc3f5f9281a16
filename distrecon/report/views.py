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
    """The values of black and white."""
    slices: dict[int, NDArray[np.uint8]]
    """Evenly spread ones and the busiest, by their index, and shrunk if they are large."""
    busiest: list[int]
    """Those with the strongest edges, the strongest first."""
    row: int
    section: NDArray[np.uint8]
    """(z, x) through that row."""


class _Survey(NamedTuple):
    shades: tuple[float, float]
    busiest: list[int]
    row: int


def views_of(values: Planes) -> list[View]:
    """Return each channel's. All have the same slices."""
    surveys = [_survey(values, channel) for channel in range(values.shape[0])]
    most = min(_MOST_SLICES, _MOST_PIXELS // _shrunk(values[0, 0]).size)
    spread = np.linspace(0, values.shape[1] - 1, most).round().astype(int).tolist()
    shown = set(spread).union(*(survey.busiest for survey in surveys))
    return [_view(values, channel, survey, shown) for channel, survey in enumerate(surveys)]


def to_levels(plane: Floats, shades: tuple[float, float]) -> NDArray[np.uint8]:
    """Map the range of the shades onto 0..255."""
    low, high = shades
    return np.rint((plane - low) * (255 / (high - low))).clip(0, 255).astype(np.uint8)


def bar_length(width: float) -> float:
    """Return a round length for the scale bar of a picture this wide."""
    decade = 10.0 ** math.floor(math.log10(width / 4))
    return max(n * decade for n in (1, 2, 5) if n * decade <= width / 3.99)


def _survey(values: Planes, channel: int) -> _Survey:
    _, count, rows, _ = values.shape
    samples, detail, energy = [], np.zeros(count), np.zeros(rows)
    for z in range(count):
        plane = values[channel, z]
        samples.append(sample_of(plane, count))
        detail[z] = np.square(np.diff(plane)).sum()
        energy += np.einsum("yx,yx->y", plane, plane)
    return _Survey(display_range(samples), _busiest(detail), int(energy.argmax()))


def _view(values: Planes, channel: int, survey: _Survey, shown: set[int]) -> View:
    (_, count, _, columns), (shades, busiest, row) = values.shape, survey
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
