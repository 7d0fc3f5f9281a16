"""Write a volume as a single file, one slice at a time."""

import contextlib
import io
import json
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import tifffile

from distrecon.errors import InputError
from distrecon.io import signatures
from distrecon.io.volume import StoredVolume

Exporter = Callable[[StoredVolume, Path], None]


def _write_ome_tiff(volume: StoredVolume, path: Path) -> None:
    grid = volume.grid
    channels, slices = volume.shape[:2]
    depths = [grid.origin_um[0] + z * grid.voxel_um[0] for z in range(slices)] * channels
    positions = {
        "Z": depths,
        "Y": [grid.origin_um[1]] * len(depths),
        "X": [grid.origin_um[2]] * len(depths),
    }
    unit = "µm" if grid.calibrated else "pixel"
    metadata = {
        "axes": "CZYX",
        "Channel": {"Name": list(grid.channels)},
        **{f"PhysicalSize{axis}": side for axis, side in zip("ZYX", grid.voxel_um, strict=True)},
        **{f"PhysicalSize{axis}Unit": unit for axis in "ZYX"},
        "Plane": {
            **{f"Position{axis}": values for axis, values in positions.items()},
            **{f"Position{axis}Unit": [unit] * len(depths) for axis in positions},
        },
    }
    with tifffile.TiffWriter(path, ome=True, bigtiff=4 * math.prod(volume.shape) > 2**31) as file:
        file.write(
            # As bytes, because NumPy can lose the end of a file on a full disk in silence.
            (plane.tobytes() for plane in volume.planes()),
            rowsperstrip=volume.shape[2],
            software=signatures.export_software(),
            shape=volume.shape,
            dtype=np.float32,
            photometric="minisblack",
            metadata=metadata,
        )


class _UnfailingFile(io.FileIO):
    """A file that keeps its first failure for later. After one, HDF5 crashes the process."""

    failure: OSError | None = None

    def write(self, data: Any, /) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._keeping_failure():
            while rest:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None, /) -> int:
        with self._keeping_failure():
            super().truncate(size)
        return size or 0

    def raise_failure(self) -> None:
        if self.failure:
            raise self.failure

    @contextlib.contextmanager
    def _keeping_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


def _write_hdf5(volume: StoredVolume, path: Path) -> None:
    with _UnfailingFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        stored = file.create_dataset("volume", volume.shape, np.float32)
        for index, plane in zip(np.ndindex(*volume.shape[:2]), volume.planes(), strict=True):
            stored[index] = plane
            raw.raise_failure()
        record = json.dumps(volume.record)
        stored.attrs.update(axes="czyx", channels=volume.grid.channels, distrecon=record)
        unit = "um" if volume.grid.calibrated else "pixels"
        stored.attrs[f"element_size_{unit}"] = volume.grid.voxel_um  # Fiji and ilastik look for it
        stored.attrs[f"origin_{unit}"] = volume.grid.origin_um
    raw.raise_failure()


def _write_npy(volume: StoredVolume, path: Path) -> None:
    with path.open("wb") as file:
        signatures.write_npy_header(file, volume.shape)
        for plane in volume.planes():
            file.write(plane.astype("<f4").tobytes())


EXPORTERS: dict[str, Exporter] = {
    ".tif": _write_ome_tiff,
    ".tiff": _write_ome_tiff,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".npy": _write_npy,
}


def exporter_for(location: str) -> Exporter:
    """Return the writer that a file's ending asks for."""
    exporter = EXPORTERS.get(Path(location).suffix.lower())
    if exporter is None:
        raise InputError(
            f"{location}: export writes a local .ome.tif, .h5 or .npy file. Rename it."
        )
    return exporter
