"""List and read an HDF5 file, whose links may be broken and whose strings take any form."""

import contextlib
import functools
import re
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import h5py
import hdf5plugin  # noqa: F401  (importing it registers the filters)
import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io import inputs

_MOST_GROUPS = 20_000
_MOST_HOPS = 16  # from link to link
_MOST_NUMBERS = 10**7


class Listing(NamedTuple):
    """What a file holds, by path."""

    shapes: dict[str, tuple[int, ...]]
    """The shape of each dataset."""
    broken: list[str]
    """The paths of the links that lead nowhere."""

    @property
    def keys(self) -> list[str]:
        return [*self.shapes, *self.broken]


class Hdf5Tree:
    """An open HDF5 file, whose groups and datasets are reached by their paths."""

    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        self.within = functools.cache(self._walk)
        """within(root) lists a group. A subgroup with several paths is listed under the first."""

    @property
    def listing(self) -> Listing:
        """The listing of the whole file."""
        return self.within("")

    def _walk(self, root: str) -> Listing:
        """List a group, following links too, which h5py's own `visit` does not."""
        found, top = Listing({}, []), _get(self._file, root or "/")
        if not isinstance(top, h5py.Group):
            return found
        seen, queue = {self._file["/"], top}, [(root, top)]
        for prefix, group in queue:
            for name in group:
                item = _get(group, name)
                if item is None:
                    found.broken.append(f"{prefix}/{name}")
                elif isinstance(item, h5py.Dataset):
                    found.shapes[f"{prefix}/{name}"] = item.shape or ()
                elif isinstance(item, h5py.Group) and item not in seen and len(seen) < _MOST_GROUPS:
                    seen.add(item)
                    queue.append((f"{prefix}/{name}", item))
        return found

    def dataset(self, key: str, hops: int = 0) -> Any:
        """Return the dataset at `key`, or None. A broken link on the way is an error."""
        steps = PurePosixPath(key)
        for step in map(str, [*reversed(steps.parents), steps]):
            if _get(self._file, step) is None:
                link = self._file.get(step, getlink=True)
                if link is None:
                    return None
                if isinstance(link, h5py.SoftLink) and hops < _MOST_HOPS:
                    self.dataset(str(PurePosixPath(step).parent / link.path), hops + 1)
                advice = "Put it back."
                if isinstance(link, h5py.ExternalLink):
                    with contextlib.suppress(OSError):  # to say so if it is still being written
                        open_file(self.path.parent / link.filename).close()
                    # HDF5 also looks for the bare name beside the file that holds the link.
                    name = PurePosixPath(link.filename).name
                    if (
                        PurePosixPath(link.filename).is_absolute()
                        and not self.path.with_name(name).exists()
                    ):
                        advice = f"Put it back, or put {name} beside {self.path.name}."
                target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
                raise InputError(
                    f"{self.path}: {step} is a link to {target}, which is missing. {advice}"
                )
        item = self._file[key]
        return item if isinstance(item, h5py.Dataset) else None

    def numbers(self, key: str) -> NDArray[np.float64] | None:
        """Return a small numeric dataset, flattened, or None if there is no such thing."""
        item = _get(self._file, key)
        if not isinstance(item, h5py.Dataset) or item.dtype.kind not in "uif":
            return None
        fits = 0 < (item.size or 0) <= _MOST_NUMBERS
        return np.asarray(item[()], np.float64).reshape(-1) if fits else None

    def text(self, key: str, attribute: str | None = None) -> str:
        """Return a string, or an attribute's, in lower case. It is empty if there is none."""
        item = _get(self._file, key)
        if attribute is not None:
            value = () if item is None else item.attrs.get(attribute, ())
        else:
            value = item[()] if isinstance(item, h5py.Dataset) and item.size == 1 else ()
        parts = (p.decode(errors="replace") if isinstance(p, bytes) else p for p in np.ravel(value))
        return ":".join(part.strip("\0 ").lower() for part in parts if isinstance(part, str))

    def unit(self, key: str) -> str:
        """Return a dataset's unit, in lower case. It is empty if the file gives none."""
        return self.text(key, "units") or self.text(key, "unit")

    def attributes(self, key: str) -> list[str]:
        """Return the names of a group's or a dataset's attributes."""
        item = _get(self._file, key)
        return [] if item is None else list(item.attrs)


@contextlib.contextmanager
def open_tree(path: Path) -> Iterator[Hdf5Tree]:
    """Open an HDF5 file for reading, as an `Hdf5Tree`."""
    inputs.record(path)
    with open_file(path) as file:
        yield Hdf5Tree(path, file)


def open_file(path: Path) -> h5py.File:
    """Open an HDF5 file for reading, unless a writer has it. Its frames may then be incomplete."""
    try:
        return h5py.File(path, "r")
    except OSError as error:
        if isinstance(error, BlockingIOError) or re.search("already open for|SWMR", str(error)):
            raise InputError(
                f"{path}: it is still being written, or its writer did not close it. Wait for the "
                "scan to end, and close any program that has the file open. If the writer crashed, "
                "clear its mark with HDF5's tool: h5clear -s FILE"
            ) from None
        raise


def _get(group: h5py.Group, key: str) -> Any:
    try:
        item = group[key]
    except (KeyError, OSError, RuntimeError):  # absent, a broken link, or a loop of links
        return None
    inputs.record(item.file.filename)  # a link may lead to another file
    return item
