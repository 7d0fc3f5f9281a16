"""A volume on disk that a solve starts from."""

from collections.abc import Iterable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from distrecon.io.checkpoints import CheckpointStore, SavedArray
from distrecon.numerics.arrays import Floats
from distrecon.numerics.sharding import SLICES
from distrecon.operators.protocols import Model


class Start(Protocol):
    """A volume that takes the place of any warm start."""

    def read(self, model: Model) -> Tensor:
        """Return this process's shard, on the grid and in the unit that the solver works in."""


class StoredStart(NamedTuple):
    """A solver's volume (c, z, y, x). It is only an address, and can go to any worker."""

    store: CheckpointStore
    volume: SavedArray

    @staticmethod
    def copied(
        source: CheckpointStore, volume: SavedArray, target: CheckpointStore, number: int
    ) -> "StoredStart":
        """Copy a volume to another store, a slice at a time."""
        depths = range(volume.shape[SLICES])
        slices = (source.read(volume, SLICES, range(z, z + 1)) for z in depths)
        return StoredStart.written(slices, target, number)

    @staticmethod
    def written(slices: Iterable[Floats], store: CheckpointStore, number: int) -> "StoredStart":
        """Write the slices (c, 1, y, x) of the start of the region with this number."""
        files = [store.write(f"{number}-{z}", values) for z, values in enumerate(slices)]
        return StoredStart(store, SavedArray.joined(files).model_copy(update={"axis": SLICES}))

    def read(self, model: Model) -> Tensor:
        """Return this process's shard. Slices of another width are padded or cut evenly."""
        sharding = model.shardings(model.communicator.size).volume
        own = model.communicator.own(sharding) if model.communicator.size > 1 else None
        x = torch.from_numpy(self.store.read(self.volume, sharding.axis, own))
        rows, columns = (model.shard_shape[axis] - x.shape[axis] for axis in (-2, -1))
        margins = columns // 2, columns - columns // 2, rows // 2, rows - rows // 2
        return torch.nn.functional.pad(x, margins)
