"""Group the sharp steps along a row into stripes: a stripe's steps add up to nothing."""

import bisect
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.ct.importing.rings.profiles import Mask, widest_stripe
from distrecon.numerics.arrays import Floats

_GAP = 2  # pixels between steps that belong together
_MOST_STEPS = 10
_UNCLOSED, _MOST_UNCLOSED = 0.25, 0.5  # of a stripe's height: without noise, and with it
_DEVIATIONS, _CERTAIN = 2.3, 8.0
_PARTNERS = 6  # the nearest ones that are tried for a step


class Stripe(NamedTuple):
    """The steps of one stripe. It covers the columns from the first step up to the last."""

    columns: NDArray[np.intp]
    steps: Floats

    @property
    def span(self) -> slice:
        return slice(int(self.columns[0]), int(self.columns[-1]))

    def offsets(self) -> Floats:
        """Return what the stripe adds to each of its columns. It starts and ends at zero."""
        steps = np.zeros(self.columns[-1] - self.columns[0] + 1, np.float32)
        steps[self.columns - self.columns[0]] = self.steps - self.steps.mean()
        return np.cumsum(steps[:-1])


def pair_edges(steps: Floats, noise: Floats, is_step: Mask, is_clear: Mask) -> Iterator[Stripe]:
    """Yield the stripes of one row, from its steps and their noise.

    `is_step` marks the steps that may belong to a stripe, and `is_clear` those that are too high
    for chance. Each stripe has at least one of these.
    """
    columns = np.flatnonzero(is_step)
    starts = np.flatnonzero(np.diff(columns, prepend=-2 * _GAP) > _GAP)
    runs = [columns[start:stop] for start, stop in zip(starts, [*starts[1:], None], strict=True)]
    is_sure = np.logical_or.reduceat(is_clear[columns], starts)

    def unclosed(own: NDArray[np.intp]) -> float:
        """Return what the steps add up to, over the most that is allowed."""
        levels = abs(np.cumsum(steps[own]))
        height, chance = levels.max(), _DEVIATIONS * np.linalg.norm(noise[own])
        return float(levels[-1] / min(_UNCLOSED * height + chance, _MOST_UNCLOSED * height))

    is_open = np.array([len(run) <= _MOST_STEPS for run in runs])
    for index in np.flatnonzero(is_sure & is_open):
        if len(run := runs[index]) > 1 and unclosed(run) < 1:
            is_open[index] = False
            yield Stripe(run, steps[run])
    nets = np.add.reduceat(steps[columns], starts)
    places, widest, pairs = columns[starts], widest_stripe(len(steps)), []
    sizes = np.maximum.reduceat(abs(steps[columns]) / noise[columns], starts)
    for index in np.flatnonzero(is_sure & is_open):
        distances = abs(places - places[index])
        others = np.flatnonzero(is_open & (distances <= widest) & (nets[index] * nets < 0))
        for other in others[np.argsort(distances[others])[:_PARTNERS]]:
            both = np.concatenate([runs[each] for each in sorted((index, other))])
            # Among many weak steps, one far away would fit by chance.
            is_near = is_sure[other] or sizes[index] > _CERTAIN or distances[other] <= _MOST_STEPS
            if is_near and (misfit := unclosed(both)) < 1:
                worth = min(sizes[index], _CERTAIN) + min(sizes[other], _CERTAIN)
                pairs.append((worth * (2 - misfit / 2 - distances[other] / widest / 2), both))
    yield from (Stripe(both, steps[both]) for both in _best_apart(pairs))


def _best_apart(pairs: list[tuple[float, NDArray[np.intp]]]) -> list[NDArray[np.intp]]:
    """Return the columns of the pairs that do not overlap and have the largest total worth.

    To take the best pair first would often take the gap between two stripes for a stripe.
    """
    ends: list[int] = []
    chains: list[tuple[float, list[NDArray[np.intp]]]] = [(0.0, [])]
    for worth, columns in sorted(pairs, key=lambda pair: int(pair[1][-1])):
        total, chain = chains[bisect.bisect_left(ends, int(columns[0]))]
        chains.append(max(chains[-1], (total + worth, [*chain, columns]), key=lambda c: c[0]))
        ends.append(int(columns[-1]))
    return chains[-1][1]
