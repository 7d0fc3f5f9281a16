"""Find and remove the carrier: the plane wave that tilted illumination leaves in a field.

Carriers are in cycles a pixel, along the rows and along the columns.
"""

import math
import statistics
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.modalities.odt.importing.fields import ComplexField, MeasuredField, beside_sample

_MOST_FRINGES = 1.0  # across a frame; a sample that covers its edges can cause as many


def has_carrier(fields: Sequence[ComplexField], carriers: NDArray[np.float64], where: str) -> bool:
    """Return whether the fields have these carriers or none. Refuse them if they have others."""
    with_none = statistics.median(map(fringes, fields))
    with_these = statistics.median(map(fringes, fields, carriers))
    if min(with_none, with_these) > _MOST_FRINGES:
        raise InputError(
            f"{where}: the fields have a phase ramp of about {with_none:.2g} turns across a frame, "
            "and it is not the one that the key illumination gives. Divide each field by the field "
            "without a sample. If the ramp is the illumination's own, check the order, the signs "
            "and the size of na_row and na_col."
        )
    return with_these < with_none


def without_carrier(field: ComplexField, carrier: NDArray[np.float64]) -> MeasuredField:
    """Divide a field by a plane wave, whose phase is taken from beside the sample."""
    rows, columns = np.arange(len(field))[:, None], np.arange(field.shape[1])
    level = field * np.exp(-1j * math.tau * (carrier[0] * rows + carrier[1] * columns))
    level *= np.exp(-1j * np.angle(beside_sample(np.nan_to_num(level))))
    return MeasuredField(level.astype(np.complex64))


def fringes(field: ComplexField, carrier: NDArray[np.float64] | float = 0.0) -> float:
    """Return by how many turns the mean slope of a field's phase, less a carrier, crosses it."""
    with np.errstate(all="ignore"):
        phasors = np.nan_to_num(field / abs(field))
    steps = phasors[1:] * phasors[:-1].conj(), phasors[:, 1:] * phasors[:, :-1].conj()
    slopes = np.angle([each.sum(dtype=np.complex128) for each in steps]) / math.tau - carrier
    return math.hypot(*(slopes - slopes.round()) * np.subtract(field.shape, 1))
