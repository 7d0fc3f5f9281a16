"""The illumination directions of a flat grid of LEDs."""

import itertools
import math
from collections.abc import Iterator
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from distrecon.validation import Number, Record, Whole, plausible

_MILLIMETRES = "give it in millimetres"


class Board(Record):
    """A flat grid of LEDs before the sample. Its directions are the frames': x right, y down."""

    pitch_mm: Annotated[Number, plausible(0.05, 100, _MILLIMETRES)]
    distance_mm: Annotated[Number, plausible(1, 2000, _MILLIMETRES)]
    order: Literal["spiral", "rows", "columns", "snake"]
    """The order in which the LEDs are lit.

    A spiral starts in the middle and goes +x, then +y. The others start at the least x and y.
    """
    rows: Whole = Field(ge=1, le=1000)
    columns: Whole = Field(ge=1, le=1000)
    radius_mm: Number | None = Field(None, ge=0)
    """Only the LEDs within this distance of the board's middle are lit."""
    offset_x_mm: Number = 0
    offset_y_mm: Number = 0
    flip_x: bool = False
    flip_y: bool = False
    rotation_deg: Number = 0
    """The board's rotation from +x toward +y, after any flip."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.order == "spiral" and (self.rows != self.columns or self.rows % 2 == 0):
            raise ValueError(
                "a spiral needs a middle LED, so rows and columns must be equal and odd"
            )
        return self

    def directions(self) -> NDArray[np.float64]:
        """Return (na_row, na_col) of each LED, in the order in which they are lit."""
        place = self.pitch_mm * self._grid()
        if self.radius_mm is not None:
            place = place[abs(place) <= self.radius_mm * (1 + 1e-9)]
        place = place.real * (-1) ** self.flip_x + 1j * place.imag * (-1) ** self.flip_y
        place = place * np.exp(1j * math.radians(self.rotation_deg))
        place += complex(self.offset_x_mm, self.offset_y_mm)
        # Light runs from the LED to the axis. Refraction into the medium keeps its NA.
        na = -place / np.hypot(abs(place), self.distance_mm)
        return np.stack([na.imag, na.real], axis=1)

    def _grid(self) -> NDArray[np.complex128]:
        """Return x + iy in pitches from the board's middle, in lighting order."""
        if self.order == "spiral":
            return np.array(list(itertools.islice(_spiral(), self.rows * self.columns)))
        y, x = (np.arange(count) - (count - 1) / 2 for count in (self.rows, self.columns))
        grid: NDArray[np.complex128] = x + 1j * y[:, None]
        if self.order == "snake":
            grid[1::2] = grid[1::2, ::-1]
        return grid.ravel("F" if self.order == "columns" else "C")


def _spiral() -> Iterator[complex]:
    place, heading = 0j, 1 + 0j
    for leg in itertools.count():
        for _ in range(leg // 2 + 1):
            yield place
            place += heading
        heading *= 1j
