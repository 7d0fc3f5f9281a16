"""A microscope, by split-step wave propagation.

Light may scatter many times here. No code is shared with the models that solvers use, and the
layers are thinner than a reconstruction's slices, so each is a test of the other.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.modalities.common.simulation.beads import Bead, layer_index
from distrecon.numerics.arrays import Floats

ComplexField = NDArray[np.complex64]
Aberration = Callable[[NDArray[np.floating], NDArray[np.floating]], NDArray[np.floating]]
"""aberration(y, x) returns the pupil's phase in radians. Its rim is at y² + x² = 1."""

_LAYERS_PER_RADIUS = 4
_THICKEST_LAYER = 0.5  # vacuum wavelengths
_MARGIN = 32  # pixels on each side, so that light leaves the frame before it wraps around
_BATCH_BYTES = 2**26


class Microscope(NamedTuple):
    """The simulated optics, with a camera of `shape` (row, column) focused at depth `focus_um`.

    With one row, the beads stand for cylinders with their sections at y = 0.
    """

    shape: tuple[int, int]
    wavelength_um: float
    pixel_um: float
    medium_index: float
    objective_na: float
    focus_um: float = 0.0
    aberration: Aberration | None = None


class Layers(NamedTuple):
    """A sample as thin layers across the light."""

    thickness_um: float
    depths_um: Sequence[float]
    index_at: Callable[[float, NDArray[np.floating], NDArray[np.floating]], NDArray[np.inexact]]
    """index_at(depth, y, x) returns delta_n + i·kappa at these places in a layer, all in µm."""


def bead_layers(beads: Sequence[Bead], wavelength_um: float) -> Layers:
    """Return the layers that beads occupy."""
    thinnest = min(bead.radius_um for bead in beads) / _LAYERS_PER_RADIUS
    thickness = min(thinnest, _THICKEST_LAYER * wavelength_um)
    depths = _occupied_depths(beads, thickness)
    return Layers(thickness, depths, lambda z, y, x: layer_index(beads, z, thickness, y, x))


def voxel_layers(
    delta_n: Floats, pixel_um: float, beyond: Literal["symmetric", "constant"]
) -> Layers:
    """Return a volume (depth, row, column) of cubic voxels, with its middle at depth 0.

    Beyond the camera's view, it is mirrored or gives way to the medium.
    """
    depths = (np.arange(len(delta_n)) - (len(delta_n) - 1) / 2) * pixel_um

    def index(depth: float, *places_um: NDArray[np.floating]) -> Floats:
        plane = delta_n[round((depth - depths[0]) / pixel_um)]
        befores = (round(-places[0] / pixel_um) for places in places_um)
        sides = zip(befores, places_um, plane.shape, strict=True)
        return np.pad(plane, [(n, len(places) - side - n) for n, places, side in sides], beyond)

    return Layers(pixel_um, depths.tolist(), index)


def camera_fields(
    microscope: Microscope, layers: Layers, leds: Sequence[tuple[float, float]]
) -> Iterator[ComplexField]:
    """Yield the field in focus for each (na_row, na_col), relative to that wave itself."""
    m = microscope
    k0, margins = 2 * math.pi / m.wavelength_um, [_MARGIN * (side > 1) for side in m.shape]
    padded = [scipy.fft.next_fast_len(n + 2 * pad) for n, pad in zip(m.shape, margins, strict=True)]
    y_um, x_um = ((np.arange(n) - pad) * m.pixel_um for n, pad in zip(padded, margins, strict=True))
    na_y, na_x = (np.fft.fftfreq(side, m.pixel_um) * m.wavelength_um for side in padded)
    thickness, depths = layers.thickness_um, layers.depths_um

    batch = max(1, _BATCH_BYTES // (8 * math.prod(padded)))
    for start in range(0, len(leds), batch):
        led_y, led_x = np.transpose(leds[start : start + batch])[..., None, None]
        # The field is carried without the LED's own wave, so the LED need not lie on the grid.
        na_squared = (na_y[:, None] + led_y) ** 2 + (na_x + led_x) ** 2
        led_axial = np.sqrt(m.medium_index**2 - led_y**2 - led_x**2)
        kz = k0 * (np.sqrt(np.maximum(m.medium_index**2 - na_squared, 0)) - led_axial)
        one_layer = np.exp(1j * kz * thickness).astype(np.complex64)
        path = (k0 * thickness * m.medium_index / led_axial).astype(np.float32)

        field = np.ones(kz.shape, np.complex64)
        for previous, depth in zip([depths[0], *depths], depths, strict=False):
            gap = depth - previous
            step = one_layer if math.isclose(gap, thickness) else np.exp(1j * kz * gap)
            field = _filter(field, step)
            index = layers.index_at(depth, y_um, x_um)
            inside = index != 0
            field[:, inside] *= np.exp(1j * path[:, 0] * index[inside])
        pupil = na_squared <= m.objective_na**2 * (1 + 1e-6)
        if m.aberration:
            places = (na_y[:, None] + led_y) / m.objective_na, (na_x + led_x) / m.objective_na
            pupil = pupil * np.exp(1j * m.aberration(*places))
        field = _filter(field, pupil * np.exp(1j * kz * (m.focus_um - depths[-1])))
        yield from field[:, margins[0] :, margins[1] :][:, : m.shape[0], : m.shape[1]]


def _occupied_depths(beads: Sequence[Bead], thickness: float) -> list[float]:
    layers: set[int] = set()
    for bead in beads:
        z, radius = bead.centre_um[0], bead.radius_um
        layers.update(range(round((z - radius) / thickness), round((z + radius) / thickness) + 1))
    return [index * thickness for index in sorted(layers)]


def _filter(field: ComplexField, transfer: ComplexField) -> ComplexField:
    spectrum = scipy.fft.fft2(field, workers=-1, overwrite_x=True)
    spectrum *= transfer
    return scipy.fft.ifft2(spectrum, workers=-1, overwrite_x=True)  # type: ignore[no-any-return]
