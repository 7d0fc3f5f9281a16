"""Search a scan for each kind of stripe in turn, each in what the ones before have left."""

from typing import Literal

import numpy as np

from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.boxes import find_boxes
from distrecon.modalities.ct.importing.rings.faint import faint_offsets
from distrecon.modalities.ct.importing.rings.faulty import flickering_pixels, stuck_pixels
from distrecon.modalities.ct.importing.rings.profiles import Search, in_bands_of_rows
from distrecon.modalities.ct.importing.rings.sharp import sharp_offsets
from distrecon.modalities.ct.importing.rings.soft import soft_offsets
from distrecon.modalities.ct.importing.screening import Screened
from distrecon.modalities.ct.importing.rings.stripes import ChangingPixels, Stripes
from distrecon.modalities.ct.importing.rings.opposites import asymmetry, less_mirror_image
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

RingRule = Literal["auto", "none", "strong", "first-release"]
"""Which stripes are removed. The last rule is that of release 0.1, which its checkpoints keep."""

_LEAST_HALF_SECTORS = 12  # to tell a change by


def find_stripes(screened: Screened, angles: Angles, centre: float, is_strong: bool) -> Stripes:
    """Return the stripes of a scan. Each row is searched on its own."""
    changes = screened.changes
    halves = changes.half_sectors
    peak = max(float(np.quantile(abs(half[:: len(half) // 64 + 1]), 0.999)) for half in halves)
    offsets, changing = np.zeros_like(halves[0]), []
    if not peak > 0:
        return Stripes(offsets)
    search = Search(centre, float(np.ptp(angles)), peak, is_strong)
    uneven = asymmetry(screened, angles, centre)
    for rows, sectors in in_bands_of_rows(halves):
        flicker = changes.flicker[rows]
        is_faulty = stuck_pixels(sectors, search)
        is_faulty |= flickering_pixels(flicker, changes.comparisons, sectors.mean(0), search)
        if is_faulty.any():
            sectors[:, is_faulty] = np.nan
            bridge_gaps(sectors)
        own = offsets[rows]
        if len(sectors) >= _LEAST_HALF_SECTORS:
            faint = faint_offsets(sectors, search, False)
            for box in find_boxes(sectors - faint, faint.any(1), search):
                levels, _, gain = box.history
                sectors[:, box.row, box.columns] -= np.outer(levels, box.shape)
                own[box.row, box.columns] += levels.mean() * box.shape
                if gain < -0.7:
                    is_faulty[box.row, box.columns] = True
                elif np.ptp(levels):
                    changing.append(box._replace(row=rows.start + box.row))
        own += _steady_offsets(sectors, uneven[rows] - less_mirror_image(own, centre), search)
        own[is_faulty] = np.nan
    if not changing:
        return Stripes(offsets)
    means = sum(halves) / len(halves) - np.nan_to_num(offsets)
    return Stripes(offsets, ChangingPixels.of(changing, means, angles, changes.middles_deg))


def _steady_offsets(sectors: Floats, uneven: Floats, search: Search) -> Floats:
    offsets = sharp_offsets(sectors, search)
    faint = faint_offsets(sectors - offsets, search, False)
    offsets += soft_offsets(sectors - (offsets + faint), uneven - less_mirror_image(offsets + faint, search.centre), search)
    return offsets + faint_offsets(sectors - offsets, search)
