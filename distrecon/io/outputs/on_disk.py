"""Put a new output in its place on a file system."""

import ctypes
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

from distrecon.errors import InputError
from distrecon.io import stores

OLD = "old"
"""The name of an earlier output that was moved aside, beside the new one in the work folder."""

_CURRENT_FOLDER, _RENAME_EXCHANGE = -100, 2
_FLUSHES_AT_ONCE = 16


class OnFileSystem:
    """A `Place` that a rename can fill."""

    def __init__(self, location: str, confirm: Callable[[], None]) -> None:
        self._path, self._confirm = Path(location), confirm

    def is_vacant(self) -> bool:
        path = self._path
        return not os.path.lexists(path) or (path.is_dir() and not any(path.iterdir()))

    def check(self) -> None:
        if is_mount_point(path := self._path):
            inside = f"a name within it, such as {path / 'sample.ome.zarr'}"
            remedy = inside if path.is_dir() else "a name in a mounted folder"
            raise InputError(
                f"{path}: this is a mount point, which cannot be replaced. Give {remedy}."
            )
        if not os.access(path if path.is_dir() else path.parent, os.W_OK):
            raise InputError(f"{path}: cannot write here (it is read-only). Choose another output.")

    def commit(self, staged: str) -> None:
        new = Path(staged)
        with ThreadPoolExecutor(_FLUSHES_AT_ONCE) as pool:  # before the checkpoint goes
            list(pool.map(_flush, [new, *new.rglob("*")]))
        self._confirm()
        if new.is_file() or self.is_vacant():
            new.replace(self._path)
        elif not _exchange(new, self._path):
            # If the run dies between these, the next one puts the earlier output back.
            self._path.replace(new.with_name(OLD))
            new.replace(self._path)
        _flush(self._path.parent)

    def tidy(self) -> None:
        """Do nothing, because the earlier output goes with the work folder."""


def is_mount_point(path: Path) -> bool:
    """Return whether something is mounted here, be it only another folder of the same disk."""
    points = {each.mountpoint for each in psutil.disk_partitions(all=True)}
    return os.path.ismount(path) or str(path.parent.resolve() / path.name) in points


def set_aside(location: str) -> str:
    """Rename a file, and return the new name. No pattern of frames matches its ending."""
    names = (f"{location}.replaced{f'-{n}' * (n > 1)}" for n in itertools.count(1))
    Path(location).rename(free := next(name for name in names if not stores.exists(name)))
    return free


def _exchange(first: Path, second: Path) -> bool:
    """Swap two paths in one step. Returns False where that cannot be done, as on NFS."""
    rename = getattr(ctypes.CDLL(None), "renameat2", None)
    paths = _CURRENT_FOLDER, os.fsencode(first), _CURRENT_FOLDER, os.fsencode(second)
    return rename is not None and rename(*paths, _RENAME_EXCHANGE) == 0


def _flush(path: Path) -> None:
    """Have the disk hold this, so that a loss of power cannot leave it empty."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError:
        if not path.is_dir():  # not every mount can flush a folder
            raise
