"""Undo what an integer type has done to counts that did not fit in it."""

from collections.abc import Callable, Sequence

import numpy as np

from distrecon.feedback import Notes, counted
from distrecon.io.stack import Stack
from distrecon.numerics.arrays import Floats

_JUMP = 0.95  # of the type's range, between neighbouring pixels
_LEAST_JUMPS = 4
_FAR_BELOW_ZERO = 1 / 16  # of the range; noise around a subtracted dark level goes less far
_COMMON = 0.002  # of the pixels


def unwrapping(
    lit: Sequence[Stack], darks: Stack | None, notes: Notes
) -> Callable[[Stack], Stack] | None:
    """Return what restores the counts of these stacks and their darks, if they need it.

    The last of `lit` should be the smoothest: the flats, if there are any.
    """
    dtype = lit[0].dtype
    if dtype.kind not in "iu" or dtype.itemsize > 2:
        return None
    period, limits = float(256**dtype.itemsize), np.iinfo(dtype)
    probes = [np.stack([s.frame(i) for i in {0, len(s) // 2, len(s) - 1}]) for s in lit]
    below = sum(int((probe < -_FAR_BELOW_ZERO * period).sum()) for probe in probes)
    jumps = [_count_jumps(probe, period, limits.max) for probe in probes]
    is_dark_below = darks is not None and np.median(darks.frame(0)) < -_FAR_BELOW_ZERO * period
    is_below = below > _COMMON * sum(probe.size for probe in probes)
    is_smoother_unsigned = (
        sum(abs(np.diff(probe % period)).sum() - abs(np.diff(probe)).sum() for probe in probes) < 0
    )
    convert: Callable[[Floats], Floats]
    if is_below and not is_dark_below and (darks is not None or is_smoother_unsigned):
        finding = f"unsigned counts that were saved as {dtype.name}, and so wrap around to negative"
        convert, count = lambda frames: frames % np.float32(period), below
    elif is_below:
        finding = f"counts that were shifted by {limits.min} to fit in {dtype.name}"
        convert, count = lambda frames: frames - np.float32(limits.min), below
    elif jumps[-1] >= _LEAST_JUMPS:
        finding = f"counts that overflowed {dtype.name}, and so wrap around to zero"
        convert, count = lambda frames: _unwrapped(frames, period), sum(jumps)
    else:
        return None
    notes.add(f"Restored {finding}. A few frames showed that in {counted(count, 'pixel')}.")
    return lambda stack: stack.converted(convert) if stack.dtype == dtype else stack


def _count_jumps(frames: Floats, period: float, highest: int) -> int:
    is_unclipped = np.maximum(frames[..., 1:], frames[..., :-1]) < highest
    return int(((abs(np.diff(frames)) > _JUMP * period) & is_unclipped).sum())


def _unwrapped(frames: Floats, period: float) -> Floats:
    """Add the period wherever a row has jumped down by it. Each row is right at its dimmest."""
    steps = np.diff(frames, prepend=frames[..., :1])
    turns = np.cumsum(-np.sign(steps) * (abs(steps) > 0.75 * period), axis=-1)
    return np.asarray(frames + period * (turns - turns.min(-1, keepdims=True)), np.float32)
