"""Take an image apart into channels that are restored one by one, and put it together again."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.numerics.arrays import Floats
from distrecon.operators.imaging.nearest import fill_from_nearest

# Brightness and two colour differences. Most detail is in the first, and the noise stays white.
_OPPONENT = ([[1, 1, 1], [1, 0, -1], [1, -2, 1]] / np.sqrt([[3], [2], [6]])).astype(np.float32)
_MOST_PARTLY_KNOWN = 0.01  # of the pixels; in that basis they are lost
_TAIL = 0.005
_SAMPLE = 2**16


@dataclass(frozen=True)
class Channel:
    """One channel of an image, with its median `level` subtracted."""

    values: Floats
    """The pixels (z, y, x), where NaN marks an unknown one."""
    level: float
    contrast: float
    """The range of the values, without outliers. It is zero only if they are all the same."""

    @functools.cached_property
    def filled(self) -> Floats:
        """The values, where each unknown one is that of the nearest known pixel."""
        if not (missing := np.isnan(self.values)).any():
            return self.values
        return fill_from_nearest(self.values, missing)


class Channels:
    """The channels of values (c, z, y, x), each of which has a known pixel."""

    def __init__(self, values: Floats, colour: bool) -> None:
        self._is_mixed = colour and len(values) == len(_OPPONENT) and _are_missing_together(values)
        planes = np.tensordot(_OPPONENT, values, 1) if self._is_mixed else values
        levels, contrasts = zip(*map(_level_and_contrast, planes), strict=True)
        if self._is_mixed:  # what counts as an edge or as settled does not depend on the hue
            contrasts = (max(contrasts),) * len(planes)
        self.each = [
            Channel(plane - np.float32(level), level, contrast)
            for plane, level, contrast in zip(planes, levels, contrasts, strict=True)
        ]

    def joined(self, restored: Sequence[Floats]) -> Floats:
        """Return the image's values, given each channel's."""
        planes = np.stack(restored)
        for plane, channel in zip(planes, self.each, strict=True):
            plane += np.float32(channel.level)
        return np.tensordot(_OPPONENT.T, planes, 1) if self._is_mixed else planes


def _are_missing_together(values: Floats) -> bool:
    missing = np.isnan(values)
    whole = (~missing).all(axis=0).sum()
    return bool((~missing).any(axis=0).sum() - whole <= _MOST_PARTLY_KNOWN * whole)


def _level_and_contrast(plane: Floats) -> tuple[float, float]:
    known = plane[~missing] if (missing := np.isnan(plane)).any() else plane.ravel()
    places = np.random.default_rng(0).integers(len(known), size=_SAMPLE)
    sample = np.sort(known[places] if len(known) > _SAMPLE else known)
    low, middle, high = (float(sample[int(q * len(sample))]) for q in (_TAIL, 0.5, 1 - _TAIL))
    return middle, high - low or float(known.max()) - float(known.min())
