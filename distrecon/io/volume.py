"""The OME-Zarr volume. docs/formats.md describes it."""

import math
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from distrecon.errors import InputError
from distrecon.io import inputs, stores
from distrecon.io.outputs.kinds import damaged
from distrecon.io.read_errors import reading, retrying
from distrecon.io.streaming import Map, in_threads
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid

_CHUNK_SIDE = 512
_SMALLEST_LEVEL = 128  # pixels; the pyramid ends when no side is longer
_COLOURS = ("FFFFFF", "FF00FF")
_FIT = "fit"
_SAMPLE = 2**20  # voxels of a channel, from which its display range comes


class Planes(Protocol):
    """A volume (c, z, y, x) that need not be in memory. An array will do."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The size along (c, z, y, x)."""

    def __getitem__(self, index: tuple[int, int], /) -> Floats:
        """Return one slice of one channel."""


class FittedFrame(NamedTuple):
    """A measured frame and its misfit, stored with the volume for the report."""

    title: str
    values: Floats
    """The frame and the misfit, as (2, row, column). NaN marks a pixel with no weight."""


@dataclass(frozen=True)
class StoredVolume:
    """A volume on disk, at full resolution."""

    location: str
    grid: Grid
    record: dict[str, Any]
    """The summary of the run or the simulation that made the volume."""
    _array: zarr.Array[Any]

    @property
    def shape(self) -> tuple[int, ...]:
        """The size along (c, z, y, x)."""
        return self._array.shape

    @property
    def chunks(self) -> tuple[int, ...]:
        """The size of a stored chunk along (c, z, y, x)."""
        return self._array.chunks

    def __getitem__(self, index: tuple[int | slice, ...], /) -> Floats:
        with reading(self.location):
            plane = np.asarray(retrying(self.location, self._array.__getitem__, index))
        if np.isnan(plane).any():
            raise self._damaged()
        return plane

    def samples(self) -> list[FittedFrame]:
        """Return the fitted frames that were stored with the volume."""
        with reading(self.location):
            folder = stores.open_group(self.location, "r").get(_FIT)
            if not isinstance(folder, zarr.Group):
                return []
            titles: Any = folder.attrs["titles"]
            found = [FittedFrame(t, np.asarray(folder[str(n)])) for n, t in enumerate(titles)]
        if any(np.isinf(frame.values).all() for frame in found):
            raise self._damaged()
        return found

    def describe(self) -> dict[str, Any]:
        """Return what `info` says of the volume, and of how it was made."""
        grid = {key: list(v) if isinstance(v, tuple) else v for key, v in vars(self.grid).items()}
        version = stores.VERSIONS["volume"]
        return {"format_version": version, "shape": list(self.shape), **grid, **self.record}

    def _damaged(self) -> InputError:
        return InputError(f"{self.location}: chunks of the volume are missing. Copy it again.")

    def planes(self) -> Iterator[Floats]:
        """Yield each slice of each channel in turn."""
        return (self[index] for index in _indices(self))


def to_array(volume: Planes) -> Floats:
    """Read all slices of a volume into one array (c, z, y, x)."""
    values = np.empty(volume.shape, np.float32)
    for index in _indices(volume):
        values[index] = volume[index]
    return values


def _indices(volume: Planes) -> list[tuple[int, int]]:
    return [(c, z) for c in range(volume.shape[0]) for z in range(volume.shape[1])]


def open_volume(location: str) -> StoredVolume:
    """Open a volume that `write_volume` completed."""
    inputs.record(location)
    record = stores.read_contents(location, "volume")
    with reading(location):
        group = stores.open_group(location, "r")
        ome: Any = group.attrs["ome"]
        level = ome["multiscales"][0]["datasets"][0]
        scale, translation = level["coordinateTransformations"]
        channels = tuple(channel["label"] for channel in ome["omero"]["channels"])
        voxel, origin = tuple(scale["scale"][1:]), tuple(translation["translation"][1:])
        grid = Grid(channels, voxel, origin, "unit" in ome["multiscales"][0]["axes"][-1])
        array = group[level["path"]]
        assert isinstance(array, zarr.Array)
        return StoredVolume(location, grid, dict(record), array)


def write_volume(
    values: Planes,
    grid: Grid,
    location: str,
    record: Mapping[str, Any],
    fit: Sequence[FittedFrame] = (),
    map_slices: Map = in_threads,
) -> None:
    """Write a volume a few slices at a time, with a pyramid that halves y and x at each level.

    It is marked complete only once every slice has been read back as it was written.
    """
    group = stores.create(location, "volume")
    if fit:
        folder = group.create_group(_FIT, attributes={"titles": [each.title for each in fit]})
        for number, each in enumerate(fit):
            folder.create_array(
                str(number), data=each.values, chunks=each.values.shape, fill_value=np.inf
            )
    channels, slices, *size = values.shape
    sizes = [size]
    while max(size) > _SMALLEST_LEVEL and min(size) > 1:
        sizes.append(size := [side // 2 for side in size])
    levels = [
        group.create_array(
            str(number),
            shape=(channels, slices, *size),
            dtype="float32",
            chunks=(1, 1, *(stores.even_chunk(side, _CHUNK_SIDE) for side in size)),
            compressors=BloscCodec(cname="lz4", clevel=1),  # as small as by zstd, and much quicker
            fill_value=np.nan,  # a lost chunk must not read as empty medium
            dimension_names=("c", "z", "y", "x"),
        )
        for number, size in enumerate(sizes)
    ]

    def write(index: tuple[int, int]) -> tuple[Floats, list[int]]:
        planes = [values[index]]
        while len(planes) < len(levels):
            planes.append(halved(planes[-1]))
        for level, plane in zip(levels, planes, strict=True):
            level[index] = plane
        return sample_of(planes[0], slices), list(map(_checksum, planes))

    def verify(written: tuple[tuple[int, int], list[int]]) -> None:
        index, checksums = written
        for level, checksum in zip(levels, checksums, strict=True):
            try:
                is_same = _checksum(level[index]) == checksum
            except (ValueError, RuntimeError):  # the codec's
                is_same = False
            if not is_same:
                raise damaged(location, f"slice {index[1]} of level {level.basename}")

    samples, checksums = zip(*map_slices(write, _indices(values)), strict=True)
    map_slices(verify, list(zip(_indices(values), checksums, strict=True)))
    ome = _ome_metadata(np.reshape(samples, (channels, -1)), grid, len(levels))
    stores.mark_complete(group, dict(record), ome=ome)


def _checksum(plane: Any) -> int:
    return zlib.crc32(np.ascontiguousarray(plane, np.float32).data)


def halved(plane: Floats) -> Floats:
    """Return the means of 2 × 2 pixels. An odd last row or column is dropped."""
    rows: Floats = plane[:-1:2] + plane[1::2]
    return (rows[:, :-1:2] + rows[:, 1::2]) / np.float32(4)


def sample_of(plane: Floats, slices: int) -> Floats:
    """Return a slice's extremes, with its share of the voxels that set the display range."""
    stride = slices * math.prod(plane.shape) // _SAMPLE | 1
    return np.append(plane.reshape(-1)[::stride], [plane.min(), plane.max()])


def _ome_metadata(samples: Floats, grid: Grid, levels: int) -> dict[str, Any]:
    from ome_zarr_models.v05.image import ImageAttrs  # slow to import, and workers do not need it

    datasets = []
    for number in range(levels):
        voxel = np.multiply(grid.voxel_um, (1, 2**number, 2**number))
        origin = grid.origin_um + (voxel - grid.voxel_um) / 2  # coordinates are voxels' centres
        transformations = [
            {"type": "scale", "scale": [1.0, *voxel.tolist()]},
            {"type": "translation", "translation": [0.0, *origin.tolist()]},
        ]
        datasets.append({"path": str(number), "coordinateTransformations": transformations})
    unit = {"unit": "micrometer"} if grid.calibrated else {}
    axes = [
        {"name": "c", "type": "channel"},
        *({"name": name, "type": "space", **unit} for name in "zyx"),
    ]
    channels = []
    for index, (label, channel) in enumerate(zip(grid.channels, samples, strict=True)):
        start, end = display_range(channel)
        least, most = float(channel.min()), float(channel.max())
        window = {"min": least, "max": most, "start": start, "end": end}
        colour = _COLOURS[index % len(_COLOURS)]
        channels.append({"label": label, "color": colour, "window": window, "active": True})
    metadata = {
        "version": "0.5",
        "multiscales": [{"name": "distrecon", "type": "mean", "axes": axes, "datasets": datasets}],
        "omero": {"channels": channels},
    }
    return ImageAttrs.model_validate(metadata).model_dump(mode="json", exclude_none=True)


def display_range(sample: Floats | Sequence[Floats]) -> tuple[float, float]:
    """Return the values to show as black and white: all but the rarest extremes."""
    low, high = np.quantile(sample, [0.0002, 0.9998]).tolist()
    return (low, high) if high > low else (low, low + 1e-6)
