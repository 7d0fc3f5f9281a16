"""Data Exchange and NeXus files, which describe their own scan."""

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted, listing
from distrecon.io.read_errors import reading
from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.hdf5_tree import Hdf5Tree, open_tree
from distrecon.io.stack import Stack, stack_of
from distrecon.modalities.common.importing.angles import to_degrees
from distrecon.modalities.ct.importing.beam_metadata import pixel_size_um, refuse_cone_beam
from distrecon.modalities.ct.importing.nexus_metadata import exposure_times, moving_axes
from distrecon.modalities.ct.importing.recording import Recording

_PROJECTION, _FLAT, _DARK, _INVALID = range(4)
_SAME_EXPOSURE = 0.01
_ANGLE = re.compile(r"theta|angle|omega|(?<![a-z])rot")
_NOT_THE_SAMPLE = re.compile(r"two_?theta|dcm|mono|bragg")


class GivenKeys(NamedTuple):
    """Which facts the user has given as keys, so that they are not read from the file."""

    angles: bool
    pixel: bool
    parallel: bool


def read_beamline(
    path: Path, group: str | None, given: GivenKeys, notes: Notes
) -> Recording | None:
    """Return the scan that a file or a group in it describes, or None for an unknown layout."""
    with reading(path), open_tree(path) as tree:
        root, recording = _scan(tree, "" if group is None else "/" + group.strip("/"), given, notes)
        if not given.parallel:
            refuse_cone_beam(tree, root, notes, recording.frames.frame_shape[1] if recording else 0)
        if recording is None or given.pixel:
            return recording
        return dataclasses.replace(recording, pixel_um=pixel_size_um(tree, root, notes))


def unknown_layout(path: Path) -> InputError:
    """Return the error for a file that does not describe a scan."""
    with reading(path), open_tree(path) as tree:
        return InputError(
            f"{path}: this is neither Data Exchange, with /exchange/data, nor NeXus, with an "
            f"image_key or a rotation_angle. It holds {_held(tree)}. Write a scan.toml that names "
            "the frames, and give that."
        )


def _scan(
    tree: Hdf5Tree, root: str, given: GivenKeys, notes: Notes
) -> tuple[str, Recording | None]:
    """Return the group that describes the scan, and the scan."""
    if tree.dataset(root or "/") is not None:  # the frames alone are named
        return "", None
    exchange = root if re.search(r"/exchange[^/]*$", root) else f"{root}/exchange"
    if tree.dataset(f"{exchange}/data") is not None:
        return exchange.rpartition("/")[0], _exchange(tree, exchange, notes, given.angles)
    if (entry := _entry(tree, root)) is not None:
        return entry, _nexus(tree, entry, notes, given.angles)
    return root, None


def _exchange(tree: Hdf5Tree, group: str, notes: Notes, has_angles: bool) -> Recording:
    def stack(name: str) -> Stack | None:
        if (dataset := tree.dataset(key := f"{group}/{name}")) is None or not dataset.size:
            return None
        axes = tree.text(key, "axes").split(":")
        axis = next((i for i, axis in enumerate(axes) if axis.startswith("theta")), 0)
        return stack_of(tree.path, open_hdf5(tree.path, key), axis, key)

    if (frames := stack("data")) is None:
        raise InputError(f"{tree.path}: {group}/data is empty. Check that the scan was finished.")
    angles = None
    if not has_angles and tree.dataset(key := f"{group}/theta") is not None:
        angles = to_degrees(tree.numbers(key), tree.unit(key), f"{tree.path}: {key}", notes)
    elif not has_angles:
        count = frames.frame_shape[0] if len(frames) == 1 else len(frames)  # it may be a sinogram
        angles = np.linspace(0, 180, count)
        notes.add(f"{group}/theta is missing, so the angles are taken to run from 0° to 180°.")
    return Recording(frames, angles, stack("data_white"), stack("data_dark"))


def _entry(tree: Hdf5Tree, root: str) -> str | None:
    """Return the one group that holds a NeXus scan."""
    keys = tree.within(root).keys
    entries = {
        str(PurePosixPath(key).parent).rstrip("/")
        for key in _named(keys, "definition")
        if tree.text(key) == "nxtomo"
    }
    marks = _named(keys, "image_key", "rotation_angle")
    entries = entries or {root or "/".join(key.split("/")[:-1][:2]) for key in marks}
    if len(entries) > 1:
        raise InputError(
            f"{tree.path}: it holds {len(entries)} scans, in {listing(sorted(entries))}. Name one "
            f"after a colon, like {tree.path.name}:{min(entries)}."
        )
    return entries.pop() if entries else None


def _nexus(tree: Hdf5Tree, entry: str, notes: Notes, has_angles: bool) -> Recording:
    keys = list(tree.within(entry).shapes)
    data = _frames_key(tree, entry)
    stack = stack_of(tree.path, open_hdf5(tree.path, data))
    kinds = _image_keys(tree, entry, data, len(stack))
    chosen, flats, darks = (np.flatnonzero(kinds == kind) for kind in (_PROJECTION, _FLAT, _DARK))
    if not len(chosen):
        raise InputError(f"{tree.path}: image_key marks no frame as a projection (0). Check it.")
    if invalid := int((kinds == _INVALID).sum()):
        notes.add(f"Passed over {counted(invalid, 'frame')} that the file marks as not to be used.")
    angles = None
    if not has_angles:
        key = _angles_key(tree, entry, keys, data, (len(stack), len(chosen)))
        values = tree.numbers(key)
        values = values[chosen] if values is not None and len(values) == len(stack) else values
        angles = to_degrees(values, tree.unit(key), f"{tree.path}: {key}", notes)
    if moving := moving_axes(tree, entry, chosen, len(stack)):
        notes.add(
            f"The sample moves during the scan ({listing(moving)}), which is not allowed for."
        )
    exposures = None
    if (times := exposure_times(tree, entry, data, len(stack))) is not None:
        usual = np.median(times[flats if len(flats) else chosen])
        ratios = np.divide(times[chosen], usual, dtype=np.float32)
        if scaled := int((abs(ratios - 1) > _SAME_EXPOSURE).sum()):
            exposures = ratios.tolist()
            notes.add(
                f"Scaled the beam to the count_time of {counted(scaled, 'projection')}. The darks "
                "are taken to hold for every exposure."
            )
    return Recording(
        stack.select(chosen.tolist()),
        angles,
        stack.select(flats.tolist()) if len(flats) else None,
        stack.select(darks.tolist()) if len(darks) else None,
        flat_times=np.searchsorted(chosen, flats).tolist(),
        exposures=exposures,
    )


def _frames_key(tree: Hdf5Tree, entry: str) -> str:
    for key in (f"{entry}/instrument/detector/data", f"{entry}/data/data"):
        if (dataset := tree.dataset(key)) is not None and dataset.ndim >= 3:
            return key
    shapes, broken = tree.within(entry)
    stacks = [key for key, shape in shapes.items() if len(shape) >= 3]
    stacks = [key for key in stacks if min(shapes[key][-1], shapes[key][0]) > 1]
    stacks = _named(stacks, "data") or stacks
    if not stacks:
        for key in _named(broken, "data"):
            tree.dataset(key)  # raises, with the missing file's name
    if len({tree.dataset(key) for key in stacks}) != 1:
        cause = "it is not clear which array holds" if stacks else "no array holds"
        raise InputError(
            f"{tree.path}: {cause} the frames. It holds {_held(tree)}. Write a scan.toml that "
            "names them."
        )
    return stacks[0]


def _image_keys(tree: Hdf5Tree, entry: str, data: str, count: int) -> NDArray[np.float64]:
    """Return each frame's NeXus image_key. Alignment frames, marked −1, count as invalid."""
    found = _named(tree.within(entry).keys, "image_key")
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
    return np.where((kinds == -1) | (control == -1), _INVALID, kinds)


def _angles_key(
    tree: Hdf5Tree, entry: str, keys: list[str], data: str, counts: tuple[int, int]
) -> str:
    for key in (f"{entry}/sample/rotation_angle", f"{entry}/data/rotation_angle"):
        if tree.dataset(key) is not None:
            return key
    moving = {
        key: values
        for key in keys
        if _is_angle(key[len(entry) :])
        and (values := tree.numbers(key)) is not None
        and len(values) in counts
        and len(np.unique(values)) > 1
    }
    beside = [key for key in moving if PurePosixPath(key).parent == PurePosixPath(data).parent]
    found = _named(moving, "rotation_angle") or beside or list(moving)
    if not found:
        for key in filter(_is_angle, tree.listing.broken):
            tree.dataset(key)  # raises, with the missing file's name
    if not found or any(not np.array_equal(moving[key], moving[found[0]]) for key in found):
        cause = f"any of {listing(found)} may hold" if found else "nothing holds"
        raise InputError(
            f"{tree.path}: {cause} the angles of its {counted(counts[0], 'frame')}. It holds "
            f"{_held(tree)}. Write a scan.toml with this file as frames, and with angles_deg."
        )
    return found[0]


def _is_angle(key: str) -> bool:
    return bool(_ANGLE.search(key.lower())) and not _NOT_THE_SAMPLE.search(key.lower())


def _named(keys: Iterable[str], *names: str) -> list[str]:
    return [key for key in keys if PurePosixPath(key).name in names]


def _held(tree: Hdf5Tree) -> str:
    largest = sorted(tree.listing.shapes.items(), key=lambda item: -np.prod(item[1], dtype=float))
    return listing((f"{key} {shape}" for key, shape in largest), 20)
