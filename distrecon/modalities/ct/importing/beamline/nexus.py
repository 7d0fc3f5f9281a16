"""Read an NXtomo entry, or a looser NeXus one."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.io.readers.stored_array import Index, StoredArray
from distrecon.io.stack import stack_of
from distrecon.modalities.common.importing.angles import to_degrees
from distrecon.modalities.ct.importing.beamline.dose import read_doses
from distrecon.modalities.ct.importing.beamline.fields import parent
from distrecon.modalities.ct.importing.beamline.motion import nexus_shifts
from distrecon.modalities.ct.importing.beamline.nexus_geometry import read_axes, read_orientation
from distrecon.modalities.ct.importing.beamline.nexus_layout import (
    DARK,
    FLAT,
    INVALID,
    PROJECTION,
    angles_key,
    image_keys,
)
from distrecon.modalities.ct.importing.beamline.pixel_size import pixel_size_um
from distrecon.modalities.ct.importing.beamline.propagation import energy_kev, propagation_mm
from distrecon.modalities.ct.importing.beamline.records import BeamlineScan, GivenKeys, Selection
from distrecon.modalities.ct.importing.recording import Recording

_FAULT_BITS = 0xFFFF  # of a pixel_mask; the higher ones are only tags


def read_nexus(
    tree: Hdf5Tree, entry: str, data: str, given: GivenKeys, notes: Notes
) -> BeamlineScan:
    """Return the scan in an entry, whose projections, flats and darks are the array `data`."""
    detector = _detector(tree, entry, data)
    source = _masked(open_hdf5(tree.path, data), tree, f"{detector}/pixel_mask", notes)
    stack = stack_of(tree.path, source, given.frame_axis or 0).report(notes)
    axes = read_axes(tree, entry)
    kinds = image_keys(tree, entry, data, len(stack))
    chosen, flats, darks = (np.flatnonzero(kinds == kind) for kind in (PROJECTION, FLAT, DARK))
    if not len(chosen):
        raise InputError(f"{tree.path}: image_key marks no frame as a projection (0). Check it.")
    if invalid := int((kinds == INVALID).sum()):
        notes.add(f"Passed over {counted(invalid, 'frame')} that the file marks as not to be used.")
    orientation = read_orientation(tree, detector, axes, stack.shape, notes)
    stack, selection = orientation.upright(stack), Selection(chosen, len(stack))
    angles, exposures = None, None
    if not given.angles:
        key = angles_key(tree, entry, data, (len(stack), len(chosen)))
        values = tree.numbers(key)
        values = values[chosen] if values is not None and len(values) == len(stack) else values
        angles = to_degrees(values, tree.unit(key), f"{tree.path}: {key}", notes)
    has_flats = given.leaves("flats", data)
    groups = parent(data), detector
    if given.counts and (doses := read_doses(tree, entry, groups, selection, flats, notes)):
        flats = doses.comparable(flats, notes) if has_flats else flats
        exposures = doses.exposures(chosen, flats, has_flats, notes)
    pixel_um = given.pixel_um or pixel_size_um(tree, entry, notes)
    recording = Recording(
        stack.select(chosen.tolist()),
        angles,
        stack.select(flats.tolist()) if len(flats) and has_flats else None,
        stack.select(darks.tolist()) if len(darks) and given.leaves("darks", data) else None,
        np.searchsorted(chosen, flats).tolist() if len(flats) and has_flats else None,
        pixel_um,
        exposures,
        nexus_shifts(tree, entry, axes, selection, stack.frame_shape[0], pixel_um, notes),
        energy_kev(tree, entry),
        propagation_mm(tree, entry),
    )
    return BeamlineScan(recording, orientation, selection)


def _detector(tree: Hdf5Tree, entry: str, data: str) -> str:
    """Return the group that describes the detector of these frames."""
    namesake = f"{entry}/instrument/{parent(data).rpartition('/')[2]}"
    groups = namesake, f"{entry}/instrument/detector"
    return next((group for group in groups if tree.within(group).keys), parent(data))


def _masked(source: StoredArray, tree: Hdf5Tree, key: str, notes: Notes) -> StoredArray:
    """Return the frames with NaN at the pixels that the mask at `key` marks as faulty."""
    if tree.within(parent(key)).shapes.get(key) != source.shape[-2:]:
        return source
    faulty = (tree.dataset(key)[()].astype(np.int64) & _FAULT_BITS) != 0
    if not faulty.any() or faulty.all():
        return source
    notes.add(f"Gave no weight to {counted(int(faulty.sum()), 'detector pixel')} in {key}.")

    def read(index: Index) -> NDArray[Any]:
        return np.where(faulty[index[-2:]], np.float32(np.nan), source.read(index))

    return dataclasses.replace(source, read=read)
