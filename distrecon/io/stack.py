"""A stack of frames, whatever files or arrays it lies in."""

import bisect
import dataclasses
import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, listing
from distrecon.io import inputs
from distrecon.io.files import find_files, split_name
from distrecon.io.layouts import find_axes, merged
from distrecon.io.lost_chunks import without_lost_chunks
from distrecon.io.names import numbering_of
from distrecon.io.read_errors import reading
from distrecon.io.readers import reader_for
from distrecon.io.readers.stored_array import StoredArray, in_memory
from distrecon.io.readers.unpacking import unpacked
from distrecon.numerics.arrays import Floats

MAX_FRAMES = 1_000_000
MAX_FRAME_SIDE = 16_384

_PROJECTIONS = ("frames", "phase", "amplitude")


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
            values = np.moveaxis(
                self.source.read(tuple(index)), self.axes, range(-len(self.axes), 0)
            )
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
        _check_limits(self.where, len(self), self.frame_shape)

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
    def least_rows(self) -> int:
        """How many rows of a frame are decoded, to read one."""
        source, axis = self._parts[0].source, self._parts[0].axes[-2]
        return (source.least_read or source.shape)[axis]

    @property
    def names(self) -> list[str]:
        """Each frame's name: its file's, with a zero-based index if that holds several."""
        return [name for part in self._parts for name in part.names]

    @property
    def remarks(self) -> list[str | Doubt]:
        """What was guessed or found as the files were opened. Each remark names its files."""
        files = defaultdict[str | Doubt, dict[str, None]](dict)
        for part in self._parts:
            for remark in part.source.remarks:
                files[remark][part.label] = None
        return [
            remark._replace(message=f"{listing(names, 1)}: {remark.message}")
            if isinstance(remark, Doubt)
            else f"{listing(names, 1)}: {remark}"
            for remark, names in files.items()
        ]

    def report(self, notes: Notes) -> "Stack":
        """Add the remarks to the notes and doubts, and return the stack."""
        for remark in self.remarks:
            if isinstance(remark, Doubt):
                notes.doubt(remark)
            else:
                notes.add(remark)
        return self

    def check_like(self, frames: "Stack", subject: str) -> None:
        """Refuse this stack if its frames differ in shape from `frames`.

        `subject` names it in the message, with its verb: "the flats have".
        """
        if self.frame_shape != frames.frame_shape:
            raise InputError(
                f"{self.where}: {subject} the shape {self.frame_shape}, but the frames have "
                f"{frames.frame_shape}. Save each as one picture of that shape, or all as one "
                "array with the same frame_axis."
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
    """Open what a scan gives under `key`: a description of files, an array, a tensor or a stack.

    With `lines`, an array with one axis is a frame of one row. With a `frame_axis` of 1, a series
    of pictures is one sinogram for each row, unless they are flats, darks or backgrounds.
    """

    def part(path: Path, source: StoredArray) -> _Part:
        source = _as_row(source) if lines else source
        return _part(path, source, frame_axis, path.name, may_be_complex, key)

    if isinstance(value, Stack):
        return value
    if not isinstance(value, str | Path):
        return Stack([part(Path(key), _in_memory(key, value))]).report(notes)
    pattern, name = split_name(str(value))
    parts = []
    for path in find_files(folder, pattern, notes, taken):
        with reading(path):
            parts.append(part(path, _open(path, name)))
    stack = Stack(parts).report(notes)
    if frame_axis in (1, -2) and key in _PROJECTIONS and len(stack) == len(parts) > 1:
        if irregular := str(numbering_of(stack.names)):
            notes.add(f"{irregular}The sinograms are taken for neighbouring rows all the same.")
        return _from_sinograms(stack)
    return _in_recorded_order(stack, parts, notes)


def stack_of_files(paths: Sequence[Path], notes: Notes) -> Stack:
    """Open the frames in these files, in this order. Each file's format must have a reader."""
    parts = []
    for path in paths:
        inputs.record(path)
        with reading(path):
            parts.append(_part(path, _open(path, None), 0, path.name))
    return Stack(parts).report(notes)


def _open(path: Path, name: str | None) -> StoredArray:
    reader = reader_for(path)
    assert reader is not None
    return reader(path, name)


def _from_sinograms(files: Stack) -> Stack:
    """Return the frames whose rows lie in one file each, as a sinogram (angle, column)."""
    held = np.dtype(np.complex64 if files.is_complex else np.float32)
    folder = Path(files.where)

    def pieces() -> Iterator[bytes]:
        return (files.frame(i).astype(held).tobytes() for i in range(len(files)))

    source = dataclasses.replace(unpacked(folder, files.shape, held, pieces), dtype=files.dtype)
    return Stack([_part(files.paths[0], source, 1, folder.name, may_be_complex=True)])


def _in_recorded_order(stack: Stack, parts: Sequence[_Part], notes: Notes) -> Stack:
    """Sort the frames by their places in a series, if every file gives them and none recurs."""
    positions = [place for p in parts if p.axes[0] == 0 for place in p.source.positions]
    if len(set(positions)) != len(stack) or positions == sorted(positions):
        return stack
    stack = stack.select(np.argsort(positions).tolist())
    notes.add(
        "The files' headers give another order than their names, and are followed. The frames run "
        f"from {stack.names[0]} to {stack.names[-1]}."
    )
    return stack


def stack_of(
    path: Path, source: StoredArray, frame_axis: int = 0, label: str | None = None
) -> Stack:
    """Return the frames in one array. They are named by `label`, or else by the file.

    The caller should `report` the stack's remarks.
    """
    label = label or path.name
    return Stack([_part(path, _as_row(source), frame_axis, label, key=label)])


def constant_stack(value: float, frame_shape: tuple[int, int], label: str) -> Stack:
    """Return one frame whose pixels all have this value. It is named by `label`."""
    return stack_of(Path(label), in_memory(np.broadcast_to(np.float32(value), frame_shape)))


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
        return in_memory(as_array(value))


def _as_row(source: StoredArray) -> StoredArray:
    if len(source.shape) != 1:
        return source
    return StoredArray((1, *source.shape), source.dtype, lambda index: source.read(index[1:])[None])


def _part(
    path: Path,
    source: StoredArray,
    frame_axis: int,
    label: str,
    may_be_complex: bool = False,
    key: str = "",
) -> _Part:
    """Find the frames in an array. `key` is the name under which the scan gives it."""
    if source.dtype.kind not in "uif" + "c" * may_be_complex:
        raise InputError(
            f"{path}: its values are of type {source.dtype}. Frames must be a plain array of "
            f"{'' if may_be_complex else 'real '}numbers."
        )
    axes, repeats = find_axes(path, source.shape, frame_axis)
    count, rows, columns = (1, *(source.shape[axis] for axis in axes))[-3:]
    _check_limits(path, count, (rows, columns))
    source = without_lost_chunks(source, axes, is_dark="dark" in key.lower())
    if repeats is not None:
        source = merged(path, source, repeats, axes[0], is_phase=key == "phase")
    return _Part(path, source, axes, range(count), range(rows), range(columns), label)


def _check_limits(where: object, count: int, frame_shape: tuple[int, int]) -> None:
    if count > MAX_FRAMES or max(frame_shape) > MAX_FRAME_SIDE:
        raise InputError(
            f"{where}: {count:,} frames of shape {frame_shape} are over the limit of "
            f"{MAX_FRAMES:,} frames and {MAX_FRAME_SIDE:,} pixels a side. "
            "Check the file's header and frame_axis."
        )
