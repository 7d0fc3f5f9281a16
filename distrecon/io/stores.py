"""What all of distrecon's Zarr stores share: a place, a kind, a version and a last write."""

import contextlib
import importlib.metadata
import json
import math
import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Literal

import fsspec
import zarr

from distrecon.errors import InputError
from distrecon.feedback import in_bytes

Kind = Literal["dataset", "volume"]

VERSIONS: dict[Kind, int] = {"dataset": 2, "volume": 1}
KEY = "distrecon"
"""The root attribute that holds a store's header."""
WORK_SUFFIX = ".distrecon-work"
INCOMING, MOVING = "incoming", "moving"
"""The subgroup that holds a store's arrays while its header has the key `MOVING`."""

_REMOVALS_AT_ONCE = 8


def is_url(location: str) -> bool:
    """Return whether fsspec, and not the local file system, holds this location."""
    return "://" in location


def normalise(location: str | Path) -> str:
    """Return a URL, or an absolute path that means the same to every worker."""
    text = str(location).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text))  # noqa: PTH100, PTH111


def file_system(location: str) -> tuple[Any, str]:
    """Return the fsspec file system that holds a location, and the path within it."""
    if not is_url(location):
        return fsspec.filesystem("file"), location
    try:
        # Other processes write here too, so no listing may be remembered.
        return fsspec.core.url_to_fs(location, use_listings_cache=False)  # type: ignore[no-any-return]
    except (ImportError, ValueError) as error:
        raise InputError(f"{location}: {error}. Use a local path, or install the driver.") from None


def exists(location: str) -> bool:
    """Return whether anything has this name, be it only a link that leads nowhere."""
    system, path = file_system(location)
    return bool(system.exists(path)) if is_url(location) else os.path.lexists(location)


def names_in(location: str) -> list[str]:
    """Return the names of what lies directly in a folder. One that is not there holds nothing."""
    system, path = file_system(location)
    try:
        paths = system.ls(path, detail=False) if is_url(location) else os.listdir(path)  # noqa: PTH208
    except (FileNotFoundError, NotADirectoryError):
        return []
    return [each.rstrip("/").rpartition("/")[2] for each in paths]


def sizes_under(location: str) -> dict[str, int | None]:
    """Return the size of each file below a folder, by its path within that. A link has none."""
    system, path = file_system(location)
    if is_url(location):
        found = system.find(path, detail=True).items()
        inside = ((file.removeprefix(f"{path}/"), facts) for file, facts in found if file != path)
        return {name: facts["size"] for name, facts in inside if name and not name.endswith("/")}
    sizes: dict[str, int | None] = {}
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), os.scandir(path) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                sizes |= {f"{entry.name}/{n}": size for n, size in sizes_under(entry.path).items()}
            else:
                with contextlib.suppress(FileNotFoundError):  # another process has removed it
                    sizes[entry.name] = None if entry.is_symlink() else entry.stat().st_size
    return sizes


def write_file(location: str, contents: bytes) -> None:
    """Write a small file, which arrives whole or not at all."""
    system, path = file_system(location)
    if is_url(location):
        system.pipe_file(path, contents)
        return
    partial = Path(path).with_name(f".{Path(path).name}.distrecon")
    try:
        partial.write_bytes(contents)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove(location: str) -> None:
    """Remove a file or a folder, if it is there."""
    # Not fsspec's `rm`, which would read brackets and stars in a name as a pattern.
    if is_url(location):
        system, path = file_system(location)
        with ThreadPoolExecutor(_REMOVALS_AT_ONCE) as pool:
            list(pool.map(system.rm_file, system.find(path)))
    elif Path(location).is_dir() and not Path(location).is_symlink():
        shutil.rmtree(location)
    else:
        Path(location).unlink(missing_ok=True)


def remove_if_empty(location: str) -> None:
    """Remove a folder that holds nothing. At a URL, such a folder does not exist."""
    with contextlib.suppress(OSError):
        if not is_url(location):
            Path(location).rmdir()


def need_space(location: str, size: int) -> None:
    """Refuse at once if the disk that will hold `location` cannot take `size` more bytes."""
    folder = Path(location).parent
    if not is_url(location) and (free := shutil.disk_usage(folder).free) < size:
        raise InputError(
            f"{folder}: this needs {in_bytes(size)} of disk, and {in_bytes(free)} is free. "
            "Free some space, or write to another disk."
        )


def open_group(location: str, mode: Literal["r", "w-"]) -> zarr.Group:
    """Open the group that holds a store's arrays."""
    store = location if is_url(location) else Path(location)
    group = zarr.open_group(store, mode=mode, zarr_format=3)
    header: Any = group.attrs.get(KEY, {})
    return open_group(f"{location}/{INCOMING}", mode) if header.get(MOVING) else group


def software() -> str:
    """Return the name and version of what is writing."""
    return f"distrecon {importlib.metadata.version('distrecon')}"


def even_chunk(size: int, most: int) -> int:
    """Return a chunk's side that wastes little: Zarr stores the last chunk at full size."""
    return math.ceil(size / math.ceil(size / most))


def create(location: str, kind: Kind) -> zarr.Group:
    """Create a store, which counts as incomplete until `mark_complete` is called."""
    group = open_group(location, "w-")
    group.attrs[KEY] = {"format": kind, "version": VERSIONS[kind], "complete": False}
    return group


def mark_complete(group: zarr.Group, contents: dict[str, Any], **others: Any) -> None:
    """Write a store's `contents`, and mark it complete. `others` are further root attributes."""
    header: Any = group.attrs[KEY]
    group.update_attributes({**others, KEY: {**header, "complete": True, "contents": contents}})


def metadata(location: str) -> dict[str, Any]:
    """Return the metadata of a Zarr group or array. It is empty if there is none."""
    system, path = file_system(location)
    try:
        return dict(json.loads(system.cat_file(f"{path}/zarr.json")))
    except (FileNotFoundError, NotADirectoryError, TypeError, ValueError):
        return {}
    except Exception as error:  # drivers of remote stores have errors of their own
        raise InputError(
            f"{location}: cannot be read ({error}). Check your access to it."
        ) from None


def _header(location: str) -> dict[str, Any]:
    root = metadata(location)
    try:
        return dict(root["attributes"][KEY])
    except (KeyError, TypeError, ValueError):
        return {}


def is_moving(location: str) -> bool:
    """Return whether a store's arrays lie in the subgroup `INCOMING`."""
    return bool(_header(location).get(MOVING))


def kind_of(location: str) -> str | None:
    """Return "dataset" or "volume", or None for anything that distrecon did not write."""
    return _header(location).get("format")


def version_of(location: str) -> int:
    """Return the format version of a store that has been opened."""
    return int(_header(location)["version"])


def read_contents(location: str, kind: Kind) -> Any:
    """Return a store's contents. Refuse one that is incomplete, or of another kind or version."""
    header = _header(location)
    if header.get("format") != kind:
        system, path = file_system(location)
        found = f"a {header['format']}" if "format" in header else "something else"
        found = found if system.exists(path) else "nothing"
        raise InputError(
            f"{location}: expected a distrecon {kind}, but found {found}. Check the path."
        )
    if header.get("version") not in range(1, VERSIONS[kind] + 1):
        raise InputError(
            f"{location}: this {kind} has format version {header.get('version')}, and this release "
            f"reads up to version {VERSIONS[kind]}. Upgrade distrecon."
        )
    if header.get("complete") is not True:
        raise InputError(
            f"{location}: this {kind} is incomplete; its writing was cut off. Make it again."
        )
    return header.get("contents")
