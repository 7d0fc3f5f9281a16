"""A small part of the sample, which projections fit to one frame after the other.

Light is scattered once here, so the camera's field is linear in the sample's spectrum. That is
exact for a thin sample.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.modalities.common.pupil import Doubles
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.numerics.arrays import Floats

Field = NDArray[np.complex64]

_MARGIN = 16  # pixels that no frame shows, between the part's periodic copies


class SmallSample:
    """The spectra of some layers, at `depths` in wavelengths. At first they are empty."""

    def __init__(
        self, geometry: IdtGeometry, frames: Sequence[int], shape: Sequence[int], depths: Doubles
    ) -> None:
        g, leds, pupil = geometry, geometry.modelled_leds()[list(frames), :2], geometry.pupil
        self._shape = [scipy.fft.next_fast_len(side + _MARGIN) for side in shape]
        self._seen = tuple(map(slice, shape))
        steps = g.wavelength_um / g.pixel_um / np.array(self._shape)
        half = np.ceil(pupil.na / steps).astype(int) + 1
        middles = -np.rint(leds / steps).astype(int)
        origin = abs(middles).max(0) + half
        self._spectra = np.zeros((len(depths), *2 * origin + 1), np.complex64)
        self._spectra[:, *origin] = 1 / len(depths)  # the light that is not scattered
        self._boxes: list[Any] = [
            (..., *map(slice, at - half, at + half + 1)) for at in origin + middles
        ]
        places = np.mgrid[: 2 * half[0] + 1, : 2 * half[1] + 1]
        self._folded = np.ravel_multi_index(tuple(places), self._shape, "wrap")
        self._transfers = []
        for led, middle in zip(leds, middles, strict=True):
            rows, columns = (places.T + middle - half).T * steps[:, None, None] + led[:, None, None]
            squares, index = rows**2 + columns**2, g.medium_index
            rate = np.sqrt((index**2 - squares).clip(0)) - math.sqrt(index**2 - led @ led)
            phase = pupil.phase_at(rows, columns) - math.tau * depths[:, None, None] * rate
            passed = squares <= (1 + 1e-4) * pupil.na**2
            self._transfers.append(np.exp(1j * phase.astype(np.float32)) * passed)

    def field(self, number: int) -> Field:
        """Return the camera's field for the frame at this place in the list."""
        folded = np.zeros(math.prod(self._shape), np.complex64)
        spectrum = (self._spectra[self._boxes[number]] * self._transfers[number]).sum(0)
        np.add.at(folded, self._folded.ravel(), spectrum.ravel())
        return scipy.fft.ifft2(folded.reshape(self._shape), norm="forward")[self._seen]  # type: ignore[no-any-return]

    def approach(self, number: int, field: Field, intensity: Floats, step: float) -> None:
        """Go this share of the way from the frame's present field to that intensity."""
        ratio = np.sqrt(intensity.clip(0)) / (abs(field) + np.float32(1e-9))
        change = field * np.nan_to_num(ratio - 1) * np.float32(step / len(self._spectra))
        spectrum = scipy.fft.fft2(change, self._shape, norm="forward").ravel()[self._folded]
        self._spectra[self._boxes[number]] += spectrum * self._transfers[number].conj()
