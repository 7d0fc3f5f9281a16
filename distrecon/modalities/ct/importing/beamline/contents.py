"""Tell the user what a file holds, when it does not say where its scan is."""

import fnmatch
import re
from collections import Counter
from pathlib import Path

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import listing
from distrecon.io.read_errors import reading
from distrecon.io.readers.hdf5_tree import Hdf5Tree, open_tree

_SERIES_NAMES = {"flats": re.compile("flat|white|bright|bak"), "darks": re.compile("dark|drk")}


def held(tree: Hdf5Tree) -> str:
    """Return the file's largest datasets with their shapes, for a message."""
    largest = sorted(tree.listing.shapes.items(), key=lambda item: -np.prod(item[1], dtype=float))
    return listing((f"{key} {shape}" for key, shape in largest), 20)


def unknown_layout(path: Path) -> InputError:
    """Return the error for a file that does not describe a scan."""
    with reading(path), open_tree(path) as tree:
        keys = [f'{name} = "{path.name}:{pattern}"' for name, pattern in _series(tree).items()]
        advice = (
            f"It has one dataset for each frame. Write a scan.toml beside it with {listing(keys)} "
            "and angles_deg"
            if keys
            else f"It holds {held(tree)}. Write a scan.toml that names the frames"
        )
    return InputError(
        f"{path}: this is neither Data Exchange, with /exchange/data, nor NeXus, with an "
        f"image_key or a rotation_angle. {advice}, and give that."
    )


def _series(tree: Hdf5Tree) -> dict[str, str]:
    """Return patterns for the frames, flats and darks, if they are series of numbered pictures."""
    shapes = tree.listing.shapes
    counts = Counter(
        (key[: digits.start()], key[digits.end() :])
        for key, shape in shapes.items()
        if len(shape) >= 2 and np.prod(shape[:-2]) == 1
        for digits in re.finditer(r"\d+", key)
    )
    found: dict[str, str] = {}
    for (start, end), count in counts.most_common():
        text = (start + end).lower()
        name = next((name for name, words in _SERIES_NAMES.items() if words.search(text)), "frames")
        if name not in found and (count > 1 or name != "frames"):
            is_exact = len(fnmatch.filter(shapes, f"{start}*{end}")) == count
            found[name] = start + ("*" if is_exact else "[0-9]*") + end
    return found if "frames" in found else {}
