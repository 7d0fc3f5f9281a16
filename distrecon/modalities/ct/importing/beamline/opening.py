"""Recognise the layout of a beamline file, and read the scan that it describes."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, SilentNotes
from distrecon.io.read_errors import reading
from distrecon.io.readers.hdf5_tree import Hdf5Tree, open_tree
from distrecon.modalities.ct.importing.beamline.cone_beam import (
    refuse_cone_beam,
    refuse_cone_sidecars,
)
from distrecon.modalities.ct.importing.beamline.exchange import read_exchange
from distrecon.modalities.ct.importing.beamline.fields import parent
from distrecon.modalities.ct.importing.beamline.nexus import read_nexus
from distrecon.modalities.ct.importing.beamline.nexus_layout import (
    entry_of,
    frames_key,
    only_entry,
)
from distrecon.modalities.ct.importing.beamline.records import BeamlineScan, GivenKeys

_EXCHANGE = re.compile(r"/exchange[^/]*$")


def read_beamline(path: Path, key: str, given: GivenKeys, notes: Notes) -> BeamlineScan | None:
    """Return the scan that a file describes, or None for an unknown layout.

    `key` is empty, or names the scan's group or its frames.
    """
    with reading(path), open_tree(path) as tree:
        if key and tree.dataset(key) is not None:
            if not given.geometry:
                refuse_cone_beam(tree, "", notes, columns=0)
                refuse_cone_sidecars([path], scan_file=path)
            return _scan_around(tree, key, given, notes)
        exchange = key if _EXCHANGE.search(key) else f"{key}/exchange"
        root, scan = key, None
        if tree.dataset(f"{exchange}/data") is not None:
            root, scan = parent(exchange), read_exchange(tree, exchange, given, notes)
        elif (entry := only_entry(tree, key)) is not None:
            root, scan = entry, read_nexus(tree, entry, frames_key(tree, entry), given, notes)
        if not given.geometry:
            refuse_cone_beam(tree, root, notes, scan.recording.frames.shape[2] if scan else 0)
        return scan


def _scan_around(tree: Hdf5Tree, data: str, given: GivenKeys, notes: Notes) -> BeamlineScan | None:
    """Return the scan whose frames are `data`, or None if they must be read on their own.

    To name the frames is the way round a fault in the rest of the file, so that is only a doubt.
    """
    read: Callable[[GivenKeys, Notes], BeamlineScan]
    if data.endswith("/data") and _EXCHANGE.search(parent(data)):
        read = partial(read_exchange, tree, parent(data))
    elif (entry := entry_of(tree, data)) is not None:
        read = partial(read_nexus, tree, entry, data)
    else:
        return None
    try:
        scan = read(given, said := SilentNotes())
    except InputError as error:
        if not given.angles:
            raise
        message = f"Read {data} without the rest of its file, which has a fault. {error}"
        notes.doubt(Doubt("pixel-values", message))
        return None
    notes.add(*said)
    notes.doubt(*said.doubts)
    return scan
