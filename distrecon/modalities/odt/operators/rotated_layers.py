"""The layers that the light meets in a sample that has turned."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.sweep import Layers, Round
from distrecon.numerics import arrays, threads
from distrecon.numerics.communicator import Communicator, Message
from distrecon.numerics.sharding import Sharding, as_slice, narrowed

_BILINEAR, _ZEROS = 0, 0  # as torch numbers its modes


@dataclass(frozen=True)
class RotatedLayers(Layers):
    """The volume x, interpolated onto layers that are one voxel thick and face the light.

    A worker interpolates its own slices for all workers, and gets all slices of its own layers.
    """

    x: Tensor
    communicator: Communicator
    slices: Sharding
    angles_rad: Tensor
    across: Tensor
    """The distance of each column of a layer from the axis, in voxels."""

    @property
    def depths(self) -> Sharding:  # type: ignore[override]
        return Sharding.even(-4, self.x.shape[-1], self.communicator.size)

    @property
    def pixel_bytes(self) -> int:
        return 24 * self.x.shape[-1] // self.communicator.size  # with their gradient, and a copy

    def fetch(self, groups: Round) -> list[Tensor]:
        sends: list[list[Message]] = [[] for _ in range(max(map(len, groups)))]

        def interpolate(number: int) -> None:
            grid, shapes = self._grid(groups, number)
            values = torch.grid_sampler_2d(self._planes, grid, _BILINEAR, _ZEROS, False)
            sends[number] = self._by_worker(values, shapes)

        threads.for_each(interpolate, range(len(sends)))
        depth, sides = len(self.communicator.own(self.depths)), (self.slices.size, len(self.across))
        layers = [
            arrays.empty((len(self.x), depth, len(group), *sides), self.x.device)
            for group in groups[self.communicator.rank]
        ]
        self.communicator.all_to_all([m for some in sends for m in some], self._by_slices(layers))
        return layers

    def accumulators(self, layers: Sequence[Tensor], total: Tensor) -> list[Tensor]:
        return [arrays.zeros(each.shape, each.device) for each in layers]

    def add_gradients(self, groups: Round, gradients: list[Tensor], total: Tensor) -> None:
        grids = [self._grid(groups, number) for number in range(max(map(len, groups)))]
        values = [
            arrays.empty((*self._planes.shape[:2], *grid.shape[1:3]), total.device)
            for grid, _ in grids
        ]
        parts = (
            self._by_worker(each, shapes) for each, (_, shapes) in zip(values, grids, strict=True)
        )
        self.communicator.all_to_all(
            self._by_slices(gradients), [m for some in parts for m in some]
        )
        gradients.clear()

        def spread(number: int, turn: threads.Turn) -> None:
            volume, _ = torch.ops.aten.grid_sampler_2d_backward(
                values[number],
                self._planes,
                grids[number][0],
                _BILINEAR,
                _ZEROS,
                False,
                (True, False),
            )
            with turn():
                total.add_(volume.view(total.shape))

        threads.in_turns(spread, len(values))

    @property
    def _planes(self) -> Tensor:
        return self.x.flatten(0, 1)[None]

    def _grid(self, groups: Round, number: int) -> tuple[Tensor, dict[int, torch.Size]]:
        """Return the points (x, y), from −1 to 1, of every worker's group with this number.

        It also returns the shape (layer, frame, column) of each worker's points, by its rank.
        """
        side, places = self.x.shape[-1], {}
        for rank, (own, depths) in enumerate(zip(groups, self.depths.spans, strict=True)):
            if number < len(own):
                angles = self.angles_rad[as_slice(own[number]), None]
                cos, sin = angles.cos(), angles.sin()
                layers = torch.arange(depths.start, depths.stop, device=angles.device)
                along, across = layers[:, None, None] - (side - 1) / 2, self.across
                places[rank] = torch.stack(
                    [across * cos - along * sin, across * sin + along * cos], -1
                )
        grid = torch.cat([each.flatten(0, 1) for each in places.values()]).mul_(2 / side)
        return grid[None], {rank: each.shape[:3] for rank, each in places.items()}

    def _by_worker(self, values: Tensor, shapes: dict[int, torch.Size]) -> list[Message]:
        """Return views (channel, slice, layer, frame, column) of the values at a grid's points."""
        parts = values[0].split([shape[0] * shape[1] for shape in shapes.values()], dim=1)
        return [
            (rank, part.view(*self.x.shape[:2], *shape))
            for (rank, shape), part in zip(shapes.items(), parts, strict=True)
        ]

    def _by_slices(self, layers: Sequence[Tensor]) -> list[Message]:
        """Return views of each worker's slices in these layers, with the axes of `_by_worker`."""
        return [
            (rank, narrowed(each.movedim(3, 1), 1, span))
            for each in layers
            for rank, span in enumerate(self.slices.spans)
        ]
