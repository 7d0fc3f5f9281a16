"""What the likeness of neighbouring views says of a scan. It holds for any sample."""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.common.consistency.miniature import Miniature, shrunk

_JUMP, _NEAR = 12.0, 3.0  # times the usual squared distance between neighbouring views
_WIDEST_STEP_DEG, _WIDEST_FOR_BREAKS_DEG = 16, 8
_RUN = 3  # steps
_COLUMNS, _LAG_DEG = 24, 6.0  # in so coarse a view, so large a turn stands clear of the noise
_LEAP, _STILL, _MOVING = 6.0, 0.25, 0.5  # times the usual squared distance
_AS_NOISE = 1.5


class Break(NamedTuple):
    """The views between which the sample stands still, or else jumps."""

    first: int
    last: int
    is_stall: bool


def ends_as_it_began(scan: Miniature) -> bool:
    """Return whether the last view is as like the first as neighbours are."""
    distances = _distances(scan, np.arange(len(scan.views)))
    return bool(distances[0, -1] < _NEAR * np.quantile(distances.diagonal(1), 0.9))


def find_break(scan: Miniature) -> Break | None:
    """Return where the change from one view to the next suddenly stops or leaps, if anywhere."""
    step = float(np.median(steps := np.diff(scan.angles)))
    if not 0 < abs(step) <= _WIDEST_FOR_BREAKS_DEG:
        return None
    is_regular, bins = (
        abs(steps - step) < 0.55 * abs(step),
        (1, max(scan.values.shape[2] // _COLUMNS, 1)),
    )
    values = shrunk(scan.values, bins)

    def changes(lag: int) -> NDArray[np.float64]:
        return np.asarray(np.square(values[lag:] - values[:-lag]).mean((1, 2)), np.float64)

    jumps = changes(1)
    place = int((jumps * is_regular).argmax())
    beside = np.r_[jumps[max(place - _RUN, 0) : place], jumps[place + 1 : place + 1 + _RUN]]
    if is_regular[place] and jumps[place] > _LEAP * beside.max(initial=np.median(jumps)):
        return Break(int(scan.views[place]), int(scan.views[place + 1]), is_stall=False)
    # While the sample turns, views differ more the further apart they are. In a stall they do not.
    lag = min(max(math.ceil(_LAG_DEG / abs(step)), 2), len(jumps))
    usual = np.median(moves := changes(lag))
    noise = np.lib.stride_tricks.sliding_window_view(jumps, lag).mean(1)
    is_still = (moves <= _AS_NOISE * noise) & (moves < _STILL * usual) & is_regular[: len(moves)]
    for (run,) in scipy.ndimage.find_objects(scipy.ndimage.label(is_still)[0]):
        around = moves[max(run.start - lag - 1, 0) : run.stop + lag + 1]
        # A symmetric sample seems to rest too, but then gathers speed evenly from the middle.
        length = run.stop - run.start
        gradual = _AS_NOISE * moves[run].max() * (1 + 2 * (lag + 1) / length) ** 2
        if length >= _RUN and around.max() > max(_MOVING * usual, gradual):
            return Break(int(scan.views[run.start]), int(scan.views[run.stop + lag - 1]), True)
    return None


def is_out_of_order(scan: Miniature) -> bool:
    """Return whether some views are far more like distant ones than like their neighbours."""
    order = np.argsort(scan.angles, kind="stable")
    distances = _distances(scan, order)
    angles, steps = scan.angles[order], np.diff(scan.angles[order])
    apart = abs((angles - angles[:, None] + 180) % 360 - 180)
    is_distant = apart > 3.5 * np.median(steps)
    nearest = np.where(is_distant, distances, np.inf).min(1)
    np.fill_diagonal(distances, np.inf)
    usual, jumps = np.median(distances.min(1)), distances.diagonal(1)
    beside = scipy.ndimage.median_filter(jumps, 7, mode="mirror")
    is_break = (jumps > _JUMP * np.maximum(usual, beside / 2)) & (steps < 2 * np.median(steps))
    has_twin = nearest < _NEAR * usual
    if (is_break & has_twin[1:] & has_twin[:-1]).any():
        return True
    is_random = np.median(jumps) > 0.6 * np.median(distances) > 1.5 * usual
    return bool(is_random and np.median(steps) <= _WIDEST_STEP_DEG)


def _distances(scan: Miniature, order: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return the squared distance between every two views, in this order."""
    lines = scan.varying[order].reshape(len(order), -1).astype(np.float64)
    products = lines @ lines.T
    return np.asarray(products.diagonal() + products.diagonal()[:, None] - 2 * products)
