"""What a reader of one file format returns."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Doubt, listing
from distrecon.io.readers.gaps import Gaps

Index = tuple[slice, ...]

INVERTED = "it is stored with white as zero, so its values were inverted."


@dataclass(frozen=True)
class StoredArray:
    """An array whose header has been read. `read` takes one slice for each axis.

    No file stays open between reads, so any thread may read.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    """The type of the stored values. `read` may return them as floats."""
    read: Callable[[Index], NDArray[Any]]
    remarks: tuple[str | Doubt, ...] = ()
    """What the user should be told, in sentences that follow the file's name and a colon."""
    positions: Sequence[float] = ()
    """Each frame's place in a series of files, if the file records that."""
    find_gaps: Callable[[], Gaps | None] = lambda: None
    least_read: tuple[int, ...] | None = None
    """The block that must be decoded to get one value. None stands for a whole frame."""

    def read_all(self) -> NDArray[Any]:
        """Return the whole array."""
        return self.read((slice(None),) * len(self.shape))

    def remarking(self, remark: str | Doubt) -> "StoredArray":
        """Return the array with one more remark."""
        return dataclasses.replace(self, remarks=(*self.remarks, remark))

    def mapped(self, convert: Callable[[NDArray[Any]], NDArray[Any]]) -> "StoredArray":
        """Return the array whose values each pass through a function."""
        return dataclasses.replace(self, read=lambda index: convert(self.read(index)))


def in_memory(array: NDArray[Any]) -> StoredArray:
    """Wrap an array that has been loaded."""
    return StoredArray(array.shape, array.dtype, array.__getitem__, least_read=(1,) * array.ndim)


def stacked(frames: Sequence[StoredArray]) -> StoredArray:
    """Join arrays of one shape along a new first axis."""

    def read(index: Index) -> NDArray[Any]:
        return np.stack([frame.read(index[1:]) for frame in frames[index[0]]])

    dtype = np.result_type(*{frame.dtype for frame in frames})
    least = frames[0].least_read and (1, *frames[0].least_read)
    return StoredArray((len(frames), *frames[0].shape), dtype, read, least_read=least)


def stacks_among(held: dict[str, tuple[int, ...]]) -> list[str]:
    """Return the names of the arrays whose shapes may be those of frames."""
    return [key for key, shape in held.items() if sum(side > 1 for side in shape) >= 2]


def choose_array(
    path: object, name: str | None, held: dict[str, tuple[int, ...]], patterns: bool = False
) -> str:
    """Return `name` if the file holds it, or the file's only stack if no name was given.

    `patterns` says whether the format allows a * in the name.
    """
    stacks = stacks_among(held)
    if name is None and len(stacks) == 1:
        return stacks[0]
    if name is not None and name in held:
        return name
    cause = "it is not clear which array to read" if name is None else f"there is no array {name!r}"
    order = dict.fromkeys([*stacks, *held])
    raise InputError(
        f"{path}: {cause}. It holds {listing((f'{key} {held[key]}' for key in order), 20)}. "
        + ((patterns and series_advice(path, stacks)) or "Name one after the file and a colon.")
    )


def series_advice(path: object, keys: Iterable[str]) -> str:
    """Return a sentence with a pattern for each numbered series of arrays, or nothing."""
    ends = (re.fullmatch(r"(.*?)[-+]?\d+(?:\.\d+)?(\D*)", key) for key in keys)
    forms = Counter(f"{match[1]}*{match[2]}" for match in ends if match)
    file = str(path).rpartition("/")[2]
    series = [
        f'"{file}:{form}" ({count} arrays)' for form, count in forms.most_common() if count > 1
    ]
    advice = (
        f"Name one array after a colon, or a series with one for each frame: {listing(series)}."
    )
    return advice if series else ""


def as_grey(path: object, values: NDArray[Any], axis: int) -> NDArray[Any]:
    """Drop the axis of colours, which must all be equal. A last channel of opacity is ignored."""
    channels = np.moveaxis(values, axis, 0)
    colours = channels[1:3] if len(channels) > 2 else ()
    if not all(np.array_equal(channels[0], each, equal_nan=True) for each in colours):
        raise InputError(
            f"{path}: this is a colour image, whose channels differ. Save the channel that was "
            "measured as a grey image."
        )
    return np.asarray(channels[0])
