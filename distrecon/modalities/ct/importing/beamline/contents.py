"""Tell the user what a file holds, when it does not say where its scan is."""

from pathlib import Path

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import listing
from distrecon.io.read_errors import reading
from distrecon.io.readers.hdf5_tree import Hdf5Tree, open_tree
from distrecon.io.readers.stored_array import series_advice, stacks_among


def held(tree: Hdf5Tree) -> str:
    """Return the file's largest datasets with their shapes, for a message."""
    largest = sorted(tree.listing.shapes.items(), key=lambda item: -np.prod(item[1], dtype=float))
    return listing((f"{key} {shape}" for key, shape in largest), 20)


def unknown_layout(path: Path) -> InputError:
    """Return the error for a file that does not describe a scan."""
    with reading(path), open_tree(path) as tree:
        series = series_advice(path, stacks_among(tree.listing.shapes))
        return InputError(
            f"{path}: this is neither Data Exchange, with /exchange/data, nor NeXus, with an "
            "image_key or a rotation_angle. Write a scan.toml that names the frames, any flats "
            f"and darks, and the angles, and give that. {series or f'It holds {held(tree)}.'}"
        )
