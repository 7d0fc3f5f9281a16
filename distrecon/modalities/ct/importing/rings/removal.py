"""Search a scan for each kind of stripe in turn, each in what the ones before have left."""

import math
from typing import Literal

import numpy as np

from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.boxes import Box, find_boxes
from distrecon.modalities.ct.importing.rings.faint import faint_drifts, faint_offsets, striped_rows
from distrecon.modalities.ct.importing.rings.faulty import (
    flickering_pixels,
    stuck_bright_pixels,
    stuck_pixels,
)
from distrecon.modalities.ct.importing.rings.opposites import (
    asymmetry,
    bridged_at,
    less_mirror_image,
)
from distrecon.modalities.ct.importing.rings.profiles import Mask, Search, in_bands_of_rows
from distrecon.modalities.ct.importing.rings.sharp import sharp_offsets
from distrecon.modalities.ct.importing.rings.soft import soft_offsets
from distrecon.modalities.ct.importing.rings.stripes import ChangingPixels, Drift, Stripes
from distrecon.modalities.ct.importing.screening import Screened
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

RingRule = Literal["auto", "none", "strong", "first-release"]
"""Which stripes are removed. The last rule is that of release 0.1, which its checkpoints keep."""

_LEAST_HALF_SECTORS = 12  # to tell a change by
_PEAK_ROWS = 64
_LEAST_RESPONSE = 0.3  # of that of a sound pixel


def find_stripes(
    screened: Screened, angles: Angles, centre: float, has_mirror_images: bool, is_strong: bool
) -> Stripes:
    """Return the stripes of a scan. Each row is searched on its own."""
    changes = screened.changes
    halves = changes.half_sectors
    every = math.ceil(len(halves[0]) / _PEAK_ROWS)
    peak = max(float(np.quantile(abs(half[::every]), 0.999)) for half in halves)
    offsets = np.zeros_like(halves[0])
    if not (peak > 0 and (span_deg := float(np.ptp(changes.middles_deg))) > 0):
        return Stripes(offsets)
    search = Search(centre, float(np.ptp(angles)), peak, is_strong)
    view_times, times = (
        ((each - changes.middles_deg.mean()) / span_deg).astype(np.float32)
        for each in (angles, changes.middles_deg)
    )
    views, unusable = screened.views, {*screened.left_out, *screened.views.blocked}
    usable = [each for each in np.argsort(angles, kind="stable").tolist() if each not in unusable]
    is_stuck = stuck_bright_pixels(views, usable, search)
    uneven = asymmetry(views, usable, angles, centre) if has_mirror_images else offsets + np.nan
    drifts, changing = np.zeros_like(offsets), []
    for rows, sectors in in_bands_of_rows(halves):
        is_faulty = is_stuck[rows] | stuck_pixels(sectors, search)
        flicker, mean = changes.flicker[rows], sectors.mean(0)
        is_faulty |= flickering_pixels(flicker, changes.comparisons, mean, search)
        sectors[:, is_faulty] = np.nan
        bridge_gaps(sectors)
        is_striped = striped_rows(sectors, search)
        drifts[rows] = faint_drifts(sectors, times, is_striped, search)
        sectors -= times[:, None, None] * drifts[rows]
        found, boxes = _search_rows(sectors, uneven[rows], is_faulty, is_striped, search)
        offsets[rows] = found
        changing += [box._replace(row=rows.start + box.row) for box in boxes]
    pixels = None
    if changing:
        means = np.asarray(sum(halves)) / len(halves) - np.nan_to_num(offsets)
        pixels = ChangingPixels.of(changing, means, angles, changes.middles_deg)
    return Stripes(offsets, pixels, Drift(drifts, view_times) if drifts.any() else None)


def _search_rows(
    sectors: Floats, uneven: Floats, is_faulty: Mask, is_striped: Mask, search: Search
) -> tuple[Floats, list[Box]]:
    """Return the steady offsets, and the stripes that change. The sectors are overwritten."""
    offsets = sharp_offsets(sectors, search, only_wide=True)
    is_unsteady, changing = is_faulty.copy(), []
    # The faint stripes hide the others, so a first estimate of them is set aside meanwhile.
    faint = faint_offsets(sectors - offsets, is_striped, search)
    is_enough = len(sectors) >= _LEAST_HALF_SECTORS
    for box in find_boxes(sectors - (offsets + faint), is_striped, search) if is_enough else ():
        levels, _, gain = box.history
        sectors[:, box.row, box.columns] -= np.outer(levels - levels.mean(), box.shape)
        offsets[box.row, box.columns] += levels.mean() * box.shape
        is_unsteady[box.row, box.columns] |= np.ptp(levels) > 0
        if 1 + gain < _LEAST_RESPONSE:
            is_faulty[box.row, box.columns] = True
        elif np.ptp(levels):
            changing.append(box)
    offsets += sharp_offsets(sectors - offsets, search)
    has_changed = is_striped & offsets.any(1)
    faint[has_changed] = faint_offsets(sectors - offsets, has_changed, search)[has_changed]
    uneven = uneven - less_mirror_image(offsets + faint, search.centre)
    uneven = bridged_at(uneven, is_unsteady, search.centre)
    offsets += (soft := soft_offsets(sectors - (offsets + faint), uneven, search))
    has_changed = is_striped & soft.any(1)
    faint[has_changed] = faint_offsets(sectors - offsets, has_changed, search)[has_changed]
    return np.where(is_faulty, np.float32(np.nan), offsets + faint), changing
