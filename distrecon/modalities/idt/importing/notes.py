"""What the import tells the user about the frames."""

from collections.abc import Iterator, Sequence

import numpy as np

from distrecon.feedback import counted, listing
from distrecon.io.frame_set import FrameRecord
from distrecon.modalities.common.importing.frame_statistics import FrameStatistics
from distrecon.modalities.common.importing.notes import losses
from distrecon.modalities.idt.importing.screening import (
    BACKGROUND_MISMATCH,
    DARK_FIELD,
    STRAY_LIGHT,
    relative_border,
)

_LOOKS_BRIGHT = 0.7  # of the usable frames' level
_VIGNETTED = 0.7  # of a frame's level, along a third of its border


def remarks(
    records: Sequence[FrameRecord],
    frames: Sequence[FrameStatistics],
    backgrounds: Sequence[FrameStatistics],
    level: float,
) -> Iterator[str]:
    """Yield what was left out or masked, and what looks wrong. `level` is the usable frames'."""
    # Dark-field frames can be hundreds, and follow from the geometry.
    yield from losses(records, "background", expected=[DARK_FIELD])

    usable = [frame for frame, record in zip(frames, records, strict=True) if not record.left_out]
    bright = [
        record.name
        for record, frame in zip(records, frames, strict=True)
        if record.left_out == STRAY_LIGHT and frame.level > _LOOKS_BRIGHT * level
    ]
    if bright:
        yield (
            f"{counted(len(bright), 'frame')} should be dark-field but look bright "
            f"({listing(bright)}). Check objective_na and the order of the LEDs."
        )
    if backgrounds:
        ratio = np.nanmax([background.level for background in backgrounds]) / level
        if not 1 / BACKGROUND_MISMATCH < ratio < BACKGROUND_MISMATCH:
            yield (
                f"The background is {ratio:.2g} times as bright as the frames, and was scaled to "
                "them. Check that it shows the light without a sample."
            )
    elif (border := np.quantile(np.median(relative_border(usable), axis=0), 1 / 3)) < _VIGNETTED:
        yield (
            f"All frames are about {1 - border:.0%} darker at their edges, which will show as "
            "absorption. If that is not the sample, give a measured background."
        )
