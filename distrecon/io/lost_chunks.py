"""Tell the chunks that were lost from those that are blank, by the pixels around them.

Zarr stores no chunk that equals the fill value, and HDF5 none that was not written. Both read an
absent chunk as the fill value. That is right for air or for darks, and wrong after a failed copy
or an aborted scan. A blank chunk joins its neighbours smoothly, and a lost one leaves a step.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import Doubt, counted
from distrecon.io.readers.gaps import Gaps
from distrecon.io.readers.stored_array import Index, StoredArray

# The evidence that a step gives. A sample may end flat between two rows, it hardly can between
# two columns, and it cannot vanish between two frames.
_ROW, _COLUMN, _FRAME = 1, 2, 4
_UNSURE, _LOST = 2, 4
_STEP = 5  # times the change between the two layers of pixels beside it
_NOISE = 1.2  # the same ratio, which is 0.7 for noise about the fill value
_LEAST_SHARE = 0.1  # of a layer, that must differ from the fill value for a step
_PROBED_CHUNKS = 16
_CLUSTERED = 0.75  # the share of blank pixels that are followed by another, in blank areas


def without_lost_chunks(source: StoredArray, axes: tuple[int, ...], is_dark: bool) -> StoredArray:
    """Return the array with NaN in its lost chunks, and with remarks on what was found.

    `axes` are its (frame, row, column), or (row, column).
    """
    if (gaps := source.find_gaps()) is None:
        return source
    fill = f"the fill value {gaps.fill:g}"
    if gaps.absent.all():
        if is_dark or gaps.fill == 1:  # an even beam, or an even amplitude
            return source
        message = f"its pixels are not stored, so they read as {fill}. Copy or save it again."
        return source.remarking(Doubt("pixel-values", message))
    evidence = gaps.absent * _LOST if np.isnan(gaps.fill) else _weigh(source, gaps, axes)
    if (lost := evidence >= _LOST).any():
        source = _masked(source, gaps, lost).remarking(
            f"{_describe(gaps, lost)} lost or never written. Those pixels get no weight. "
            "Copy or save it again to use them."
        )
    if (unsure := (evidence >= _UNSURE) & ~lost).any():
        message = (
            f"{_describe(gaps, unsure)} absent, and read as {fill}, although the pixels beside "
            "them differ from that. If they were lost, copy the array again. If they are blank, "
            "save it with every chunk written."
        )
        source = source.remarking(Doubt("pixel-values", message))
    if (edge := evidence == _ROW).any():
        source = source.remarking(
            f"{_describe(gaps, edge)} absent, and taken to be blank, as beyond a sample's end, "
            f"with {fill}."
        )
    return source


def _describe(gaps: Gaps, chosen: NDArray[np.bool_]) -> str:
    first = ", ".join(f"{s.start}:{s.stop}" for s in gaps.box(np.argwhere(chosen)[0]))
    count = int(chosen.sum())
    where = f"at [{first}], is" if count == 1 else f"the first at [{first}], are"
    return f"{count:,} of its {counted(chosen.size, 'chunk')}, {where}"


def _weigh(source: StoredArray, gaps: Gaps, axes: tuple[int, ...]) -> NDArray[np.int_]:
    """Return the evidence that each chunk was lost."""
    evidence, has_blanks = (
        np.zeros(gaps.absent.shape, int),
        _has_blank_areas(source, gaps, axes),
    )
    weights = {axes[-2]: _ROW, axes[-1]: _COLUMN}
    is_whole_frame = all(gaps.absent.shape[axis] == 1 for axis in weights)
    for run in _runs(gaps.absent, axes[0] if len(axes) == 3 else None):
        for axis, near, far in _layers_beside(source, gaps, run):
            if np.mean(near != gaps.fill) < _LEAST_SHARE:
                continue
            jump, change = (np.nansum(abs(near - other)) for other in (gaps.fill, far))
            if axis not in weights and (is_whole_frame or not has_blanks):
                evidence[run] += _LOST
            elif has_blanks:
                evidence[run] += weights.get(axis, _FRAME) * (jump > _STEP * change)
            else:  # it may be padding, if there is only noise about the fill value beside it
                evidence[run] = np.maximum(evidence[run], _LOST if jump > _NOISE * change else _ROW)
    return evidence


def _runs(absent: NDArray[np.bool_], along: int | None) -> Iterator[Index]:
    """Yield the absent chunks, with those that follow each other along an axis as one."""
    if along is None:
        yield from (tuple(slice(i, i + 1) for i in cell) for cell in np.argwhere(absent).tolist())
        return
    lines = np.moveaxis(absent, along, -1)
    ends = np.argwhere(np.diff(lines, prepend=False, append=False)).tolist()
    for (*cell, start), (*_, stop) in zip(ends[::2], ends[1::2], strict=True):
        run = [slice(i, i + 1) for i in cell]
        yield (*run[:along], slice(start, stop), *run[along:])


def _layers_beside(
    source: StoredArray, gaps: Gaps, run: Index
) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
    """Yield the axis, and the two nearest layers of pixels, at each side that is stored."""
    middle = [(cells.start + cells.stop) // 2 for cells in run]
    for axis, cells in enumerate(run):
        for beside, outward in ((cells.start - 1, -1), (cells.stop, 1)):
            cell = (*middle[:axis], beside, *middle[axis + 1 :])
            if 0 <= beside < gaps.absent.shape[axis] and not gaps.absent[cell]:
                box = list(gaps.box(cell))
                start = box[axis].start if outward > 0 else box[axis].stop - 2
                box[axis] = slice(max(start, 0), start + 2)
                values = source.read(tuple(box))
                layers = np.moveaxis(values, axis, 0)[::outward].astype(
                    np.result_type(values, "f4")
                )
                yield axis, layers[0], layers[-1]


def _has_blank_areas(source: StoredArray, gaps: Gaps, axes: tuple[int, ...]) -> bool:
    """Return whether stored chunks have areas of the fill value, which noisy frames never do."""
    stored = np.flatnonzero(~gaps.absent)
    blank = followed = 0
    for number in np.random.default_rng(0).permutation(stored)[:_PROBED_CHUNKS]:
        box = gaps.box(np.unravel_index(number, gaps.absent.shape))
        one_frame = (
            s if i in axes[-2:] else slice(s.start, s.start + 1) for i, s in enumerate(box)
        )
        is_fill = np.moveaxis(source.read(tuple(one_frame)) == gaps.fill, axes[-1], -1)
        blank += int(is_fill[..., :-1].sum())
        followed += int((is_fill[..., :-1] & is_fill[..., 1:]).sum())
    return followed > _CLUSTERED * blank


def _masked(source: StoredArray, gaps: Gaps, lost: NDArray[np.bool_]) -> StoredArray:
    def read(index: Index) -> NDArray[Any]:
        cells = (
            np.searchsorted(edges, np.arange(edges[-1])[part], "right") - 1
            for edges, part in zip(gaps.edges, index, strict=True)
        )
        return np.where(lost[np.ix_(*cells)], np.float32(np.nan), source.read(index))

    return dataclasses.replace(source, read=read)
