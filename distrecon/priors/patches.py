"""Denoise a volume in overlapping patches."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.numerics import arrays, batches, threads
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

    @property
    def sides(self) -> tuple[int, ...]:
        """The shape of the patch with its halo."""
        return tuple(side.stop - side.start for side in self.outer)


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

    The patches depend on the volume's shape alone, so the result is the same on every engine. They
    suit a CPU's cache, so a GPU takes several of one shape together.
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
        self._stacked: dict[tuple[int, ...], Tensor | None] = {}

    def patches(self, x: Tensor) -> list[Patch]:
        """Return all patches of a volume."""
        return cut(x.shape[1:], self._tiling)

    def __call__(self, x: Tensor, sigma: float, only: Sequence[Patch] | None = None) -> Tensor:
        """Return the denoised volume. With `only`, the rest of it is for the caller to fill."""
        denoised = arrays.empty(x.shape, x.device)
        self.denoise_patches(
            self.patches(x) if only is None else only,
            len(x),
            x.device,
            sigma,
            lambda patch, noisy: arrays.copy(x[:, *patch.outer], noisy),
            lambda patch, core: arrays.copy(core, denoised[:, *patch.core]),
        )
        return denoised

    def denoise_patches(
        self,
        patches: Sequence[Patch],
        channels: int,
        device: torch.device,
        sigma: float,
        read: Callable[[Patch, Tensor], object],
        write: Callable[[Patch, Tensor], object],
    ) -> None:
        """Denoise patches that `read` fills in with their halos, and give `write` their cores."""

        def denoise(stack: Sequence[Patch]) -> None:
            noisy = arrays.empty((len(stack) * channels, *stack[0].sides), device)
            for patch, own in zip(stack, noisy.split(channels), strict=True):
                read(patch, own)
            cores = self._prior(noisy, sigma, self._warm_start(stack, noisy), stack[0].inner)
            for patch, core in zip(stack, cores.split(channels), strict=True):
                write(patch, core)

        if device.type == "cpu":
            threads.for_each(denoise, [[patch] for patch in patches])
        else:
            for stack in self._stacks(patches, channels):
                denoise(stack)

    def _stacks(self, patches: Sequence[Patch], channels: int) -> list[Sequence[Patch]]:
        use, alike = self._prior.gpu_use, defaultdict(list)
        if not use.stacks:
            return [[patch] for patch in patches]
        for patch in patches:
            alike[patch.sides, *((side.start, side.stop) for side in patch.inner)].append(patch)
        return [
            same[some]
            for same in alike.values()
            for some in batches.split(
                len(same), 4 * use.working * channels * math.prod(same[0].sides)
            )
        ]

    def _warm_start(self, stack: Sequence[Patch], noisy: Tensor) -> Tensor | None:
        """Return these patches' warm starts as one array, of which `warm_starts` has views."""
        if (numbers := tuple(patch.number for patch in stack)) not in self._stacked:
            self._stacked[numbers] = state = self._prior.warm_start(noisy)
            parts = [None] * len(stack) if state is None else state.chunk(len(stack))
            for number, part in zip(numbers, parts, strict=True):
                if part is not None and (recalled := self._recall(number)) is not None:
                    part.copy_(recalled.view(part.shape))
                self.warm_starts[number] = part
        return self._stacked[numbers]
