"""Denoise a volume in overlapping patches."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from distrecon.cpu import arrays, threads
from distrecon.priors.protocols import Prior

PATCH = (64, 160, 320)
"""The largest patch (z, y, x) without its halo. A few slices of one fit in a processor's cache."""

Box = tuple[slice, slice, slice]


class Patch(NamedTuple):
    """Ranges along (z, y, x)."""

    outer: Box
    """The patch and its halo, in the volume."""
    core: Box
    """The part that the patch is responsible for, in the volume."""
    inner: Box
    """The same part, in the patch."""


def cut(shape: Sequence[int], halo: Sequence[int], largest: Sequence[int] = PATCH) -> list[Patch]:
    """Cover a volume of this shape (z, y, x) with patches of nearly equal size."""
    axes = []
    for size, margin, most in zip(shape, halo, largest, strict=True):
        count = math.ceil(size / most)
        spans = []
        for start, stop in itertools.pairwise(size * i // count for i in range(count + 1)):
            first, last = max(start - margin, 0), min(stop + margin, size)
            spans.append(
                (slice(first, last), slice(start, stop), slice(start - first, stop - first))
            )
        axes.append(spans)
    return [Patch(*zip(*spans, strict=True)) for spans in itertools.product(*axes)]


class PatchedDenoiser:
    """A `Denoiser` that applies a prior patch by patch, and keeps each patch's warm start.

    The patches depend on the volume's shape alone, so the result is the same on every engine.
    """

    def __init__(self, prior: Prior, largest: Sequence[int] = PATCH) -> None:
        self._prior = prior
        self._largest = largest
        self._states: dict[int, Tensor | None] = {}

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        patches = cut(x.shape[1:], self._prior.halo, self._largest)
        denoised = arrays.empty(x.shape, x.device)

        def denoise(index: int) -> None:
            patch = patches[index]
            view = x[:, *patch.outer]
            noisy = arrays.copy(view, arrays.empty(view.shape, x.device))
            if index not in self._states:
                self._states[index] = self._prior.warm_start(noisy)
            clean = self._prior(noisy, sigma, self._states[index])
            arrays.copy(clean[:, *patch.inner], denoised[:, *patch.core])

        threads.for_each(denoise, range(len(patches)))
        return denoised
