"""The kinds of output: how to know one, what others have added to it, and whether it is whole."""

import functools
import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from distrecon.errors import RunError
from distrecon.io import signatures, stores

PREVIEW, REPORT, SETTINGS = "preview.png", "report.html", "settings.toml"

_ARRAYS: dict[stores.Kind, str] = {"dataset": "frames|exposure", "volume": r"\d+|fit/\d+"}


class OutputKind(NamedTuple):
    """A kind of output. Each function takes a location."""

    name: str
    is_at: Callable[[str], bool]
    """Whether a location holds one. Nothing else is ever replaced by one."""
    additions: Callable[[str], list[str]] = lambda _: []
    """Lists what it holds that distrecon did not write."""
    verify: Callable[[str], None] = lambda _: None
    """Raises `RunError` if a part of a new one is missing."""
    companions: tuple[str, ...] = ()
    """The endings of the files that are published beside it."""
    may_be_remote: bool = False


def _is_store(kind: stores.Kind, location: str) -> bool:
    return stores.kind_of(location) == kind


def _additions(kind: stores.Kind, location: str) -> list[str]:
    attributes, arrays = stores.metadata(location).get("attributes", {}), _ARRAYS[kind]
    if "ome" in attributes and not stores.is_moving(location):
        levels = attributes["ome"]["multiscales"][0]["datasets"]
        arrays = "|".join([*map(str, range(len(levels))), r"fit/\d+"])
    chunk = r"c([./]\d+)+"
    own = re.compile(
        rf"({stores.INCOMING}/)?((fit/)?zarr\.json|({arrays})/(zarr\.json|{chunk}))"
        rf"|{stores.INCOMING}/({_ARRAYS[kind]})/(zarr\.json|{chunk})"
    )
    files = stores.sizes_under(location)
    if added := [name for name, size in files.items() if size is None or not own.fullmatch(name)]:
        return sorted(added)
    keys = attributes.keys() - {stores.KEY, "ome"}
    keys |= attributes.get("ome", {}).keys() - {"version", "multiscales", "omero"}
    for name in files:
        node = name.removesuffix("/zarr.json")
        if node not in (name, stores.INCOMING):
            keys |= stores.metadata(f"{location}/{node}").get("attributes", {}).keys() - {"titles"}
    return [f"the attribute {key!r}" for key in sorted(keys)]


def _verify(kind: stores.Kind, location: str) -> None:
    """Count the chunks of each array. Zarr would read a missing one as the fill value."""
    files, root = stores.sizes_under(location), stores.metadata(location).get("attributes", {})
    if not root.get(stores.KEY, {}).get("complete"):
        raise damaged(location, "zarr.json")
    chunks: dict[str, int] = {}
    for name, size in files.items():
        if match := re.fullmatch(rf"({_ARRAYS[kind]})/(zarr\.json|c[./].*)", name):
            chunks[match[1]] = chunks.get(match[1], 0) + bool(size and match[2] != "zarr.json")
    declared = root["ome"]["multiscales"][0]["datasets"] if "ome" in root else [{"path": "frames"}]
    for name in {*chunks, *(level["path"] for level in declared)}:
        if not (array := stores.metadata(f"{location}/{name}")):
            raise damaged(location, name)
        sides = zip(
            array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True
        )
        if chunks[name] != math.prod(math.ceil(side / chunk) for side, chunk in sides):
            raise damaged(location, name)


def _slice_counts(location: str) -> dict[str, int]:
    """Return for each name in a folder how many slices it was exported with, or else 0."""
    return {
        name: signatures.slices_with(Path(location, name)) for name in stores.names_in(location)
    }


def _holds_slices(location: str) -> bool:
    return any(signatures.slices_with(Path(location, name)) for name in stores.names_in(location))


def _verify_slices(location: str) -> None:
    if set((counts := _slice_counts(location)).values()) != {len(counts)}:
        raise damaged(location, "a slice")


def damaged(location: str, part: str) -> RunError:
    """Return the error for a new output that is not as it was written."""
    return RunError(
        f"{location}: a part of the new output ({part}) was lost or changed after it was written, "
        "so nothing was published. Check the disk, and that nothing else writes here."
    )


def _store(kind: stores.Kind, companions: tuple[str, ...] = ()) -> OutputKind:
    return OutputKind(
        f"distrecon {kind}",
        is_at=functools.partial(_is_store, kind),
        additions=functools.partial(_additions, kind),
        verify=functools.partial(_verify, kind),
        companions=companions,
        may_be_remote=True,
    )


DATASET = _store("dataset")
VOLUME = _store("volume", (PREVIEW, REPORT, SETTINGS))
SLICES = OutputKind(
    "folder of exported slices",
    is_at=_holds_slices,
    additions=lambda location: sorted(n for n, own in _slice_counts(location).items() if not own),
    verify=_verify_slices,
)
FILE = OutputKind("file", lambda location: Path(location).is_file())
