"""How far the sample was from its usual place in each projection."""

import numpy as np

from distrecon.feedback import Doubt, Notes
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.fields import unit_um
from distrecon.modalities.ct.importing.beamline.nexus_geometry import Axes
from distrecon.modalities.ct.importing.beamline.records import Numbers, Selection

Shifts = list[tuple[float, float]]

_LEAST_SHIFT = 0.1  # in pixels
_FINE_PIXEL_UM = 1.0  # by which a move is judged if the pixel's size is unknown
_STEADY = 0.9  # a move's correlation with time; an encoder's jitter has almost none
_LEAST_FRAMES = 12  # fewer may line up by chance
_MOST_DRIFT = 0.1  # of the detector's height; more is a helix


def exchange_shifts(
    tree: Hdf5Tree, group: str, count: int, pixel_um: float | None, notes: Notes
) -> Shifts | None:
    """Return `data_shift_y` and `data_shift_x` in pixels, which is their unit if they have none."""
    everything = Selection(np.arange(count), count)

    def pixels(key: str) -> Numbers | None:
        if (moves := _moves(tree, key, everything, notes)) is None:
            return None
        in_pixels = tree.unit(key).removesuffix("s") in ("", "pixel", "px")
        return moves if in_pixels else _in_pixels(tree, key, moves, pixel_um, notes)

    return _paired(pixels(f"{group}/data_shift_y"), pixels(f"{group}/data_shift_x"))


def nexus_shifts(
    tree: Hdf5Tree,
    entry: str,
    axes: Axes,
    projections: Selection,
    rows: int,
    pixel_um: float | None,
    notes: Notes,
) -> Shifts | None:
    """Return the sample's translations in pixels. A helix is doubted instead."""
    across, up, along = (f"{entry}/sample/{name}_translation" for name in axes.names)

    def pixels(key: str) -> Numbers | None:
        moves = _moves(tree, key, projections, notes)
        if moves is None or (key == along and axes.is_stated and not _is_steady(moves)):
            return None  # a move along a parallel beam changes nothing
        if (moves := _in_pixels(tree, key, moves, pixel_um, notes)) is None:
            return None
        travel = np.ptp(moves)
        if key != across and _is_steady(moves) and travel > max(_MOST_DRIFT * rows, 1):
            message = (
                f"{key} moves the sample steadily by {travel:.3g} pixels, as in a helical scan, "
                "which is not undone. Name the file as the frames in a scan.toml, and give feed_mm."
            )
            notes.doubt(Doubt("geometry", message))
            return None
        if key == along and not axes.is_stated and _matters(moves):
            message = (
                f"{key} moves the sample by {travel:.3g} pixels. NeXus has z along the beam, so "
                "that is not undone. If z is vertical in this file, rename it y_translation."
            )
            notes.doubt(Doubt("axis", message))
        return moves

    columns, heights, _ = map(pixels, (across, up, along))
    return _paired(None if heights is None else -heights, columns)


def _moves(tree: Hdf5Tree, key: str, projections: Selection, notes: Notes) -> Numbers | None:
    """Return each projection's distance from the median place, or None if nothing moves."""
    if (places := tree.numbers(key)) is None:
        return None
    places = places[projections.indices] if len(places) == projections.length else places
    known = places[np.isfinite(places)]
    if np.allclose(known, known[:1], rtol=1e-6, atol=0):
        return None
    if len(known) == len(places) == len(projections.indices):
        return places - np.median(places)
    message = (
        f"{key} says that the sample moves, but has {len(known)} usable numbers for "
        f"{len(projections.indices)} projections, so that is not undone. Give it one for each."
    )
    notes.doubt(Doubt("axis", message))
    return None


def _in_pixels(
    tree: Hdf5Tree, key: str, moves: Numbers, pixel_um: float | None, notes: Notes
) -> Numbers | None:
    unit = unit_um(tree, key)
    if unit and pixel_um:
        return moves * unit / pixel_um
    if not unit or _matters(moves * unit / _FINE_PIXEL_UM):
        remedy = "Give pixel_um in a scan.toml" if unit else "Give it a length as its units"
        travel = f"{np.ptp(moves):.3g} {tree.unit(key)}".strip()
        message = (
            f"{key} moves the sample by {travel} during the scan. That is not undone, because it "
            f"is unknown how many pixels it is. {remedy}."
        )
        notes.doubt(Doubt("axis", message))
    return None


def _paired(rows: Numbers | None, columns: Numbers | None) -> Shifts | None:
    down, across = (each if each is not None and _matters(each) else 0 for each in (rows, columns))
    pairs = np.column_stack(np.broadcast_arrays(down, across))
    return [(row, column) for row, column in pairs.tolist()] if pairs.any() else None


def _matters(pixels: Numbers) -> bool:
    return bool(abs(pixels).max() >= _LEAST_SHIFT)


def _is_steady(moves: Numbers) -> bool:
    times = np.arange(len(moves))
    return len(moves) >= _LEAST_FRAMES and bool(abs(np.corrcoef(moves, times)[0, 1]) > _STEADY)
