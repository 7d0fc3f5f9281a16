"""The objective's pupil: its size, and its aberration as a sum of Zernike polynomials."""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Doubles = NDArray[np.float64]

DEGREE = 6
DEFOCUS = "defocus"
_FAMILIES = "spherical", "coma", "astigmatism", "trefoil", "quadrafoil", "pentafoil", "hexafoil"
_RANKS = "", "secondary_", "tertiary_"


def _name(n: int, m: int) -> str:
    if n == 2 and m == 0:
        return DEFOCUS
    first = {0: 4, 1: 3}.get(abs(m), abs(m))
    return _RANKS[(n - first) // 2] + _FAMILIES[abs(m)] + ("_cos" if m > 0 else "_sin" * (m < 0))


ZERNIKE = {_name(n, m): (n, m) for n in range(2, DEGREE + 1) for m in range(-n, n + 1, 2)}
"""The radial and the azimuthal order of each term. The angle runs from +x toward +y."""


@functools.cache
def zernike_polynomials() -> Doubles:
    """Return each term as the coefficients c[i, j] of yⁱ·xʲ. Its rms on the unit disc is 1."""
    terms = np.zeros((len(ZERNIKE), DEGREE + 1, DEGREE + 1))
    for term, (n, signed) in zip(terms, ZERNIKE.values(), strict=True):
        m = abs(signed)
        for k in range((n - m) // 2 + 1):
            squares = (n - m) // 2 - k  # the power of x² + y² beside (x + iy)^m
            radial = (-1) ** k * math.comb(n - k, k) * math.comb(n - 2 * k, squares)
            for a, b in np.ndindex(squares + 1, m + 1):
                factor = radial * math.comb(squares, a) * math.comb(m, b) * 1j**b
                part = factor.imag if signed < 0 else factor.real
                term[2 * a + b, 2 * (squares - a) + m - b] += part
        term *= math.sqrt((n + 1) * (2 if m else 1))
    return terms


class Pupil(NamedTuple):
    """A pupil that passes light up to `na`, and adds a phase to it."""

    na: float
    phase: Doubles = np.zeros((0, 0))
    """The phase in radians, as the coefficients c[i, j] of na_rowⁱ·na_colʲ. It may be empty."""

    @staticmethod
    def of(na: float, aberration_rad: Mapping[str, float], unit_na: float) -> "Pupil":
        """Return the pupil with these Zernike terms, which are scaled to a disc of `unit_na`."""
        if not any(aberration_rad.values()):
            return Pupil(na)
        sizes = [aberration_rad.get(name, 0.0) for name in ZERNIKE]
        scales = unit_na ** -np.arange(DEGREE + 1.0)
        return Pupil(na, np.tensordot(sizes, zernike_polynomials(), 1) * np.outer(scales, scales))

    def phase_at(self, na_row: Doubles, na_col: Doubles) -> Doubles:
        """Return the phase in these directions."""
        if not self.phase.size:
            return np.zeros(np.shape(na_row))
        return np.asarray(np.polynomial.polynomial.polyval2d(na_row, na_col, self.phase))
