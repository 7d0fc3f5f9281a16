"""Microsoft's compound files, which hold named streams of bytes in sectors."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

_Run = tuple[int, int]
"""The offset and the length of a stream's piece in the file, in bytes."""


class OleFile:
    """The streams of a compound file, by their paths in any letter case.

    The directory is parsed once, which takes seconds for a large file. The file does not stay open.
    """

    def __init__(self, path: Path) -> None:
        import olefile

        self.path, self._file_bytes = path, path.stat().st_size
        with path.open("rb") as file, olefile.OleFileIO(file) as ole:
            self._small: dict[str, bytes] = {}
            self._entries: dict[str, tuple[int, int]] = {}
            for name, entry in _streams(ole.root):
                self._entries[name] = entry.isectStart, entry.size
                if entry.size < ole.minisectorcutoff:
                    self._small[name] = ole.openstream(name).read()
            self._sector_bytes: int = ole.sectorsize
            self._next: NDArray[np.int64] = np.array(ole.fat, np.int64)
            self.defects = [str(message) for _, message in ole.parsing_issues]
        self._run_ends = np.flatnonzero(self._next != np.arange(1, len(self._next) + 1))

    def __contains__(self, name: str) -> bool:
        return name.lower() in self._entries

    def size(self, name: str) -> int:
        """Return a stream's length in bytes. Raises ValueError if the file lacks some of them."""
        name = name.lower()
        if name in self._small:
            held = len(self._small[name])
        else:
            held = sum(length for _, length in self._runs(name))
        if held < self._entries[name][1]:
            raise ValueError(f"the stream {name} breaks off")
        return held

    def read(self, name: str, start: int, stop: int) -> bytes:
        """Return a stream's bytes from `start` up to `stop`, and read no others."""
        if (small := self._small.get(name.lower())) is not None:
            return small[start:stop]
        pieces, passed = [], 0
        with self.path.open("rb") as file:
            for offset, length in self._runs(name.lower()):
                first, last = max(start - passed, 0), min(stop - passed, length)
                if first < last:
                    file.seek(offset + first)
                    pieces.append(file.read(last - first))
                passed += length
        return b"".join(pieces)

    def _runs(self, name: str) -> Iterator[_Run]:
        """Yield a large stream's pieces in order, as far as the file holds them."""
        sector, left = self._entries[name]
        left = min(left, self._file_bytes)
        while left > 0 and sector < len(self._next):
            found = np.searchsorted(self._run_ends, sector)
            last = (
                int(self._run_ends[found]) if found < len(self._run_ends) else len(self._next) - 1
            )
            offset = (sector + 1) * self._sector_bytes  # the header takes the place of one sector
            length = min((last + 1 - sector) * self._sector_bytes, left)
            yield offset, min(length, max(self._file_bytes - offset, 0))
            sector, left = int(self._next[last]), left - length


def _streams(storage: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    import olefile

    for entry in storage.kids:
        name = prefix + entry.name.lower()
        if entry.entry_type == olefile.STGTY_STREAM:
            yield name, entry
        else:
            yield from _streams(entry, f"{name}/")
