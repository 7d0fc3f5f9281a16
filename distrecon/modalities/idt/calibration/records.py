"""What a calibration has found. A summary holds it under the key `calibration`."""

import cmath
import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from distrecon.modalities.common.pupil import ZERNIKE, Doubles, Pupil
from distrecon.validation import Number, Record, one_of

Direction = tuple[Number, Number]

_SAME_LED = 4  # decimals of NA


class Optics(Record):
    """The keys of the scan that a calibration was made for."""

    wavelength_um: Number
    pixel_um: Number
    objective_na: Number = Field(gt=0)

    @classmethod
    def of(cls, geometry: Record) -> Self:
        """Return these keys of a scan."""
        return cls(**geometry.model_dump(include={*cls.model_fields}))


class Led(Record):
    """One LED. A frame's intensity is brightness·|field|² + stray_light, over its background."""

    given_na: Direction
    na: Direction
    brightness: Number = Field(1.0, gt=0)
    stray_light: Number = 0.0


class Calibration(Record):
    """The pupil and the LEDs, as the frames show them."""

    applied: bool
    """Whether the frames that were set aside have confirmed it."""
    misfit_ratio: Number | None = None
    """The squared misfit of those frames, over what it is with the microscope as it was given."""
    optics: Optics
    objective_na: Number = Field(gt=0)
    aberration_rad: dict[Annotated[str, one_of(ZERNIKE)], Number] = Field(default_factory=dict)
    """The rms of each Zernike term, on the pupil as it was given."""
    shift_na: Direction = (0.0, 0.0)
    rotation_deg: Number = 0.0
    scale: Number = 1.0
    """With the last two it moves the whole board: it is scaled, turned toward +y, and shifted."""
    leds: tuple[Led, ...] = ()
    """The LEDs that were fitted one by one. The others move with the board."""

    @property
    def pupil(self) -> Pupil:
        return Pupil.of(self.objective_na, self.aberration_rad, self.optics.objective_na)

    def leds_for(self, given: Sequence[Direction], is_dark: NDArray[np.bool_]) -> Doubles:
        """Return (na_row, na_col, brightness, stray_light) for the LEDs at these given places.

        A dark-field LED that was not fitted has the exposure of the nearest one that was.
        """
        turn = cmath.rect(self.scale, math.radians(self.rotation_deg))
        places = np.array(given) @ (1j, 1) * turn + complex(*self.shift_na[::-1])
        table = np.stack([places.imag, places.real, np.ones(len(given)), np.zeros(len(given))], 1)
        fitted = self.fitted(given)
        known = [led for led, dark in zip(fitted, is_dark, strict=True) if led and dark]
        for row, led, place, dark in zip(table, fitted, given, is_dark, strict=True):
            if led:
                row[:] = *led.na, led.brightness, led.stray_light
            elif dark and known:
                nearest = min((math.dist(place, each.given_na), n) for n, each in enumerate(known))
                row[2:] = known[nearest[1]].brightness, known[nearest[1]].stray_light
        return table

    def fitted(self, given: Sequence[Direction]) -> list[Led | None]:
        """Return what was fitted for each of these LEDs, if anything."""
        known = {_key(led.given_na): led for led in self.leds}
        return [known.get(_key(place)) for place in given]


def _key(place: Direction) -> Direction:
    return round(place[0], _SAME_LED), round(place[1], _SAME_LED)
