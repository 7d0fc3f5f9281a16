"""The formats of an export, and which of them an output's name asks for."""

import contextlib
import io
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from distrecon.errors import InputError
from distrecon.io import signatures
from distrecon.io.export.converted import ConvertedVolume
from distrecon.io.export.tiff import write_ome_tiff, write_slices
from distrecon.io.outputs.kinds import FILE, SLICES, OutputKind

Exporter = Callable[[ConvertedVolume, Path], None]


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


def _write_hdf5(volume: ConvertedVolume, path: Path) -> None:
    with _UnfailingFile(path, "w+") as raw, h5py.File(raw, "w") as file:
        stored = file.create_dataset("volume", volume.shape, volume.dtype)
        for index, plane in zip(np.ndindex(*volume.shape[:2]), volume.planes(), strict=True):
            stored[index] = plane
            raw.raise_failure()
        record = json.dumps(volume.record)
        stored.attrs.update(axes="czyx", channels=volume.grid.channels, distrecon=record)
        unit = "um" if volume.grid.calibrated else "pixels"
        stored.attrs[f"element_size_{unit}"] = volume.grid.voxel_um  # Fiji and ilastik look for it
        stored.attrs[f"origin_{unit}"] = volume.grid.origin_um
        if volume.ranges:
            stored.attrs["range"] = np.array(volume.ranges)
    raw.raise_failure()


def _write_npy(volume: ConvertedVolume, path: Path) -> None:
    with path.open("wb") as file:
        comment = " ".join(volume.scale_lines())
        signatures.write_npy_header(file, volume.shape, volume.dtype.str, comment)
        for plane in volume.planes():
            file.write(plane.tobytes())


EXPORTERS: dict[str, Exporter] = {
    ".tif": write_ome_tiff,
    ".tiff": write_ome_tiff,
    ".h5": _write_hdf5,
    ".hdf5": _write_hdf5,
    ".npy": _write_npy,
}


def format_of(output: str) -> tuple[OutputKind, Exporter]:
    """Return the kind of output and the writer that a name's ending asks for."""
    if output.endswith("/"):
        return SLICES, write_slices
    if (exporter := EXPORTERS.get(Path(output).suffix.lower())) is None:
        raise InputError(
            f"{output}: export writes a local .ome.tif, .h5 or .npy file. Rename it, or end the "
            "name with a slash for a folder with one TIFF a slice."
        )
    return FILE, exporter
