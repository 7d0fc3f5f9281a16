"""Search a scan for each kind of stripe in turn, each in what the ones before have left."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.changing import ChangingStripes, find_changing
from distrecon.modalities.ct.importing.rings.faint import faint_offsets
from distrecon.modalities.ct.importing.rings.faulty import flickering_pixels, stuck_pixels
from distrecon.modalities.ct.importing.rings.profiles import Search, in_bands_of_rows
from distrecon.modalities.ct.importing.rings.sharp import sharp_offsets
from distrecon.modalities.ct.importing.rings.soft import soft_offsets
from distrecon.modalities.ct.importing.screening import Changes
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps

RingRule = Literal["auto", "none", "strong", "first-release"]
"""Which stripes are removed. The last rule is that of release 0.1, which its checkpoints keep."""

_LEAST_HALF_SECTORS = 12  # to tell a change by


@dataclass(frozen=True)
class Stripes:
    """What the detector adds to the attenuations."""

    offsets: Floats
    """What each pixel adds in all views, or NaN if it cannot be mended."""
    changing: ChangingStripes | None = None

    def remove(self, index: int, values: Floats, rows: slice) -> None:
        """Correct these rows of a view in place. A pixel that cannot be mended becomes NaN."""
        values -= self.offsets[rows]
        if self.changing is not None:
            self.changing.remove(index, values, range(len(self.offsets))[rows])


def find_stripes(changes: Changes, angles: Angles, centre: float, is_strong: bool) -> Stripes:
    """Return the stripes of a scan. Each row is searched on its own."""
    halves = changes.half_sectors
    peak = max(float(np.quantile(abs(half[:: len(half) // 64 + 1]), 0.999)) for half in halves)
    offsets, changing = np.zeros_like(halves[0]), []
    if not peak > 0:
        return Stripes(offsets)
    search = Search(centre, float(np.ptp(angles)), peak, is_strong)
    for rows, sectors in in_bands_of_rows(halves):
        flicker = changes.flicker[rows]
        is_faulty = stuck_pixels(sectors, search)
        is_faulty |= flickering_pixels(flicker, changes.comparisons, sectors.mean(0), search)
        if is_faulty.any():
            sectors[:, is_faulty] = np.nan
            bridge_gaps(sectors)
        if len(sectors) >= _LEAST_HALF_SECTORS:
            for stripe in list(find_changing(sectors, search)):
                sectors[:, stripe.row, stripe.columns] -= stripe.offsets
                changing.append(stripe._replace(row=rows.start + stripe.row))
        offsets[rows] = np.where(is_faulty, np.nan, _steady_offsets(sectors, search))
    if not changing:
        return Stripes(offsets)
    width = offsets.shape[1]
    return Stripes(offsets, ChangingStripes.of(changing, width, angles, changes.middles_deg))


def _steady_offsets(sectors: Floats, search: Search) -> Floats:
    offsets = sharp_offsets(sectors, search)
    faint = faint_offsets(sectors - offsets, search, False)
    offsets += soft_offsets(sectors - (offsets + faint), search)
    return offsets + faint_offsets(sectors - offsets, search)
