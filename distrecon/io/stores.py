"""What all of distrecon's Zarr stores share: a place, a kind, a version and a last write."""

import importlib.metadata
import json
import math
import os
import shutil
from pathlib import Path
from typing import Any, Literal

import fsspec
import zarr

from distrecon.errors import InputError
from distrecon.feedback import in_bytes

Kind = Literal["dataset", "volume"]

VERSIONS: dict[Kind, int] = {"dataset": 1, "volume": 1}
_KEY = "distrecon"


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


def files_under(location: str) -> list[str]:
    """Return the paths, within its file system, of all files that lie below a location."""
    system, path = file_system(location)
    return list(system.find(path))


def remove(location: str) -> None:
    """Remove a file or a folder, if it is there."""
    # Not fsspec's `rm`, which would read brackets and stars in a name as a pattern.
    if is_url(location):
        for file in files_under(location):
            file_system(location)[0].rm_file(file)
    elif Path(location).is_dir():
        shutil.rmtree(location)
    else:
        Path(location).unlink(missing_ok=True)


def need_space(location: str, size: int) -> None:
    """Refuse at once if the disk that will hold `location` cannot take `size` more bytes."""
    folder = Path(location).parent
    if not is_url(location) and (free := shutil.disk_usage(folder).free) < size:
        raise InputError(
            f"{folder}: this needs {in_bytes(size)} of disk, and {in_bytes(free)} is free. "
            "Free some space, or write to another disk."
        )


def open_group(location: str, mode: Literal["r", "w-"]) -> zarr.Group:
    """Open a store's root."""
    return zarr.open_group(
        location if is_url(location) else Path(location), mode=mode, zarr_format=3
    )


def software() -> str:
    """Return the name and version of what is writing."""
    return f"distrecon {importlib.metadata.version('distrecon')}"


def even_chunk(size: int, most: int) -> int:
    """Return a chunk's side that wastes little: Zarr stores the last chunk at full size."""
    return math.ceil(size / math.ceil(size / most))


def create(location: str, kind: Kind) -> zarr.Group:
    """Create a store, which counts as incomplete until `mark_complete` is called."""
    group = open_group(location, "w-")
    group.attrs[_KEY] = {"format": kind, "version": VERSIONS[kind], "complete": False}
    return group


def mark_complete(group: zarr.Group, contents: dict[str, Any], **others: Any) -> None:
    """Write a store's `contents`, and mark it complete. `others` are further root attributes."""
    header: Any = group.attrs[_KEY]
    group.update_attributes({**others, _KEY: {**header, "complete": True, "contents": contents}})


def _header(location: str) -> dict[str, Any]:
    system, path = file_system(location)
    try:
        return dict(json.loads(system.cat_file(f"{path}/zarr.json"))["attributes"][_KEY])
    except (FileNotFoundError, NotADirectoryError, KeyError, TypeError, ValueError):
        return {}
    except Exception as error:  # drivers of remote stores have errors of their own
        raise InputError(
            f"{location}: cannot be read ({error}). Check your access to it."
        ) from None


def kind_of(location: str) -> str | None:
    """Return "dataset" or "volume", or None for anything that distrecon did not write."""
    return _header(location).get("format")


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
    if header.get("version") != VERSIONS[kind]:
        raise InputError(
            f"{location}: this {kind} has format version {header.get('version')}, and this release "
            f"reads version {VERSIONS[kind]}. Upgrade distrecon."
        )
    if header.get("complete") is not True:
        raise InputError(
            f"{location}: this {kind} is incomplete; its writing was cut off. Make it again."
        )
    return header.get("contents")
