"""Average the dark frames, without those that are not dark."""

import numpy as np

from distrecon.feedback import Doubt, Notes, Progress, counted, listing
from distrecon.io.stack import Stack
from distrecon.io.streaming import map_frames
from distrecon.modalities.common.importing.frame_statistics import measure_frame
from distrecon.modalities.common.importing.zingers import mean_without_zingers
from distrecon.numerics.arrays import Floats

_AS_BRIGHT_AS_A_FRAME = 0.7
_NO_LIGHT_LEFT = 0.95
_SUSPICIOUSLY_BRIGHT = 0.3
_OUTLIER_DEVIATIONS = 10  # median absolute deviations
_OUTLIER_OF_SIGNAL = 0.01  # a smaller difference does no harm, however steady the other darks are


def mean_dark(darks: Stack, bright_level: float, notes: Notes, progress: Progress) -> Floats:
    """Return the mean dark frame. `bright_level` is the raw level of a lit frame."""
    statistics = map_frames(lambda _, dark: measure_frame(dark), darks, "Reading darks", progress)
    levels = np.array([each.level for each in statistics])
    good = levels < _AS_BRIGHT_AS_A_FRAME * bright_level
    if not good.any():  # a camera's offset may well exceed a faint beam
        good = levels < _NO_LIGHT_LEFT * bright_level
    if good.any():
        usual = np.quantile(levels[good], 0.5, method="lower")
        deviation = np.quantile(abs(levels[good] - usual), 0.5, method="lower")
        limit = max(_OUTLIER_DEVIATIONS * deviation, _OUTLIER_OF_SIGNAL * (bright_level - usual))
        good &= abs(levels - usual) <= limit
    if not good.all():
        names = [name for name, keep in zip(darks.names, good, strict=True) if not keep]
        notes.add(
            f"Left out {len(names)} of {counted(len(darks), 'dark frame')} as too bright or unlike "
            f"the others: {listing(names, len(names))}."
            + ("" if good.any() else " No dark frame was subtracted.")
        )
    if not good.any():
        message = "The darks are as bright as the frames, and were not used. Give the right ones."
        notes.doubt(Doubt("pixel-values", message))
        return np.zeros(darks.frame_shape, np.float32)
    if (share := levels[good].mean() / bright_level) > _SUSPICIOUSLY_BRIGHT:
        notes.add(f"The darks have {share:.0%} of the frames' level. Check that no light was on.")
    dark, zingers = mean_without_zingers(darks, np.flatnonzero(good).tolist(), bright_level)
    if zingers:
        notes.add(f"Left {counted(zingers, 'zinger')} out of the mean of the darks.")
    return dark
