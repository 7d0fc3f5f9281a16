"""Cut a stack of slices into slabs of one size, and join their volumes again."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from distrecon.errors import InputError
from distrecon.feedback import counted
from distrecon.io.volume import Planes
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.common.regions.layout import Layout, Pieces, SlabStack
from distrecon.operators.protocols import Model, Window
from distrecon.priors.protocols import Prior

_MOST_HALO = 2  # slices; the data hold each slice in place, so the prior's reach is short
_DIRECT_VOXELS, _SLICES_AT_ONCE = 2**26, 4  # in a slab of a direct solution, and their multiple
_TRIAL_SLICES = 16, 4, 1  # CT's projector takes as long for fewer than the first


@dataclass(frozen=True)
class Slabs(Layout):
    """The layout for a model in which each row of the frames sees one slice, or a few."""

    timing_size: ClassVar = 16, 384

    halo: int = 0
    """The extra slices on each side of a slab, which are solved with it and then dropped."""
    binning: int = 1

    @staticmethod
    def over(whole: Window, model: Model, prior: Prior | None, options: ModelOptions) -> "Slabs":
        """Return the uncut layout, with the halo that the model and the prior need once cut."""
        halo = 0 if prior is None else min(prior.tiling.halo[0], _MOST_HALO)
        return Slabs(whole, halo=model.reach + halo, binning=options.binning)

    def window(self, number: int) -> Window:
        top = self.whole[0].start + self.binning * self._start(number)
        return slice(
            top, min(top + self.binning * self._thickness, self.whole[0].stop)
        ), self.whole[1]

    def cut(self, counts: tuple[int, int]) -> Self:
        if counts[1] != 1 or counts[0] > self._slices:
            raise InputError(
                f"--regions {counts[0]}x{counts[1]} does not fit {counted(self._slices, 'slice')}, "
                "which can only be cut into slabs. Write it like 4x1, with at most one for each."
            )
        return replace(self, counts=counts)

    def choices(self) -> Iterator[Self]:
        numbers = {math.ceil(self._slices / core) for core in range(1, self._slices + 1)}
        return (replace(self, counts=(number, 1)) for number in sorted(numbers))

    def for_direct_solution(self, voxels: int) -> Self | None:
        if self.halo:
            return None
        most = _SLICES_AT_ONCE * max(_DIRECT_VOXELS * self._slices // voxels // _SLICES_AT_ONCE, 1)
        return replace(self, counts=(math.ceil(self._slices / most), 1))

    def trial_sizes(self) -> list[tuple[int, int]]:
        return [(min(self.size[0], self.binning * n), self.size[1]) for n in _TRIAL_SLICES]

    def shape(self, region_shape: Sequence[int]) -> tuple[int, ...]:
        return region_shape[0], self._slices, *region_shape[2:]

    def join(self, pieces: Pieces) -> Planes:
        numbers = range(len(pieces))
        cores, starts = [self._core(n) for n in numbers], [self._start(n) for n in numbers]
        return SlabStack(self.shape(pieces[0][1].shape), pieces, cores, starts)

    @property
    def _slices(self) -> int:
        return math.ceil(self.size[0] / self.binning)

    @property
    def _thickness(self) -> int:
        return min(math.ceil(self._slices / self.counts[0]) + 2 * self.halo, self._slices)

    def _core(self, number: int) -> int:
        """Return the first slice that a slab is responsible for."""
        return self._slices * number // self.counts[0]

    def _start(self, number: int) -> int:
        return min(max(self._core(number) - self.halo, 0), self._slices - self._thickness)
