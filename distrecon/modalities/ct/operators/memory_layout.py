"""The layout that the projector works in: slices innermost, in groups of up to `LANES`."""

import math
from dataclasses import dataclass

from torch import Tensor

from distrecon.modalities.ct.operators import projector_kernels as kernels
from distrecon.numerics import arrays, threads
from distrecon.numerics.simd import LANES


@dataclass(frozen=True)
class LaneLayout:
    """The `Basis` that turns (1, z, y, x) into (group, y, x, lane).

    A group holds no more lanes than it needs, so that a thin slab takes little memory. Kernels load
    `LANES` floats all the same, and so each row ends in some spare voxels. All spares are zero.
    """

    slices: int
    side: int

    @property
    def groups(self) -> int:
        return math.ceil(self.slices / LANES)

    @property
    def lanes(self) -> int:
        return math.ceil(self.slices / self.groups)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.groups, self.side, self.side + (LANES - 1) // self.lanes, self.lanes

    def analyse(self, volume: Tensor) -> Tensor:
        return self.pack(volume[0], self.shape)

    def synthesise(self, coefficients: Tensor) -> Tensor:
        volume = arrays.empty((1, self.slices, self.side, self.side), coefficients.device)
        self.unpack(coefficients, volume[0])
        return volume

    def pack(self, planes: Tensor, shape: tuple[int, ...], offset: int = 0) -> Tensor:
        """Return (z, i, j) as (group, i, offset + j, lane), in zeros of this shape."""
        _, count, length = planes.shape
        if planes.is_cpu:
            packed = arrays.empty(shape)
            threads.for_ranges(
                kernels.to_lanes, count, planes.numpy(), self.lanes, offset, packed.numpy()
            )
            return packed
        packed = arrays.zeros(shape, planes.device)
        for lanes, some in self._matching(packed[:, :, offset : offset + length], planes):
            lanes.copy_(some)
        return packed

    def unpack(self, packed: Tensor, planes: Tensor, offset: int = 0) -> None:
        """Copy (group, i, offset + j, lane) into `planes`, whose axes are (z, i, j)."""
        _, count, length = planes.shape
        if packed.is_cpu:
            threads.for_ranges(
                kernels.from_lanes, count, packed.numpy(), self.lanes, offset, planes.numpy()
            )
            return
        for lanes, some in self._matching(packed[:, :, offset : offset + length], planes):
            some.copy_(lanes)

    def _matching(self, packed: Tensor, planes: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Return views of the same values in both: for the full groups, and for the last one."""
        full, rest = divmod(len(planes), self.lanes)
        grouped = planes[: full * self.lanes].unflatten(0, (full, self.lanes))
        pairs = [(packed[:full, ..., : self.lanes], grouped.movedim(1, -1))]
        return pairs + [(packed[-1, ..., :rest], planes[-rest:].movedim(0, -1))] * bool(rest)
