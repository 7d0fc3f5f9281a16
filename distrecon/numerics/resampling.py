"""Move and turn a picture, by the cubic convolution of Keys, which reaches two pixels."""

import numpy as np
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats
from distrecon.numerics.compiling import compiled
from distrecon.numerics.row_filters import bridge_gaps
from distrecon.numerics.simd import helper

REACH = 3
"""How many pixels around its place a result draws on, with the bridging of gaps."""
_BEYOND = 1.5  # pixels; so far the picture's edge is repeated


def turned(
    picture: Floats, shift: NDArray[np.float64], angle_rad: float, pivot: tuple[float, float]
) -> Floats:
    """Undo a turn about a pivot, and a shift that has followed it. Pairs are (row, column).

    A positive angle has made an upright line lean to the right as it goes down. NaN marks a bad
    pixel, and what lies beyond the picture. The picture's own gaps are bridged in place.
    """
    cos, sin = np.cos(angle_rad), np.sin(angle_rad)
    turn = np.array([[cos, -sin], [sin, cos]])
    is_bad, result = np.isnan(picture), np.empty(picture.shape, np.float32)
    bridge_gaps(picture)
    _resample(np.ascontiguousarray(picture), is_bad, turn, pivot + shift - turn @ pivot, result)
    return result


@helper
def _weights(part: float) -> tuple[float, float, float, float]:
    rest = 1 - part
    outer = -0.5 * part * rest
    return outer * rest, rest - outer * (2 - 3 * part), part - outer * (2 - 3 * rest), outer * part


@compiled()
def _resample(
    source: Floats,
    is_bad: NDArray[np.bool_],
    turn: NDArray[np.float64],
    origin: NDArray[np.float64],
    result: Floats,
) -> None:
    last_row, last_column = source.shape[0] - 1, source.shape[1] - 1
    for i in range(len(result)):
        for j in range(result.shape[1]):
            y = origin[0] + turn[0, 0] * i + turn[0, 1] * j
            x = origin[1] + turn[1, 0] * i + turn[1, 1] * j
            row, column = min(max(y, 0.0), last_row), min(max(x, 0.0), last_column)
            is_beyond = abs(x - column) > _BEYOND or (last_row > 0 and abs(y - row) > _BEYOND)
            if is_beyond or is_bad[int(row + 0.5), int(column + 0.5)]:
                result[i, j] = np.nan
                continue
            top, left, total = int(row), int(column), 0.0
            down, (a, b, c, d) = _weights(row - top), _weights(column - left)
            before, after = max(left - 1, 0), min(left + 1, last_column)
            far = min(left + 2, last_column)
            for step in range(4):
                at = min(max(top + step - 1, 0), last_row)
                line = a * source[at, before] + b * source[at, left] + c * source[at, after]
                total += down[step] * (line + d * source[at, far])
            result[i, j] = total
