"""What a NeXus file says of how its frames were taken."""

from pathlib import PurePosixPath

import numpy as np
from numpy.typing import NDArray

from distrecon.io.readers.hdf5_tree import Hdf5Tree

_STEADY_DRIFT = 0.9  # its correlation with time; an encoder's jitter has almost none
_LEAST_FRAMES = 12  # fewer may line up by chance


def exposure_times(tree: Hdf5Tree, entry: str, data: str, count: int) -> NDArray[np.float64] | None:
    """Return each frame's `count_time`, if the detector has one for each."""
    for folder in (PurePosixPath(data).parent, f"{entry}/instrument/detector"):
        times = tree.numbers(f"{folder}/count_time")
        if times is not None and len(times) == count and (np.isfinite(times) & (times > 0)).all():
            return times
    return None


def moving_axes(tree: Hdf5Tree, entry: str, projections: NDArray[np.intp], count: int) -> list[str]:
    """Return the sample's translations that move steadily during the projections, as in a helix."""
    moving = []
    for name in ("x_translation", "y_translation", "z_translation"):
        places = tree.numbers(f"{entry}/sample/{name}")
        if places is None or len(places) != count or len(projections) < _LEAST_FRAMES:
            continue
        places = places[projections]
        if np.ptp(places) > 0 and abs(np.corrcoef(places, projections)[0, 1]) > _STEADY_DRIFT:
            moving.append(name)
    return moving
