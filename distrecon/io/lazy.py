"""A volume as a Dask array, whose chunks are read only when they are computed."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from distrecon.io.volume import StoredVolume
from distrecon.numerics.arrays import Floats

if TYPE_CHECKING:
    from dask.array import Array

DaskArray: TypeAlias = "Array"


def lazy_array(volume: StoredVolume | Floats) -> DaskArray:
    """Return the voxels (c, z, y, x), in the chunks that they are stored in, or else by slice."""
    import dask.array  # slow to import, and no run needs it

    chunks = volume.chunks if isinstance(volume, StoredVolume) else (1, 1, -1, -1)
    meta = np.empty((0, 0, 0, 0), np.float32)
    array: Array = dask.array.from_array(
        _Source(volume, volume.shape), chunks, name=False, fancy=False, meta=meta
    )
    return array


@dataclass(frozen=True, eq=False)
class _Source:
    """What Dask needs of an array. Given a NumPy array itself, it would copy all of it at once."""

    volume: StoredVolume | Floats
    shape: tuple[int, ...]
    ndim = 4
    dtype = np.dtype(np.float32)

    def __getitem__(self, index: Any) -> Floats:
        return np.array(self.volume[index])
