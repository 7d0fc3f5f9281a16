"""Find the entry, the frames, their image_key and their angles in a NeXus file."""

import re
from pathlib import PurePosixPath

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import counted, listing
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.contents import held
from distrecon.modalities.ct.importing.beamline.fields import named, parent
from distrecon.modalities.ct.importing.beamline.records import Numbers

PROJECTION, FLAT, DARK, INVALID = range(4)
_ANGLE = re.compile(r"theta|angle|omega|(?<![a-z])rot")
_NOT_THE_SAMPLE = re.compile(r"two_?theta|dcm|mono|bragg")


def only_entry(tree: Hdf5Tree, root: str) -> str | None:
    """Return the one group at or below `root` that holds a NeXus scan."""
    if len(entries := _entries(tree, root)) > 1:
        raise InputError(
            f"{tree.path}: it holds {len(entries)} scans, in {listing(entries)}. Name one after a "
            f"colon, like {tree.path.name}:{entries[0]}."
        )
    return entries[0] if entries else None


def entry_of(tree: Hdf5Tree, data: str) -> str | None:
    """Return the entry whose frames are this array, under any of its names."""
    entries = _entries(tree, "")
    for entry in [entry for entry in entries if data.startswith(f"{entry}/")] or entries:
        try:
            if tree.dataset(frames_key(tree, entry)) == tree.dataset(data):
                return entry
        except InputError:  # the entry does not say which array it is, and the user has
            if data.startswith(f"{entry}/") and tree.dataset(data).ndim >= 3:
                return entry
    return None


def _entries(tree: Hdf5Tree, root: str) -> list[str]:
    keys = tree.within(root).keys
    entries = {parent(key) for key in named(keys, "definition") if tree.text(key) == "nxtomo"}
    marks = named(keys, "image_key", "rotation_angle")
    return sorted(entries or {root or "/".join(key.split("/")[:-1][:2]) for key in marks})


def frames_key(tree: Hdf5Tree, entry: str) -> str:
    """Return the path of an entry's stack of frames."""
    for key in (f"{entry}/instrument/detector/data", f"{entry}/data/data"):
        if (dataset := tree.dataset(key)) is not None and dataset.ndim >= 3:
            return key
    shapes, broken = tree.within(entry)
    stacks = [key for key, shape in shapes.items() if len(shape) >= 3]
    stacks = [key for key in stacks if min(shapes[key][-1], shapes[key][0]) > 1]
    stacks = named(stacks, "data") or stacks
    if not stacks:
        for key in named(broken, "data"):
            tree.dataset(key)  # raises, with the missing file's name
    if len({tree.dataset(key) for key in stacks}) != 1:
        cause = "it is not clear which array holds" if stacks else "no array holds"
        raise InputError(
            f"{tree.path}: {cause} the frames. It holds {held(tree)}. Write a scan.toml that "
            "names them."
        )
    return stacks[0]


def image_keys(tree: Hdf5Tree, entry: str, data: str, count: int) -> Numbers:
    """Return each frame's NeXus image_key. Alignment frames, marked −1, count as invalid."""
    found = named(tree.within(entry).keys, "image_key")
    if not found:
        return np.zeros(count)
    folder = PurePosixPath(data).parent.name
    key = max(found, key=lambda key: PurePosixPath(key).parent.name in (folder, "detector"))
    tree.dataset(key)
    kinds = tree.numbers(key)
    if kinds is None or len(kinds) != count:
        raise InputError(
            f"{tree.path}: {key} has {0 if kinds is None else len(kinds)} numbers, but {data} has "
            f"{counted(count, 'frame')}. Check that the scan was finished."
        )
    if not np.isin(kinds, range(-1, 4)).all():
        odd = listing(f"{kind:g}" for kind in np.setdiff1d(kinds, range(-1, 4)))
        raise InputError(f"{tree.path}: {key} holds {odd}. Only 0, 1, 2 and 3 have a meaning.")
    control = tree.numbers(f"{key}_control")
    control = control if control is not None and len(control) == count else kinds
    return np.where((kinds == -1) | (control == -1), INVALID, kinds)


def angles_key(tree: Hdf5Tree, entry: str, data: str, counts: tuple[int, int]) -> str:
    """Return the path of the angles. `counts` are those of all frames and of the projections."""
    for key in (f"{entry}/sample/rotation_angle", f"{entry}/data/rotation_angle"):
        if tree.dataset(key) is not None:
            return key
    moving = {
        key: values
        for key in tree.within(entry).shapes
        if _is_angle(key[len(entry) :])
        and (values := tree.numbers(key)) is not None
        and len(values) in counts
        and len(np.unique(values)) > 1
    }
    beside = [key for key in moving if parent(key) == parent(data)]
    found = named(moving, "rotation_angle") or beside or list(moving)
    if not found:
        for key in filter(_is_angle, tree.listing.broken):
            tree.dataset(key)  # raises, with the missing file's name
    if not found or any(not np.array_equal(moving[key], moving[found[0]]) for key in found):
        cause = f"any of {listing(found)} may hold" if found else "nothing holds"
        raise InputError(
            f"{tree.path}: {cause} the angles of its {counted(counts[0], 'frame')}. It holds "
            f"{held(tree)}. Write a scan.toml with this file as frames, and with angles_deg."
        )
    return found[0]


def _is_angle(key: str) -> bool:
    return bool(_ANGLE.search(key.lower())) and not _NOT_THE_SAMPLE.search(key.lower())
