"""A worker's store for what its blocks keep between iterations. It can be as large as the data."""

import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

import torch
from torch import Tensor

from distrecon.engines.protocols import Write
from distrecon.io.checkpoints import SavedArray
from distrecon.losses.term import BlockArray, BlockState
from distrecon.numerics import arrays

_Key = tuple[int, BlockArray]


class _Spilled(NamedTuple):
    offset: int
    shape: torch.Size


class BlockStateStore:
    """Holds the first tensors on a GPU, the next in the host's memory, and the rest in a file.

    The file has no name, so it goes with the process however that ends.
    """

    def __init__(
        self,
        room_bytes: int,
        folder: str | None,
        device: torch.device,
        recall: Callable[[str], Tensor | None],
        gpu_room_bytes: int = 0,
    ) -> None:
        self._room, self._gpu_room = room_bytes, gpu_room_bytes
        self._folder = folder if folder and Path(folder).is_dir() else None  # not on every node
        self._device = device
        self._recall = recall
        self._changed: set[_Key] = set()
        self._places: dict[_Key, Tensor | _Spilled] = {}
        self._file: IO[bytes] | None = None
        self._file_bytes = 0

    def of(self, block: int) -> BlockState:
        """Return this block's part of the store."""
        return _OfOneBlock(self, block)

    def load(self, key: _Key) -> Tensor | None:
        if key not in self._places and (recalled := self._recall(_name(key))) is not None:
            self._put(key, recalled := recalled.to(self._device))
            return recalled
        place = self._places.get(key)
        if not isinstance(place, _Spilled):
            return None if place is None else place.to(self._device)
        value = arrays.empty(place.shape)
        self._at(place).readinto(value.numpy().data)  # type: ignore[attr-defined]
        return value.to(self._device)

    def store(self, key: _Key, value: Tensor) -> None:
        """Keep a tensor, which has the same shape as any before it under this key."""
        self._changed.add(key)
        self._put(key, value)

    def save(self, write: Write) -> dict[str, SavedArray]:
        """Write the tensors that were stored since the last call."""
        changed, self._changed = self._changed, set()
        values = ((_name(key), self.load(key)) for key in changed)
        return {name: write(name, value) for name, value in values if value is not None}

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _put(self, key: _Key, value: Tensor) -> None:
        place = self._places.get(key)
        if place is None and value.nbytes <= self._gpu_room:
            place, self._gpu_room = value, self._gpu_room - value.nbytes
        elif place is None and value.nbytes <= self._room:
            place, self._room = torch.empty(0), self._room - value.nbytes
        elif place is None:
            place = self._places[key] = _Spilled(self._file_bytes, value.shape)
            self._file_bytes += value.nbytes
        if isinstance(place, _Spilled):
            self._at(place).write(value.cpu().contiguous().numpy().data)
        else:
            self._places[key] = value.to(place.device)

    def _at(self, place: _Spilled) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115
        self._file.seek(place.offset)
        return self._file


def _name(key: _Key) -> str:
    return f"block-{key[0]}-{key[1].name.lower()}"


class _OfOneBlock(NamedTuple):
    store: BlockStateStore
    block: int

    def get(self, what: BlockArray, /) -> Tensor | None:
        return self.store.load((self.block, what))

    def __setitem__(self, what: BlockArray, value: Tensor, /) -> None:
        self.store.store((self.block, what), value)
