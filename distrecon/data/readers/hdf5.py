"""HDF5 files, with their links and compression plug-ins."""

from pathlib import Path, PurePosixPath
from typing import Any

import h5py
import hdf5plugin  # noqa: F401  (importing it registers the filters)
from numpy.typing import NDArray

from distrecon.data.readers.source import Index, Source, choose
from distrecon.errors import InputError

_MOST_LISTED = 1000
_MOST_HOPS = 16  # from link to link


def open_hdf5(path: Path, name: str | None) -> Source:
    """Open the dataset at the path `name`, or the file's only stack."""
    with h5py.File(path, "r") as file:
        key = None if name is None else "/" + name.strip("/")
        if key is None or not isinstance(_follow(path, file, key), h5py.Dataset):
            key = choose(path, key, _datasets(file))
        dataset = file[key]
        _check_sources(path, key, dataset)
        shape, dtype = dataset.shape or (), dataset.dtype

    def read(index: Index) -> NDArray[Any]:
        with h5py.File(path, "r") as file:
            return file[key][index]  # type: ignore[no-any-return]

    return Source(shape, dtype, read)


def _get(group: h5py.Group, key: str) -> Any:
    try:
        return group[key]
    except (KeyError, OSError, RuntimeError):  # absent, a broken link, or a loop of links
        return None


def _follow(path: Path, file: h5py.File, key: str, hops: int = 0) -> Any:
    """Return what is at `key`, or None. A broken link on the way is an error that names it."""
    steps = PurePosixPath(key)
    for step in map(str, [*reversed(steps.parents), steps]):
        if _get(file, step) is None:
            link = file.get(step, getlink=True)
            if link is None:
                return None
            if isinstance(link, h5py.SoftLink) and hops < _MOST_HOPS:
                _follow(path, file, str(PurePosixPath(step).parent / link.path), hops + 1)
            target = f"{link.filename}:{link.path}" if hasattr(link, "filename") else link.path
            raise InputError(
                f"{path}: {step} is a link to {target}, which is missing. Put it back."
            )
    return file[key]


def _datasets(file: h5py.File) -> dict[str, tuple[int, ...]]:
    """List datasets, through links too. h5py's own `visit` does not follow them."""
    found, seen, queue = {}, {file["/"]}, [("", file)]
    for prefix, group in queue:
        for name in group:
            item = _get(group, name)
            if isinstance(item, h5py.Dataset):
                found[f"{prefix}/{name}"] = item.shape or ()
            elif isinstance(item, h5py.Group) and item not in seen and len(seen) < _MOST_LISTED:
                seen.add(item)
                queue.append((f"{prefix}/{name}", item))
    return found


def _check_sources(path: Path, key: str, dataset: h5py.Dataset) -> None:
    """HDF5 reads a virtual dataset's missing files as zeros, without a word."""
    folder = Path(dataset.file.filename).parent
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        name = source.file_name
        if name != "." and not any((folder / p).exists() for p in (name, Path(name).name)):
            raise InputError(f"{path}: {key} draws on {name}, which is missing. Put it back.")
