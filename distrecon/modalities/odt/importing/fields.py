"""The steps from one measured field to its Rytov data."""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from distrecon.modalities.common.importing.zingers import find_zingers, least_height
from distrecon.modalities.odt.geometry import OdtOptics
from distrecon.modalities.odt.importing.unwrap import Phase, unwrapped
from distrecon.numerics.row_filters import bridge_gaps

ComplexField = NDArray[np.complex64]
Tilt = tuple[float, float]
"""The direction of the illumination, as (na_row, na_col)."""

_EDGE = 0.03  # of the width, on each side: what is taken for the medium
_MOST_OFFSET = 0.3  # of |log(the field there)|; a sample's own diffraction does less
_FAINTEST, _BRIGHTEST = 1e-3, 30.0  # amplitudes, where that of the medium is 1
_BRIGHT_SHARE = 0.8  # the quantile of the amplitude that stands for the medium
_TINY, _LEAST_ZINGER = 0.01, 0.3


class MeasuredField(NamedTuple):
    """One frame's field, relative to that without a sample."""

    values: ComplexField
    phase: Phase | None = None
    """Its phase, if that is unwrapped already."""
    noise: float | None = None
    """The standard deviation of white noise that is as strong, if the field has been filtered."""


class RytovData(NamedTuple):
    """One frame's Rytov data, at the rotation axis or at z = 0."""

    values: ComplexField
    """The array (row, column) of log(amplitude) + i·phase, with NaN at bad pixels."""
    background: complex
    """The constant that the field was divided by, or 1 if it was normalised already."""
    zingers: int


def to_rytov(measured: MeasuredField, optics: OdtOptics, tilt: Tilt) -> RytovData:
    """Refocus a field that was lit from this direction, and unwrap it."""
    field, phase, _ = measured
    level = float(np.quantile(np.nan_to_num(abs(field), posinf=0), _BRIGHT_SHARE))
    bad, zingers = _bad_pixels(field, level)
    unit = level if 0 < level < _TINY else 1  # the sums below would round such a field away
    field = _bridged(field / unit, bad)
    background = beside_sample(field)
    if background == 0 or abs(np.log(background)) <= _MOST_OFFSET:
        background = 1
    field /= background
    if optics.distance_um:
        field, phase = refocused(field, optics, tilt), None
    phase = unwrapped(field) if phase is None else np.nan_to_num(phase - np.angle(background))
    phase -= math.tau * round(float(np.median(_edges(phase))) / math.tau)
    values = (np.log(np.maximum(abs(field), _FAINTEST)) + 1j * phase).astype(np.complex64)
    values[bad] = complex(np.nan, np.nan)
    return RytovData(values, unit * background, zingers)


def beside_sample(field: ComplexField) -> complex:
    """Return the usual value of a field at its left and right edges."""
    return complex(*(np.median(_edges(part)) for part in (field.real, field.imag)))


def in_cycles(tilt: Tilt, optics: OdtOptics) -> NDArray[np.float64]:
    """Return a wave's frequency along the rows and the columns, in cycles a pixel."""
    return np.multiply(tilt, optics.pixel_um / optics.wavelength_um)


def refocused(field: ComplexField, optics: OdtOptics, tilt: Tilt) -> ComplexField:
    """Propagate a field back over `distance_um` by its angular spectrum. Evanescent waves stay."""
    # The edges are carried on, because the sample may go on beyond them.
    pads = [
        (n // 2, scipy.fft.next_fast_len(2 * n) - n - n // 2) if n > 1 else (0, 0)
        for n in field.shape
    ]
    padded = np.pad(field, pads, "edge")
    carrier = in_cycles(tilt, optics)
    rows, columns = (np.fft.fftfreq(n) + own for n, own in zip(padded.shape, carrier, strict=True))
    direct = math.sqrt(optics.cycles**2 - carrier @ carrier)
    axial = np.sqrt(np.maximum(optics.cycles**2 - rows[:, None] ** 2 - columns**2, 0))
    turns = np.where(axial > 0, direct - axial, 0) * optics.distance_um / optics.pixel_um
    spectrum = scipy.fft.fft2(padded, overwrite_x=True)
    spectrum *= np.exp(1j * math.tau * turns)
    seen = tuple(slice(pad, pad + n) for (pad, _), n in zip(pads, field.shape, strict=True))
    return np.array(scipy.fft.ifft2(spectrum, overwrite_x=True)[seen])


def _bad_pixels(field: ComplexField, level: float) -> tuple[NDArray[np.bool_], int]:
    """Return the pixels that no sample can explain, and how many of those are zingers."""
    with np.errstate(all="ignore"):
        bad = ~((abs(field) > _FAINTEST * level) & (abs(field) < _BRIGHTEST * level))
        known = np.where(bad, np.complex64(complex(np.nan, np.nan)), field / level)
    before = int(bad.sum())
    for part in (known.real, known.imag):
        height = max(least_height([part]), _LEAST_ZINGER)
        for signed in (part, -part):
            bad[find_zingers(signed, height, radius=1)] = True
    return bad, int(bad.sum()) - before


def _bridged(field: ComplexField, bad: NDArray[np.bool_]) -> ComplexField:
    parts = np.where(bad, np.float32(np.nan), np.stack([field.real - 1, field.imag]))
    bridge_gaps(parts)
    return np.asarray(1 + parts[0] + 1j * parts[1], np.complex64)


def _edges(plane: NDArray[np.floating]) -> NDArray[np.floating]:
    """Return the columns at both sides, which a sample that stays in view never covers."""
    width = math.ceil(_EDGE * plane.shape[1])
    return np.concatenate([plane[:, :width], plane[:, -width:]])
