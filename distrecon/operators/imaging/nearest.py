"""The usual first estimate of a picture with holes."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.numerics.arrays import Floats


def fill_from_nearest(
    values: Floats, missing: NDArray[np.bool_], spacing: Sequence[float] | None = None
) -> Floats:
    """Give each missing pixel the nearest other one's value. `spacing` is each axis's step."""
    nearest = scipy.ndimage.distance_transform_edt(
        missing, spacing, return_distances=False, return_indices=True
    )
    return values[tuple(nearest)]  # type: ignore[no-any-return]
