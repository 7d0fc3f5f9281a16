"""What a reader of one file format returns."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import listing

Index = tuple[slice, ...]


@dataclass(frozen=True)
class StoredArray:
    """An array whose header has been read. `read` takes one slice for each axis.

    No file stays open between reads, so any thread may read.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Index], NDArray[Any]]


def choose_array(path: object, name: str | None, held: dict[str, tuple[int, ...]]) -> str:
    """Return `name` if the file holds it, or the file's only stack if no name was given."""
    stacks = [key for key, shape in held.items() if sum(side > 1 for side in shape) >= 2]
    if name is None and len(stacks) == 1:
        return stacks[0]
    if name is not None and name in held:
        return name
    cause = "it is not clear which array to read" if name is None else f"there is no array {name!r}"
    order = [*stacks, *(key for key in held if key not in stacks)]
    raise InputError(
        f"{path}: {cause}. It holds {listing((f'{key} {held[key]}' for key in order), 20)}. "
        "Name one after the file and a colon."
    )


def colour_error(path: object) -> InputError:
    """Return the error for frames in colour."""
    return InputError(f"{path}: this is a colour image. Save the LED's colour channel as grey.")


def natural_key(path: Path) -> tuple[list[str | int], str]:
    """Return a key that sorts the numbers in names by value, so that 2 comes before 10."""
    pieces = re.split(r"([0-9]+)", str(path).removesuffix(path.suffix).casefold())
    return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)], path.name
