"""The files of a checkpoint. docs/formats.md describes them.

Any process may write arrays into a region's folder. They count only once `state.json` names them,
and that file is replaced in one step. So a run that dies at any moment leaves a whole checkpoint.
"""

import contextlib
import itertools
import json
import math
import os
import re
import zlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from distrecon.errors import InputError, RunError
from distrecon.io import stores
from distrecon.io.read_errors import retrying
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.sharding import as_slice, overlap, shifted
from distrecon.validation import Record

FOLDER = "checkpoint"
"""The name of the checkpoint's folder, within the work folder."""
VERSION = 2
START_AGAIN = "use --overwrite without --resume to start again."

_STATE = "state.json"
_OWN = re.compile(r"state\.json(\.partial)?|\d+-[0-9a-f]{8}-[\w-]+")
_UPLOAD_BYTES = 2**23  # what an object store's driver may hold back


class ArrayFile(Record):
    """A file of little-endian float32, with a CRC-32 for each plane of the last two axes."""

    name: Annotated[str, Field(pattern=r"^\w[\w.-]*$")]
    shape: tuple[int, ...] = Field(min_length=2)
    crc32: tuple[int, ...]


class SavedArray(Record):
    """An array whose parts lie side by side along one axis, each in a file of one writer."""

    axis: int = Field(-1, lt=0)
    """The axis, counted from the end."""
    parts: tuple[ArrayFile, ...]

    @staticmethod
    def joined(shards: Sequence["SavedArray"]) -> "SavedArray":
        """Return the array whose shards these are, in the order of their ranges."""
        parts = tuple(part for each in shards for part in each.parts)
        return SavedArray(axis=shards[0].axis, parts=parts)

    @property
    def shape(self) -> tuple[int, ...]:
        shape = list(self.parts[0].shape)
        shape[self.axis] = sum(part.shape[self.axis] for part in self.parts)
        return tuple(shape)


class Checkpoint(Record):
    """The saved state of one region's solve, as `state.json` holds it."""

    run: dict[str, Any]
    """The settings and data that determine the result. A run that differs cannot resume."""
    checksum: int
    """The sum of the CRC-32s of the fitted blocks' pixels."""
    iteration: int
    finished: bool
    arrays: dict[str, SavedArray]
    facts: dict[str, Any]


@dataclass(frozen=True)
class CheckpointStore:
    """The folder of one region's checkpoint. It is only an address, and can go to any worker."""

    location: str
    permits: tuple[str, ...] = ()
    """Files without which nothing is committed. They go when the writer's turn has ended."""

    def write(self, name: str, values: Floats) -> SavedArray:
        """Write an array, under a name that the committed checkpoint does not use."""
        if not values.size:
            return SavedArray(parts=())
        planes = [values[index] for index in np.ndindex(*values.shape[:-2])]
        sums = self._write(name, (np.ascontiguousarray(plane, "<f4").data for plane in planes))
        return SavedArray(parts=(ArrayFile(name=name, shape=values.shape, crc32=sums),))

    def read(self, saved: SavedArray, axis: int = -1, span: range | None = None) -> Floats:
        """Return an array, or only this range of it along an axis."""
        box = [range(side) for side in saved.shape]
        box[axis] = box[axis] if span is None else span
        return self._read(saved, box)

    def read_plane(self, saved: SavedArray, index: tuple[int, ...]) -> Floats:
        """Return the plane at this index of the leading axes."""
        sides = saved.shape[-2:]
        return self._read(saved, [*(range(i, i + 1) for i in index), *map(range, sides)]).reshape(
            sides
        )

    def commit(self, saved: Checkpoint) -> None:
        """Make this the checkpoint, and remove the files that it does not name."""
        system, path = stores.file_system(self.location)
        header = {"format": "checkpoint", "version": VERSION}
        text = json.dumps({**header, **saved.model_dump(mode="json")}).encode()
        if not stores.is_url(self.location):
            self._write(f"{_STATE}.partial", [memoryview(text)])
        if not all(map(stores.exists, self.permits)):
            raise RunError(f"{self.location}: another writer has taken this checkpoint over.")
        if stores.is_url(self.location):  # an object arrives whole or not at all
            system.pipe_file(f"{path}/{_STATE}", text)
        else:
            Path(path, f"{_STATE}.partial").replace(Path(path, _STATE))
        named = {_STATE, *(file.name for each in saved.arrays.values() for file in each.parts)}
        for name in set(filter(_OWN.fullmatch, stores.names_in(self.location))) - named:
            with contextlib.suppress(FileNotFoundError):
                system.rm_file(f"{path}/{name}")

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
        if contents.get("version") not in (1, VERSION):
            raise InputError(
                f"{where}: this checkpoint has format version {contents.get('version')}, and this "
                f"release reads up to version {VERSION}. Upgrade distrecon."
            )
        with contextlib.suppress(ValueError, KeyError, AttributeError):
            if contents["version"] == 1:  # each array was one file
                files = contents["arrays"].items()
                contents = {**contents, "arrays": {name: {"parts": [file]} for name, file in files}}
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

    def _read(self, saved: SavedArray, box: Sequence[range]) -> Floats:
        """Return the part of an array that has this range along each axis."""
        values, start = arrays.empty(list(map(len, box))).numpy(), 0
        for file in saved.parts:
            held = [range(side) for side in file.shape]
            held[saved.axis] = range(start, start := start + file.shape[saved.axis])
            shared = list(map(overlap, box, held))
            source, target = (
                [shifted(span, -side.start) for span, side in zip(shared, sides, strict=True)]
                for sides in (held, box)
            )
            indices = (itertools.product(*spans[:-2]) for spans in (source, target))
            for at, to in zip(*indices, strict=True) if all(shared) else ():
                plane = self._read_plane(file, at)[*map(as_slice, source[-2:])]
                values[*to, *map(as_slice, target[-2:])] = plane
        return values

    def _read_plane(self, file: ArrayFile, index: tuple[int, ...]) -> Floats:
        where, size = f"{self.location}/{file.name}", 4 * math.prod(file.shape[-2:])
        system, path = stores.file_system(where)
        number = int(np.ravel_multi_index(index, file.shape[:-2])) if index else 0
        try:
            data = retrying(
                where, system.cat_file, path, start=number * size, end=(number + 1) * size
            )
        except FileNotFoundError:
            raise _damaged(where) from None
        if len(data) != size or (zlib.crc32(data),) != file.crc32[number : number + 1]:
            raise _damaged(where)
        return np.frombuffer(data, "<f4").reshape(file.shape[-2:])


def store_of(work: str, region: int, permits: tuple[str, ...] = ()) -> CheckpointStore:
    """Return the store of a region in this work folder."""
    return CheckpointStore(f"{work}/{FOLDER}/{region}", permits)


def stores_in_use(work: str) -> list[CheckpointStore]:
    """Return the stores in this work folder that hold a checkpoint."""
    return [store_of(work, region) for region, name in sorted(_files(work)) if name == _STATE]


def size(work: str) -> int:
    """Return the bytes that the checkpoint in this work folder takes."""
    return sum(_files(work).values())


def discard(work: str) -> None:
    """Remove the checkpoint in this work folder, and nothing else."""
    files, (system, path) = _files(work), stores.file_system(f"{work}/{FOLDER}")
    # The states go first, so that a kill leaves none without its arrays.
    for region, name in sorted(files, key=lambda file: file[1] != _STATE):
        system.rm_file(f"{path}/{region}/{name}")
    for number in filter(str.isdecimal, stores.names_in(f"{work}/{FOLDER}")):
        stores.remove_if_empty(f"{work}/{FOLDER}/{number}")
    stores.remove_if_empty(f"{work}/{FOLDER}")


def _files(work: str) -> dict[tuple[int, str], int]:
    """Return the size of each file that a checkpoint has here, by its region and name."""
    found = (
        (*p.partition("/"), size) for p, size in stores.sizes_under(f"{work}/{FOLDER}").items()
    )
    return {
        (int(region), name): size or 0
        for region, _, name, size in found
        if region.isdecimal() and _OWN.fullmatch(name)
    }


def _damaged(where: str) -> InputError:
    return InputError(
        f"{where}: this part of the checkpoint is damaged or missing. Restore it, or {START_AGAIN}"
    )
