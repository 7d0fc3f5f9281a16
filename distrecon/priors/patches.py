"""Denoise a volume in overlapping patches."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from distrecon.cpu import arrays, threads
from distrecon.priors.protocols import Box, Prior, Tiling


class Patch(NamedTuple):
    """Ranges along (z, y, x)."""

    outer: Box
    """The patch and its halo, in the volume."""
    core: Box
    """The part that the patch is responsible for, in the volume."""
    inner: Box
    """The same part, in the patch."""


def cut(shape: Sequence[int], tiling: Tiling) -> list[Patch]:
    """Cover a volume of this shape (z, y, x) with patches of nearly equal size."""
    axes = []
    strides = (1, tiling.stride, tiling.stride)
    for size, margin, most, stride in zip(shape, tiling.halo, tiling.largest, strides, strict=True):
        steps = math.ceil(size / stride)
        count = math.ceil(steps / max(most // stride, 1))
        edges = (min(stride * (steps * i // count), size) for i in range(count + 1))
        spans = []
        for start, stop in itertools.pairwise(edges):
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

    def __init__(self, prior: Prior, largest: tuple[int, int, int] | None = None) -> None:
        self._prior = prior
        self._tiling = prior.tiling._replace(largest=largest or prior.tiling.largest)
        self._states: dict[int, Tensor | None] = {}

    def __call__(self, x: Tensor, sigma: float) -> Tensor:
        patches = cut(x.shape[1:], self._tiling)
        denoised = arrays.empty(x.shape, x.device)

        def denoise(index: int) -> None:
            patch = patches[index]
            view = x[:, *patch.outer]
            noisy = arrays.copy(view, arrays.empty(view.shape, x.device))
            if index not in self._states:
                self._states[index] = self._prior.warm_start(noisy)
            clean = self._prior(noisy, sigma, self._states[index], patch.inner)
            arrays.copy(clean, denoised[:, *patch.core])

        threads.for_each(denoise, range(len(patches)))
        return denoised
