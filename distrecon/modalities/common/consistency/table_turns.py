"""The ways in which a table of the light's directions may have been swapped or mirrored."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Turn(NamedTuple):
    """One of the eight ways to swap and negate the table's two columns."""

    is_swapped: bool
    row_sign: int
    column_sign: int

    def of(self, table: ArrayLike) -> NDArray[np.float64]:
        return np.asarray(np.asarray(table)[:, :: -1 if self.is_swapped else 1] * self[1:])

    @property
    def negated(self) -> "Turn":
        return Turn(self.is_swapped, -self.row_sign, -self.column_sign)

    def __str__(self) -> str:
        signs = zip(("na_row", "na_col"), self[1:], strict=True)
        names = " and ".join(name for name, sign in signs if sign < 0)
        steps = ["swap na_row and na_col"] * self.is_swapped + [f"negate {names}"] * bool(names)
        return ", and then ".join(steps)
