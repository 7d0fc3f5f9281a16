"""Cut the volume of the general model into slabs, each with the rows that its rays cross."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.modalities.ct.operators.general.model import GeneralModel
from distrecon.operators.protocols import Model, Window
from distrecon.priors.protocols import Prior

_COMPARED = 8  # slabs, to find the largest
_TRIAL_ROWS = 96, 32


@dataclass(frozen=True, kw_only=True)
class CrossedSlabs(Slabs):
    """The layout in which a slab is solved together with all other slices that its rows see.

    A direct solution needs no other slices, except in a slab whose fit is checked.
    """

    timing_size: ClassVar = 48, 192

    uncut: GeneralModel
    is_direct: bool = False

    @staticmethod
    def over(whole: Window, model: Model, prior: Prior | None, options: ModelOptions) -> Slabs:
        assert isinstance(model, GeneralModel)
        halo = Slabs.over(whole, model, prior, options).halo
        used = model.of_slices(model.wanted, halo).region
        return CrossedSlabs(used, halo=halo, binning=options.binning, uncut=model)

    def model(self, number: int, build: Callable[[Window], Model]) -> GeneralModel:
        slab = self._slab(number)
        return slab.for_finished_volume() if self.is_direct and number not in self.checked else slab

    def window(self, number: int) -> Window:
        return self._slab(number).region

    @property
    def candidates(self) -> Collection[int]:
        count = self.counts[0]
        return {count // 2, count - 1, *range(0, count, math.ceil(count / _COMPARED))}

    @functools.cached_property
    def checked(self) -> Collection[int]:
        middle = self._slab(number := self.counts[0] // 2)
        is_thin = len(middle.solved) <= 2 * len(middle.wanted) + _COMPARED
        return [number] * (is_thin or (self.counts[0] == 1 and self._slices > 1))

    def for_preview(self, row: int) -> dict[str, Any]:
        every, seen = map(self.uncut.slices_at, (self.uncut.crop[0], slice(row, row + 1)))
        number = min(max(seen[len(seen) // 2] - every.start, 0), len(every) - 1)
        return {"box": f"{number}:{number + 1},:,:"}

    def for_direct_solution(self, voxels: int) -> Self | None:
        cut = super().for_direct_solution(voxels * self._slices // len(self.uncut.solved))
        return cut and dataclasses.replace(cut, is_direct=True)

    def trial_sizes(self) -> list[tuple[int, int]]:
        return [(min(self.size[0], self.binning * rows), self.size[1]) for rows in _TRIAL_ROWS]

    @property
    def _slices(self) -> int:
        return len(self.uncut.wanted)

    def _start(self, number: int) -> int:
        return self._core(number)

    def _slab(self, number: int) -> GeneralModel:
        slices = self.uncut.wanted[self._core(number) : self._core(number + 1)]
        return self.uncut.of_slices(slices, self.halo)
