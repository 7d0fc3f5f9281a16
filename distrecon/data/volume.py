"""The OME-Zarr volume. docs/formats.md describes it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import zarr
from ome_zarr_models.v05.image import ImageAttrs

from distrecon.cpu.arrays import Floats
from distrecon.data import stores
from distrecon.data.faults import reading
from distrecon.data.streaming import dask_threads
from distrecon.errors import InputError
from distrecon.physics.protocols import Grid

_CHUNK_SIDE = 512
_SMALLEST_LEVEL = 128  # pixels; the pyramid ends when no side is longer
_COLOURS = ("FFFFFF", "FF00FF")


@dataclass(frozen=True)
class StoredVolume:
    """A volume on disk, at full resolution."""

    location: str
    grid: Grid
    record: dict[str, Any]
    """How it was made."""
    _array: zarr.Array[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """(c, z, y, x)."""
        return self._array.shape

    def planes(self) -> Iterator[Floats]:
        """Yield each slice of each channel in turn."""
        for index in np.ndindex(*self.shape[:2]):
            with reading(self.location):
                plane = np.asarray(self._array[index])
            if np.isnan(plane).any():
                raise InputError(
                    f"{self.location}: chunks of the volume are missing. Copy it again."
                )
            yield plane

    def read(self) -> Floats:
        """Return the whole volume."""
        values = np.empty(self.shape, np.float32)
        for index, plane in zip(np.ndindex(*self.shape[:2]), self.planes(), strict=True):
            values[index] = plane
        return values


def open_volume(location: str) -> StoredVolume:
    """Open a volume that `write_volume` completed."""
    record = stores.read_contents(location, "volume")
    with reading(location):
        group = stores.open_group(location, "r")
        ome: Any = group.attrs["ome"]
        level = ome["multiscales"][0]["datasets"][0]
        scale, translation = level["coordinateTransformations"]
        channels = tuple(channel["label"] for channel in ome["omero"]["channels"])
        grid = Grid(channels, tuple(scale["scale"][1:]), tuple(translation["translation"][1:]))
        array = group[level["path"]]
        assert isinstance(array, zarr.Array)
        return StoredVolume(location, grid, dict(record), array)


def write_volume(values: Floats, grid: Grid, location: str, record: Mapping[str, Any]) -> None:
    """Write values (c, z, y, x) with their pyramid, which halves y and x at each level."""
    group = stores.create(location, "volume")
    level = dask.array.from_array(values, chunks=(1, 1, -1, -1), name=False)
    levels = [level]
    stored: list[Any] = []
    while max(level.shape[2:]) > _SMALLEST_LEVEL and min(level.shape[2:]) > 1:
        level = dask.array.coarsen(np.mean, level, {2: 2, 3: 2}, trim_excess=True)
        levels.append(level)
    for number, level in enumerate(levels):
        stored.append(
            group.create_array(
                str(number),
                shape=level.shape,
                dtype="float32",
                chunks=(1, 1, *(stores.even_chunk(side, _CHUNK_SIDE) for side in level.shape[2:])),
                fill_value=np.nan,  # a lost chunk must not read as empty medium
                dimension_names=("c", "z", "y", "x"),
            )
        )
    with dask_threads() as pool:
        dask.array.store(levels, stored, lock=False, scheduler="threads", pool=pool)
    stores.seal(group, dict(record), ome=_ome_metadata(values, grid, len(levels)))


def _ome_metadata(values: Floats, grid: Grid, levels: int) -> dict[str, Any]:
    datasets = []
    for number in range(levels):
        voxel = np.multiply(grid.voxel_um, (1, 2**number, 2**number))
        origin = grid.origin_um + (voxel - grid.voxel_um) / 2  # coordinates are voxels' centres
        transformations = [
            {"type": "scale", "scale": [1.0, *voxel.tolist()]},
            {"type": "translation", "translation": [0.0, *origin.tolist()]},
        ]
        datasets.append({"path": str(number), "coordinateTransformations": transformations})
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", "unit": "micrometer"} for name in "zyx"),
    ]
    channels = []
    for index, (label, channel) in enumerate(zip(grid.channels, values, strict=True)):
        start, end = display_range(channel)
        window = {
            "min": float(channel.min()),
            "max": float(channel.max()),
            "start": start,
            "end": end,
        }
        colour = _COLOURS[index % len(_COLOURS)]
        channels.append({"label": label, "color": colour, "window": window, "active": True})
    metadata = {
        "version": "0.5",
        "multiscales": [{"name": "distrecon", "type": "mean", "axes": axes, "datasets": datasets}],
        "omero": {"channels": channels},
    }
    return ImageAttrs.model_validate(metadata).model_dump(mode="json", exclude_none=True)


def display_range(values: Floats) -> tuple[float, float]:
    """Return the values to show as black and white: all but the rarest extremes."""
    flat = values.reshape(-1)
    low, high = np.quantile(flat[:: len(flat) // 2**20 | 1], [0.0002, 0.9998]).tolist()
    return (low, high) if high > low else (low, low + 1e-6)
