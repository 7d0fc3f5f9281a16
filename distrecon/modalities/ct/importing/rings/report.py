"""Say which stripes were removed, and which remain to draw rings."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from distrecon.feedback import Doubt, Notes, counted, listing
from distrecon.modalities.common.consistency.miniature import shrunk
from distrecon.modalities.common.importing.frame_statistics import deviation
from distrecon.modalities.ct.importing.rings.profiles import mirrored, sharp_steps
from distrecon.modalities.ct.importing.rings.removal import RingRule
from distrecon.modalities.ct.importing.rings.stripes import Stripes
from distrecon.numerics.arrays import Floats

_BANDS = 64
_BINNINGS = 1, 4, 16  # a wide, soft stripe has sharp edges in a coarse frame
_LEAST_COLUMNS, _LEAST_SECTORS = 32, 6
_FAINTEST, _VISIBLE = 0.01, 0.025  # of the largest attenuation
_STEADY, _DEVIATIONS = 0.6, 6.0
_BORDER = 4  # columns, in which no slope can be told
_CENTRE_ERROR = 0.04  # of the width
_OTHERWISE = "Record better flats, or remove the stripes with another tool."
_REMEDIES = {
    "none": "Remove them with --rings auto, or with --rings strong.",
    "auto": "Try --rings strong, or record better flats.",
}


def report_rings(
    sectors: Sequence[Floats], removed: Stripes, centre: float, rule: RingRule, notes: Notes
) -> None:
    """Add notes on the stripes that are removed, and a doubt if strong ones are left."""
    stripes = removed.offsets
    if broken := int(np.isnan(stripes).sum()):
        notes.add(f"Gave no weight to {counted(broken, 'detector pixel')} that would leave a ring.")
    if mended := int((abs(stripes) > _FAINTEST * max(sector.max() for sector in sectors)).sum()):
        notes.add(
            f"Removed the rings that {counted(mended, 'detector pixel')} would leave, and fainter "
            "ones."
        )
    if removed.changing is not None:
        pixels = counted(len(removed.changing.rows), "detector pixel")
        notes.add(f"Corrected {pixels} whose error changes with the angle or the intensity.")
    if len(sectors) < _LEAST_SECTORS:
        return
    down = math.ceil(len(stripes) / _BANDS)
    bands = np.stack([shrunk(sector - stripes, (down, 1)) for sector in sectors])
    peak, sizes = float(np.quantile(abs(bands), 0.999)), np.zeros(bands.shape[2])
    for step in (step for step in _BINNINGS if bands.shape[2] >= step * _LEAST_COLUMNS):
        found = _steady_edges(shrunk(bands, (1, step)), (centre + 0.5) / step - 0.5).repeat(step)
        sizes[: len(found)] = np.maximum(sizes[: len(found)], found)
    labels, count = scipy.ndimage.label(sizes > _VISIBLE * peak)
    if count:
        columns = (
            at for (at,) in scipy.ndimage.maximum_position(sizes, labels, range(1, count + 1))
        )
        message = (
            f"Stripes remain near the columns {listing(columns)}, with up to "
            f"{sizes.max() / peak:.0%} of the largest attenuation. They draw rings around the "
            f"axis. {_REMEDIES.get(rule, _OTHERWISE)}"
        )
        notes.doubt(Doubt("rings", message))


def _steady_edges(sectors: Floats, centre: float) -> Floats:
    """Return, for each column, its largest step that all sectors share and that has no mirror."""
    steps = sharp_steps(sectors)
    usual = np.median(steps, axis=0)
    sizes, reach = abs(usual), 2 * math.ceil(1 + _CENTRE_ERROR * sectors.shape[2]) + 1
    is_steady = (steps * np.sign(usual)).min(0) > _STEADY * sizes
    is_steady &= sizes > _DEVIATIONS * deviation(np.diff(steps, axis=0))
    # The edge of something round that lies on the axis shows on both sides of it.
    bends = abs(scipy.ndimage.convolve1d(np.median(sectors, axis=0), [1, -2, 1]))
    is_alone = mirrored(scipy.ndimage.maximum_filter1d(bends, reach), centre) < sizes / 4
    is_alone[:, :_BORDER] = is_alone[:, -_BORDER:] = False
    return np.asarray((sizes * (is_steady & is_alone)).max(0))
