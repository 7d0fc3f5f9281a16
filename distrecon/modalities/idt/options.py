"""The options of IDT's models, and the frames that each model can use."""

import math
from collections.abc import Sequence

from pydantic import Field

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.frame_set import FrameRecord
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.importing.screening import DARK_FIELD
from distrecon.validation import Number

_CLEARLY_DARK = 1.1  # of the objective's NA; nearer the edge, real frames are partly bright


class IdtOptions(ModelOptions):
    """The options that only IDT takes."""

    periodic: bool = False
    """Whether the sample repeats beyond the frames, so that no margins are needed."""
    max_na: Number | None = Field(None, gt=0)
    """Use only the LEDs below this NA."""


def born_frames(
    geometry: IdtGeometry, records: Sequence[FrameRecord], options: IdtOptions, notes: Notes
) -> list[int]:
    """Return the frames that the import has kept, and whose LEDs lie below `max_na`."""
    na, kept = geometry.led_na, [i for i, record in enumerate(records) if not record.left_out]
    if not (chosen := [frame for frame in kept if na[frame] < (options.max_na or math.inf)]):
        raise InputError(
            f"--max-na {options.max_na} leaves no frame: the least usable NA is "
            f"{na[kept].min():.3g}. Raise it."
        )
    return chosen


def multislice_frames(
    geometry: IdtGeometry, records: Sequence[FrameRecord], options: IdtOptions, notes: Notes
) -> list[int]:
    """Return the bright-field frames, and the dark-field ones that the pixels can resolve."""
    g, na, limit = geometry, geometry.led_na, options.max_na or math.inf
    bright = born_frames(geometry, records, options, notes)
    offered = [i for i, each in enumerate(records) if each.left_out == DARK_FIELD and na[i] < limit]
    spare = g.wavelength_um / (2 * g.pixel_um) - g.objective_na
    dark = [
        i
        for i in offered
        if na[i] > _CLEARLY_DARK * g.objective_na and max(map(abs, g.illumination_na[i])) <= spare
    ]
    if offered and not dark:
        notes.add(
            "No dark-field frame can be used: their LEDs lie too near the pupil's edge, or they "
            "need finer pixels."
        )
    elif offered:
        others = " The others lie too near the pupil's edge, or need finer pixels."
        notes.add(
            f"Unlike Born's, this model uses {len(dark)} of the "
            f"{counted(len(offered), 'dark-field frame')}.{others * (dark != offered)}"
        )
    return sorted(bright + dark)
