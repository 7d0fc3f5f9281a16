"""A stack of frames, whatever files or arrays it lies in."""

import bisect
import dataclasses
import itertools
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.files import find_files, split_name
from distrecon.io.read_errors import reading
from distrecon.io.readers import reader_for
from distrecon.io.readers.stored_array import StoredArray
from distrecon.numerics.arrays import Floats

MAX_FRAMES = 1_000_000
MAX_FRAME_SIDE = 16_384


@dataclass(frozen=True)
class _Part:
    """The frames of a stack that lie in one file or array."""

    path: Path
    source: StoredArray
    axes: tuple[int, ...]
    """Which of the source's axes are (frame, row, column), or (row, column) in a single frame."""
    frames: range
    rows: range
    columns: range
    label: str
    conversions: tuple[Callable[[Floats], Floats], ...] = ()

    @property
    def frame_shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def names(self) -> list[str]:
        several = len(self.axes) == 3 and self.source.shape[self.axes[0]] > 1
        return [f"{self.label}[{i}]" for i in self.frames] if several else [self.label]

    def read(self, start: int, stop: int) -> Floats:
        index = [slice(None)] * len(self.source.shape)
        for axis, side in zip(self.axes[-2:], (self.rows, self.columns), strict=True):
            index[axis] = slice(min(side[0], side[-1]), max(side[0], side[-1]) + 1)
        if len(self.axes) == 3:
            index[self.axes[0]] = slice(self.frames.start + start, self.frames.start + stop)
        with reading(self.path), np.errstate(over="ignore"):
            values = np.moveaxis(self.source.read(tuple(index)), self.axes, range(len(self.axes)))
            values = np.moveaxis(values, (len(self.axes) - 2, len(self.axes) - 1), (-2, -1))
            values = values[..., :: self.rows.step, :: self.columns.step]
            dtype: Any = np.complex64 if values.dtype.kind == "c" else np.float32
            frames = values.astype(dtype, order="C").reshape(-1, *self.frame_shape)
        for convert in self.conversions:
            frames = convert(frames)
        return frames


class Stack:
    """Frames of one shape, read on demand as float32 or complex64 (frame, row, column)."""

    def __init__(self, parts: Sequence[_Part]) -> None:
        self._parts = parts
        self._starts = [0, *itertools.accumulate(len(part.frames) for part in parts)]
        self.frame_shape = Counter(part.frame_shape for part in parts).most_common(1)[0][0]
        self.paths = list(dict.fromkeys(part.path for part in parts))
        self.where = str(self.paths[0] if len(self.paths) == 1 else self.paths[0].parent)
        for part in parts:
            if part.frame_shape != self.frame_shape:
                raise InputError(
                    f"{part.path}: its frames have the shape {part.frame_shape}, but the others "
                    f"have {self.frame_shape}. Move the file away, or narrow the pattern."
                )
        if len(self) > MAX_FRAMES or max(self.frame_shape) > MAX_FRAME_SIDE:
            raise InputError(
                f"{self.where}: {len(self):,} frames of shape {self.frame_shape} are over the "
                f"limit of {MAX_FRAMES:,} frames and {MAX_FRAME_SIDE:,} pixels a side. "
                "Check the file's header and frame_axis."
            )

    def __len__(self) -> int:
        return self._starts[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """The size along (frame, row, column)."""
        return len(self), *self.frame_shape

    @property
    def is_complex(self) -> bool:
        """Whether all of the stack's files hold complex numbers."""
        return all(part.source.dtype.kind == "c" for part in self._parts)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type in which the first frame is stored."""
        return self._parts[0].source.dtype

    @property
    def names(self) -> list[str]:
        """Each frame's name: its file's, with a zero-based index if that holds several."""
        return [name for part in self._parts for name in part.names]

    def check_like(self, frames: "Stack", subject: str) -> None:
        """Refuse this stack if its frames differ in shape from `frames`.

        `subject` names it in the message, with its verb: "the flats have".
        """
        if self.frame_shape != frames.frame_shape:
            raise InputError(
                f"{self.where}: {subject} the shape {self.frame_shape}, but the frames have "
                f"{frames.frame_shape}. Save them with the same size and the same frame_axis."
            )

    def select(self, indices: Sequence[int]) -> "Stack":
        """Return the stack of these frames."""
        parts, last = list[_Part](), -1
        for index in indices:
            number = bisect.bisect_right(self._starts, index) - 1
            part = self._parts[number]
            start = frame = part.frames[index - self._starts[number]]
            if number == last and parts[-1].frames.stop == frame:
                start = parts.pop().frames.start
            parts.append(dataclasses.replace(part, frames=range(start, frame + 1)))
            last = number
        return Stack(parts)

    def of_rows(self, rows: slice) -> "Stack":
        """Return the stack of these rows of each frame."""
        return Stack([dataclasses.replace(part, rows=part.rows[rows]) for part in self._parts])

    def flipped(self, rows: bool, columns: bool) -> "Stack":
        """Return the stack whose rows, or columns, or both, run backward."""
        down, across = (slice(None, None, -1 if flip else 1) for flip in (rows, columns))
        flip = dataclasses.replace
        return Stack([flip(p, rows=p.rows[down], columns=p.columns[across]) for p in self._parts])

    def transposed(self) -> "Stack":
        """Return the stack whose rows are the columns of this one."""

        def swap(part: _Part) -> _Part:
            axes = (*part.axes[:-2], part.axes[-1], part.axes[-2])
            return dataclasses.replace(part, axes=axes, rows=part.columns, columns=part.rows)

        return Stack([swap(part) for part in self._parts])

    def converted(self, convert: Callable[[Floats], Floats]) -> "Stack":
        """Return the stack whose frames pass through a function of whole rows as they are read.

        The function comes last: it sees the frames after any flip or transposition.
        """
        steps = (dataclasses.replace(p, conversions=(*p.conversions, convert)) for p in self._parts)
        return Stack(list(steps))

    def as_lines(self, transposed: bool) -> "Stack":
        """Return the stack in which each row, or each column, is a frame. It lies in memory."""
        values = self.read(0, len(self))
        lines = values.swapaxes(1, 2) if transposed else values
        source = _in_memory("", lines.reshape(-1, 1, lines.shape[2]))
        return Stack([_part(self.paths[0], source, 0, self._parts[0].label, may_be_complex=True)])

    def frame(self, index: int) -> Floats:
        """Return one frame (row, column), as a new array."""
        return self.read(index, index + 1)[0]  # type: ignore[no-any-return]

    def read(self, start: int, stop: int) -> Floats:
        """Return the frames from `start` up to `stop`, as a new array."""
        pieces = []
        while start < stop:
            number = bisect.bisect_right(self._starts, start) - 1
            offset, end = self._starts[number], min(stop, self._starts[number + 1])
            pieces.append(self._parts[number].read(start - offset, end - offset))
            start = end
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)


def open_stack(
    key: str,
    value: object,
    folder: Path,
    frame_axis: int,
    notes: Notes,
    taken: Collection[Path] = (),
    lines: bool = False,
    may_be_complex: bool = False,
) -> Stack:
    """Open what a scan gives under `key`: a description of files, an array or a tensor.

    With `lines`, an array with one axis is a frame of one row.
    """

    def part(path: Path, source: StoredArray) -> _Part:
        return _part(path, _as_row(source) if lines else source, frame_axis, None, may_be_complex)

    if not isinstance(value, str | Path):
        return Stack([part(Path(key), _in_memory(key, value))])
    pattern, name = split_name(str(value))
    parts = []
    for path in find_files(folder, pattern, notes, taken):
        reader = reader_for(path)
        assert reader is not None
        with reading(path):
            parts.append(part(path, reader(path, name)))
    return Stack(parts)


def stack_of(
    path: Path, source: StoredArray, frame_axis: int = 0, label: str | None = None
) -> Stack:
    """Return the frames in one array. They are named by `label`, or else by the file."""
    return Stack([_part(path, _as_row(source), frame_axis, label, may_be_complex=False)])


def constant_stack(value: float, frame_shape: tuple[int, int], label: str) -> Stack:
    """Return one frame whose pixels all have this value. It is named by `label`."""
    frame = np.broadcast_to(np.float32(value), frame_shape)
    return stack_of(Path(label), StoredArray(frame.shape, frame.dtype, frame.__getitem__))


def as_array(value: object) -> NDArray[Any]:
    """Return a tensor, an array or nested lists as an array."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        return (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    return np.asarray(value)


def _in_memory(key: str, value: object) -> StoredArray:
    if not (hasattr(value, "shape") or isinstance(value, list | tuple)):
        raise InputError(f"{key} is {value!r:.60}. Give a file, a pattern of files or an array.")
    if isinstance(value, list | tuple) and any(isinstance(item, str) for item in value):
        raise InputError(f"{key} is a list of names. Give one pattern, such as 'images/*.tif'.")
    with reading(key):
        array = as_array(value)
    return StoredArray(array.shape, array.dtype, array.__getitem__)


def _as_row(source: StoredArray) -> StoredArray:
    if len(source.shape) != 1:
        return source
    return StoredArray((1, *source.shape), source.dtype, lambda index: source.read(index[1:])[None])


def _part(
    path: Path, source: StoredArray, frame_axis: int, label: str | None, may_be_complex: bool
) -> _Part:
    shape = source.shape
    if source.dtype.kind not in "uif" + "c" * may_be_complex:
        raise InputError(
            f"{path}: its values are of type {source.dtype}. Frames must be a plain array of "
            f"{'' if may_be_complex else 'real '}numbers."
        )
    axes = list(range(len(shape)))
    for axis in reversed([axis for axis in axes if shape[axis] == 1]):
        if len(axes) > 3:
            axes.remove(axis)
    if len(axes) not in (2, 3) or math.prod(shape) == 0:
        raise InputError(
            f"{path}: its shape is {shape}. Save the frames as (frame, row, column), or one frame "
            "as (row, column)."
        )
    if len(axes) == 3 and shape[axes[0]] > 1:  # a lone page is one frame, whatever frame_axis is
        axes.insert(0, axes.pop(frame_axis))
    frames = range(shape[axes[0]] if len(axes) == 3 else 1)
    rows, columns = (range(shape[axis]) for axis in axes[-2:])
    return _Part(path, source, tuple(axes), frames, rows, columns, label or path.name)
