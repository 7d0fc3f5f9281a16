"""The files of a checkpoint. docs/formats.md describes them.

Any process may write arrays into a region's folder. They count only once `state.json` names them,
and that file is replaced in one step. So a run that dies at any moment leaves a whole checkpoint.
"""

import contextlib
import json
import math
import os
import zlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from distrecon.errors import InputError
from distrecon.io import stores
from distrecon.io.read_errors import retrying
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.validation import Record

FOLDER = "checkpoint"
"""The name of the checkpoint's folder, within the work folder."""
VERSION = 1
START_AGAIN = "use --overwrite in place of --resume to start again."

_STATE = "state.json"
_UPLOAD_BYTES = 2**23  # what an object store's driver may hold back


class ArrayFile(Record):
    """A file of little-endian float32, with a CRC-32 for each plane of the last two axes."""

    name: Annotated[str, Field(pattern=r"^\w[\w.-]*$")]
    shape: tuple[int, ...] = Field(min_length=2)
    crc32: tuple[int, ...]


class Checkpoint(Record):
    """The saved state of one region's solve, as `state.json` holds it."""

    run: dict[str, Any]
    """The settings and data that determine the result. A run that differs cannot resume."""
    checksum: int
    """The sum of the CRC-32s of the fitted blocks' pixels."""
    iteration: int
    finished: bool
    arrays: dict[str, ArrayFile]
    facts: dict[str, Any]


@dataclass(frozen=True)
class CheckpointStore:
    """The folder of one region's checkpoint. It is only an address, and can go to any worker."""

    location: str

    def write(self, name: str, values: Floats) -> ArrayFile:
        """Write an array, under a name that the committed checkpoint does not use."""
        planes = [values[index] for index in np.ndindex(*values.shape[:-2])]
        sums = self._write(name, (np.ascontiguousarray(plane, "<f4").data for plane in planes))
        return ArrayFile(name=name, shape=values.shape, crc32=sums)

    def read(self, file: ArrayFile) -> Floats:
        """Return a whole array."""
        values = arrays.empty(file.shape).numpy()
        self._read(file, 0, values.reshape(-1, *file.shape[-2:]))
        return values

    def read_plane(self, file: ArrayFile, index: tuple[int, ...]) -> Floats:
        """Return the plane at this index of the leading axes."""
        plane = np.empty(file.shape[-2:], np.float32)
        self._read(file, int(np.ravel_multi_index(index, file.shape[:-2])), plane[None])
        return plane

    def commit(self, saved: Checkpoint) -> None:
        """Make this the checkpoint, and remove the files that it does not name."""
        system, path = stores.file_system(self.location)
        header = {"format": "checkpoint", "version": VERSION}
        text = json.dumps({**header, **saved.model_dump(mode="json")}).encode()
        if stores.is_url(self.location):  # an object arrives whole or not at all
            system.pipe_file(f"{path}/{_STATE}", text)
        else:
            self._write(f"{_STATE}.partial", [memoryview(text)])
            Path(path, f"{_STATE}.partial").replace(Path(path, _STATE))
        named = {_STATE, *(file.name for file in saved.arrays.values())}
        for file in stores.files_under(self.location):
            if file.rpartition("/")[2] not in named:
                system.rm_file(file)

    def saved(self) -> Checkpoint | None:
        """Return the checkpoint, if there is one."""
        where = f"{self.location}/{_STATE}"
        system, path = stores.file_system(where)
        try:
            contents: Mapping[str, Any] = dict(json.loads(retrying(where, system.cat_file, path)))
        except FileNotFoundError:
            return None
        except (TypeError, ValueError):
            raise _damaged(where) from None
        if contents.get("version") != VERSION:
            raise InputError(
                f"{where}: this checkpoint has format version {contents.get('version')}, and this "
                f"release reads version {VERSION}. Upgrade distrecon."
            )
        with contextlib.suppress(ValueError, KeyError):
            return Checkpoint(**{name: contents[name] for name in Checkpoint.model_fields})
        raise _damaged(where)

    def other_data(self) -> InputError:
        """Return the error for a checkpoint that was made from other frames."""
        return InputError(
            f"{self.location}: this checkpoint was made from other data: the frames or their "
            f"geometry differ. Give the same input, or {START_AGAIN}"
        )

    def _write(self, name: str, parts: Iterable[memoryview]) -> tuple[int, ...]:
        system, path = stores.file_system(self.location)
        local, sums = not stores.is_url(self.location), []
        if local:
            Path(path).mkdir(parents=True, exist_ok=True)
        with system.open(f"{path}/{name}", "wb", block_size=_UPLOAD_BYTES) as file:
            for part in parts:
                file.write(part.cast("B"))
                sums.append(zlib.crc32(part))
            if local:  # a node that loses power must not leave a state that names empty files
                file.flush()
                os.fsync(file.fileno())
        return tuple(sums)

    def _read(self, file: ArrayFile, first: int, planes: Floats) -> None:
        where = f"{self.location}/{file.name}"
        system, path = stores.file_system(where)
        size = 4 * math.prod(file.shape[-2:])
        for number, plane in enumerate(planes, first):
            try:
                data = retrying(
                    where, system.cat_file, path, start=number * size, end=(number + 1) * size
                )
            except FileNotFoundError:
                raise _damaged(where) from None
            if len(data) != size or (zlib.crc32(data),) != file.crc32[number : number + 1]:
                raise _damaged(where)
            plane[:] = np.frombuffer(data, "<f4").reshape(plane.shape)


def store_of(work: str, region: int) -> CheckpointStore:
    """Return the store of a region in this work folder."""
    return CheckpointStore(f"{work}/{FOLDER}/{region}")


def stores_in_use(work: str) -> list[CheckpointStore]:
    """Return the stores in this work folder that hold a checkpoint."""
    files = (file.split("/") for file in stores.files_under(f"{work}/{FOLDER}"))
    return [CheckpointStore(f"{work}/{FOLDER}/{file[-2]}") for file in files if file[-1] == _STATE]


def size(work: str) -> int:
    """Return the bytes that the checkpoint in this work folder takes."""
    system = stores.file_system(work)[0]
    return sum(system.size(file) for file in stores.files_under(f"{work}/{FOLDER}"))


def discard(work: str) -> None:
    """Remove the checkpoint in this work folder."""
    for each in stores_in_use(work):  # first, so that a kill leaves no state without its arrays
        stores.remove(f"{each.location}/{_STATE}")
    stores.remove(f"{work}/{FOLDER}")


def _damaged(where: str) -> InputError:
    return InputError(
        f"{where}: this part of the checkpoint is damaged or missing. Restore it, or {START_AGAIN}"
    )
