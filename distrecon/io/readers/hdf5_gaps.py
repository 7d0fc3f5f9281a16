"""Find what an HDF5 dataset does not store: unwritten chunks, and unmapped virtual parts."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.io.readers.gaps import Gaps, chunk_gaps, count_chunks
from distrecon.io.readers.hdf5_tree import open_tree

MOST_NESTING = 8


@contextlib.contextmanager
def virtual_source(
    dataset: h5py.Dataset, name: str, inner: str, where: str
) -> Iterator[h5py.Dataset]:
    """Open a source of a virtual dataset. HDF5 would silently read a missing one as zeros."""
    own = Path(dataset.file.filename)
    places = [own] if name == "." else [own.parent / p for p in (name, Path(name).name)]
    if (file := next(filter(Path.exists, places), None)) is None:
        raise InputError(f"{where} draws on {name}, which is missing. Put it back.")
    with open_tree(file) as tree:
        if (source := tree.dataset("/" + inner.lstrip("/"))) is None:
            raise InputError(
                f"{where} draws on {file.name}:{inner}, which is missing. Put it back."
            )
        yield source


def find_gaps(dataset: h5py.Dataset, depth: int = 0) -> Gaps | None:
    """Return the gaps of a dataset of numbers, if it has any."""
    shape = dataset.shape
    if not shape or not dataset.size or dataset.external or dataset.dtype.kind not in "uifc":
        return None
    if dataset.is_virtual:
        return _virtual_gaps(dataset, depth) if depth < MOST_NESTING else None
    if (chunks := dataset.chunks) is None:
        is_stored = dataset.id.get_storage_size() > 0
        return None if is_stored else chunk_gaps(shape, shape, (), _fill(dataset))
    if dataset.id.get_num_chunks() >= math.prod(count_chunks(shape, chunks)):
        return None
    starts: list[tuple[int, ...]] = []
    dataset.id.chunk_iter(lambda chunk: starts.append(chunk.chunk_offset))
    return chunk_gaps(
        shape, chunks, [count_chunks(each, chunks) for each in starts], _fill(dataset)
    )


def _fill(dataset: h5py.Dataset) -> Any:
    return np.asarray(dataset.fillvalue).item()


def _virtual_gaps(dataset: h5py.Dataset, depth: int) -> Gaps | None:
    """Cut the dataset wherever a mapping or a source's chunk ends, and mark what is held."""
    cuts, mappings = [{0, side} for side in dataset.shape], []
    for space, name, inner, _ in dataset.virtual_sources():
        if (selected := _selected(space, dataset.shape)) is None:
            return None
        with virtual_source(dataset, name, inner, dataset.name) as source:
            gaps = find_gaps(source, depth + 1)
        for cut, mask in zip(cuts, selected, strict=True):
            cut.update(np.flatnonzero(np.diff(mask, prepend=False)).tolist())
        if gaps:
            cuts[0].update(np.flatnonzero(selected[0]).tolist())
            for cut, mask, inner_edges in zip(
                cuts[::-1], selected[::-1], gaps.edges[::-1], strict=False
            ):
                cut.update(np.flatnonzero(mask)[inner_edges[inner_edges < mask.sum()]].tolist())
        mappings.append((selected, gaps))
    edges = [np.array(sorted(cut)) for cut in cuts]
    found = Gaps(edges, np.ones([len(each) - 1 for each in edges], bool), _fill(dataset))
    for selected, gaps in mappings:
        cells = np.ix_(*(mask[each[:-1]] for mask, each in zip(selected, edges, strict=True)))
        found.absent[cells] = False
        if gaps:  # the source may be mapped in any way, so its gaps are found by their values
            for cell in np.stack(np.broadcast_arrays(*cells), -1).reshape(-1, len(edges)):
                values = dataset[found.box(cell)]
                found.absent[tuple(cell)] = np.isclose(values, gaps.fill, 0, 0, True).all()
    return found if found.absent.any() else None


def _selected(space: Any, shape: tuple[int, ...]) -> list[NDArray[np.bool_]] | None:
    """Return which indices along each axis a mapping fills, or None if it is not such a grid."""
    if space.get_select_type() == h5py.h5s.SEL_ALL:
        return [np.ones(side, bool) for side in shape]
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS or not space.is_regular_hyperslab():
        return None
    masks = []
    for side, *slab in zip(shape, *space.get_regular_hyperslab(), strict=True):
        start, stride, count, block = (min(number, side) for number in slab)  # some are unlimited
        step, within = np.divmod(np.arange(side) - start, stride if count > 1 else side)
        masks.append((step >= 0) & (step < count) & (within < block))
    return masks
