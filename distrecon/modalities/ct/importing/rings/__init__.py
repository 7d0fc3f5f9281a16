"""Find the detector's stripes, which would draw rings, and take them out of each view."""

import numpy as np

from distrecon.feedback import Notes, Progress
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.first_release import first_release_offsets
from distrecon.modalities.ct.importing.rings.profiles import LEAST_COLUMNS
from distrecon.modalities.ct.importing.rings.removal import RingRule, find_stripes
from distrecon.modalities.ct.importing.rings.report import report_rings
from distrecon.modalities.ct.importing.rings.stripes import Stripes
from distrecon.modalities.ct.importing.screening import Screened

_LEAST_VIEWS, _LEAST_SECTORS = 24, 3


def find_rings(
    screened: Screened,
    angles: Angles,
    centre: float,
    has_mirror_images: bool,
    rule: RingRule,
    notes: Notes,
    progress: Progress,
) -> Stripes:
    """Return the stripes that this rule removes, and report them and those that remain.

    `has_mirror_images` says whether opposite views are mirror images, row by row.
    """
    sectors = screened.sectors
    stripes = Stripes(np.zeros_like(sectors[0]))
    if len(angles) - len(screened.left_out) < _LEAST_VIEWS:
        return stripes
    progress("Finding rings", 0, None)
    if len(sectors) >= _LEAST_SECTORS and sectors[0].shape[1] >= LEAST_COLUMNS:
        if rule == "first-release":
            stripes = Stripes(first_release_offsets(sectors, centre))
        elif rule != "none":
            stripes = find_stripes(screened, angles, centre, has_mirror_images, rule == "strong")
    report_rings(sectors, stripes, centre, rule, notes)
    return stripes
