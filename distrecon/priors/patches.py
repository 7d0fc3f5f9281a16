"""Denoise a volume in overlapping patches."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.priors.protocols import UNLIMITED, Box, Prior, Tiling

_DEEP, _SIDE_IF_DEEP = 64, 256  # so that a patch of many slices is still a small part of a volume


class Patch(NamedTuple):
    """One patch of a volume, as ranges along (z, y, x)."""

    number: int
    outer: Box
    """The patch and its halo, in the volume."""
    core: Box
    """The part that the patch is responsible for, in the volume."""
    inner: Box
    """The core again, in the coordinates of the patch with its halo."""


def fitted_to(depth: int, tiling: Tiling) -> Tiling:
    """Return the tiling for a volume of so many slices. Deep patches are made narrower."""
    z, y, x = tiling.largest
    if min(depth, z) <= _DEEP or max(y, x) == UNLIMITED:
        return tiling
    return tiling._replace(largest=(z, min(y, _SIDE_IF_DEEP), min(x, _SIDE_IF_DEEP)))


def cut(shape: Sequence[int], tiling: Tiling) -> list[Patch]:
    """Cover a volume of this shape (z, y, x) with patches of nearly equal size."""
    axes, largest = [], fitted_to(shape[0], tiling).largest
    strides = (1, tiling.stride, tiling.stride)
    for size, margin, most, stride in zip(shape, tiling.halo, largest, strides, strict=True):
        steps = math.ceil(size / stride)
        count = math.ceil(steps / max(most // stride, 1))
        edges = (min(stride * (steps * i // count), size) for i in range(count + 1))
        spans = []
        for start, stop in itertools.pairwise(edges):
            first, last = max(start - margin, 0), min(stop + margin, size)
            inner = slice(start - first, stop - first)
            spans.append((slice(first, last), slice(start, stop), inner))
        axes.append(spans)
    boxes = (zip(*spans, strict=True) for spans in itertools.product(*axes))
    return [Patch(number, *each) for number, each in enumerate(boxes)]


class PatchedDenoiser:
    """A `Denoiser` that applies a prior patch by patch, and keeps each patch's warm start.

    The patches depend on the volume's shape alone, so the result is the same on every engine.
    """

    def __init__(
        self,
        prior: Prior,
        largest: tuple[int, int, int] | None = None,
        recall: Callable[[int], Tensor | None] = lambda _: None,
    ) -> None:
        """`recall` gives the warm start that a patch with this number had come to, if any."""
        self._prior = prior
        self._tiling = prior.tiling._replace(largest=largest or prior.tiling.largest)
        self._recall = recall
        self.warm_starts: dict[int, Tensor | None] = {}

    def patches(self, x: Tensor) -> list[Patch]:
        """Return all patches of a volume."""
        return cut(x.shape[1:], self._tiling)

    def __call__(self, x: Tensor, sigma: float, only: Sequence[Patch] | None = None) -> Tensor:
        """Return the denoised volume. With `only`, the rest of it is for the caller to fill."""
        denoised = arrays.empty(x.shape, x.device)

        def denoise(patch: Patch) -> None:
            arrays.copy(self.core(patch, x[:, *patch.outer], sigma), denoised[:, *patch.core])

        threads.for_each(denoise, self.patches(x) if only is None else only)
        return denoised

    def core(self, patch: Patch, outer: Tensor, sigma: float) -> Tensor:
        """Return one patch's denoised core, given its values with their halo."""
        return self._core(patch, arrays.copy(outer, arrays.empty(outer.shape, outer.device)), sigma)

    def _core(self, patch: Patch, noisy: Tensor, sigma: float) -> Tensor:
        if patch.number not in self.warm_starts:
            state = self._recall(patch.number)
            self.warm_starts[patch.number] = (
                self._prior.warm_start(noisy) if state is None else state.to(noisy.device)
            )
        return self._prior(noisy, sigma, self.warm_starts[patch.number], patch.inner)
