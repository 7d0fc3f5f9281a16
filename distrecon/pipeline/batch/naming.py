"""The names of a batch's scans, and the outputs that they get."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeGuard

from distrecon.errors import InputError
from distrecon.io import stores
from distrecon.io.files import split_name
from distrecon.modalities.sources import Location

Sources = list[str] | list[Path] | list[Location] | tuple[Location, ...]
"""The paths or URLs of a batch's scans."""


class BatchScan(NamedTuple):
    """One scan of a batch. The locations are absolute."""

    name: str
    input: str
    output: str


def is_batch(source: object) -> TypeGuard[Sources]:
    """Return whether this is a list of sources. A list of frames is not."""
    return isinstance(source, list | tuple) and all(
        isinstance(each, str | os.PathLike | Mapping) for each in source
    )


def named_inputs(sources: Sequence[Location]) -> dict[str, str]:
    """Return each input by the name of its output, or refuse two that would share one."""
    if not sources or any(isinstance(each, Mapping) for each in sources):
        raise InputError(
            "A batch takes a list of one or more paths, after which it names its outputs. "
            "Reconstruct scans that are in memory one at a time."
        )
    named: dict[str, str] = {}
    for location in map(stores.normalise, sources):
        if (name := _name_of(location)) in named:
            raise InputError(
                f"{named[name]} and {location} would both be written to {name}.ome.zarr. Leave "
                "one of them out, rename it, or give it a batch with another folder."
            )
        named[name] = location
    return named


def batch_scans(sources: Sequence[Location], folder: str) -> list[BatchScan]:
    """Return the scans with their outputs in a folder, or refuse a place that is no such folder."""
    is_file = not stores.is_url(folder) and stores.exists(folder) and not Path(folder).is_dir()
    if is_file or folder.endswith(".zarr") or stores.kind_of(folder):
        raise InputError(
            f"{folder}: this names a file or a volume, but a batch writes a volume for each "
            "input. Give a folder for them, such as -o volumes."
        )
    named = named_inputs(sources).items()
    return [BatchScan(name, location, f"{folder}/{name}.ome.zarr") for name, location in named]


def _name_of(location: str) -> str:
    """Return a file's or a dataset's stem, or the name of the folder that holds a scan.toml."""
    path = Path(location if os.path.lexists(location) else split_name(location)[0])
    if path.name == "scan.toml":
        return path.parent.name or path.stem
    if os.path.isdir(location) and path.suffix != ".zarr":  # noqa: PTH112
        return path.name
    return path.stem.removesuffix(".ome") or path.name
