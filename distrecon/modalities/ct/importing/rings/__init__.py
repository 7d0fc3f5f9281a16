"""Find the detector's stripes, which would draw rings, and take them out of each view."""

from dataclasses import dataclass

import numpy as np

from distrecon.feedback import Notes, Progress
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.rings.removal import RingRule, find_stripes
from distrecon.modalities.ct.importing.rings.report import report_rings
from distrecon.modalities.ct.importing.screening import Screened
from distrecon.numerics.arrays import Floats

_LEAST_VIEWS = 24


@dataclass(frozen=True)
class Stripes:
    """What the detector adds to the attenuations."""

    offsets: Floats

    def remove(self, index: int, values: Floats, rows: slice) -> None:
        """Correct these rows of a view in place. A pixel that cannot be mended becomes NaN."""
        values -= self.offsets[rows]


def find_rings(
    screened: Screened,
    angles: Angles,
    centre: float,
    rule: RingRule,
    notes: Notes,
    progress: Progress,
) -> Stripes:
    """Return the stripes that this rule removes, and report them and those that remain."""
    sectors = screened.sectors
    offsets = np.zeros_like(sectors[0])
    if len(angles) - len(screened.left_out) >= _LEAST_VIEWS:
        progress("Finding rings", 0, None)
        offsets = offsets if rule == "none" else find_stripes(sectors, centre, rule)
        report_rings(sectors, offsets, centre, notes)
    return Stripes(offsets)
