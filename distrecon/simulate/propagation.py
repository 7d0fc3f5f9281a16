"""An LED-array microscope by split-step wave propagation.

Light may scatter many times here, and the camera squares the field. Neither holds in the Born
model, and no code is shared with it, so each is a test of the other.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.physics.idt.geometry import IdtGeometry
from distrecon.simulate.beads import Bead, layer

_LAYERS_PER_RADIUS = 4
_MARGIN = 32  # pixels on each side, so that light leaves the frame before it wraps around
_BATCH_BYTES = 2**26


def intensities(
    geometry: IdtGeometry, beads: Sequence[Bead], shape: tuple[int, int]
) -> Iterator[NDArray[np.float32]]:
    """Yield each LED's frame, relative to the intensity without a sample."""
    g = geometry
    k0 = 2 * math.pi / g.wavelength_um
    padded = [scipy.fft.next_fast_len(side + 2 * _MARGIN) for side in shape]
    y_um, x_um = ((np.arange(side) - _MARGIN) * g.pixel_um for side in padded)
    na_y, na_x = (np.fft.fftfreq(side, g.pixel_um) * g.wavelength_um for side in padded)
    thickness = min(bead.radius_um for bead in beads) / _LAYERS_PER_RADIUS
    depths = _occupied_depths(beads, thickness)

    batch = max(1, _BATCH_BYTES // (8 * math.prod(padded)))
    for start in range(0, len(g.illumination_na), batch):
        led_y, led_x = np.transpose(g.illumination_na[start : start + batch])[..., None, None]
        # The field is carried without the LED's own wave, so the LED need not lie on the grid.
        na_squared = (na_y[:, None] + led_y) ** 2 + (na_x + led_x) ** 2
        led_axial = np.sqrt(g.medium_index**2 - led_y**2 - led_x**2)
        kz = k0 * (np.sqrt(np.maximum(g.medium_index**2 - na_squared, 0)) - led_axial)
        one_layer = np.exp(1j * kz * thickness).astype(np.complex64)
        path = (k0 * thickness * g.medium_index / led_axial).astype(np.float32)

        field = np.ones(kz.shape, np.complex64)
        for previous, depth in zip([depths[0], *depths], depths, strict=False):
            gap = depth - previous
            step = one_layer if math.isclose(gap, thickness) else np.exp(1j * kz * gap)
            field = _filter(field, step)
            index = layer(beads, depth, thickness, y_um, x_um)
            inside = index != 0
            field[:, inside] *= np.exp(1j * path[:, 0] * index[inside])
        pupil = na_squared <= g.objective_na**2 * (1 + 1e-6)
        field = _filter(field, pupil * np.exp(-1j * kz * depths[-1]))
        yield from abs(field[:, _MARGIN:, _MARGIN:][:, : shape[0], : shape[1]]) ** 2


def _occupied_depths(beads: Sequence[Bead], thickness: float) -> list[float]:
    layers: set[int] = set()
    for bead in beads:
        z, radius = bead.centre_um[0], bead.radius_um
        layers.update(range(round((z - radius) / thickness), round((z + radius) / thickness) + 1))
    return [index * thickness for index in sorted(layers)]


def _filter(field: NDArray[np.complex64], transfer: NDArray[np.complex64]) -> NDArray[np.complex64]:
    spectrum = scipy.fft.fft2(field, workers=-1, overwrite_x=True)
    spectrum *= transfer
    return scipy.fft.ifft2(spectrum, workers=-1, overwrite_x=True)  # type: ignore[no-any-return]
