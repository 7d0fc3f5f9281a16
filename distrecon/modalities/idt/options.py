"""The options of IDT's models, and the frames that each model can use."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal

from pydantic import Field

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.frame_set import FrameRecord
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.idt.calibration.find import LEAST_FRAMES
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.importing.screening import DARK_FIELD, STRAY_LIGHT
from distrecon.validation import Number, Whole

_CLEARLY_DARK = 1.1  # of the objective's NA; nearer the edge, real frames are partly bright
_MOST_EXCESS = 4  # times the --upsample that holds all the light


class IdtOptions(ModelOptions):
    """The options that only IDT takes."""

    of_first_release: ClassVar[Mapping[str, Any]] = {"quick_epochs": 0}

    periodic: bool = False
    """Whether the sample repeats beyond the frames, so that no margins are needed."""
    max_na: Number | None = Field(None, gt=0)
    """Use only the LEDs below this NA."""
    upsample: Whole = Field(1, ge=1)
    """The number of voxels along each side of a pixel."""
    calibrate: Literal["auto", "none"] = "auto"
    """Whether the run measures the pupil and the LEDs from its frames."""
    nonnegative: bool = False
    """Allow no value below the medium's."""
    quick_epochs: Whole = Field(24, ge=0)
    """The most epochs in which a non-linear model's start is improved."""


def default_model(geometry: IdtGeometry, given: Mapping[str, Any]) -> str | None:
    """Return the model that makes the most of a finer grid, unless that is Born's."""
    if given["upsample"] == 1 or given["solver"] == "direct":
        return None
    if geometry.z_um.count == 1:
        return "thin"
    na, limit = geometry.led_na, given["max_na"] or math.inf
    has_dark_field = ((na > _CLEARLY_DARK * geometry.objective_na) & (na < limit)).any()
    return "multislice" if has_dark_field else None


def born_frames(
    geometry: IdtGeometry, records: Sequence[FrameRecord], options: IdtOptions, notes: Notes
) -> list[int]:
    """Return the frames that the import has kept, and whose LEDs lie below `max_na`."""
    return _suiting_the_grid(geometry, _bright(geometry, records, options), options, notes)


def nonlinear_frames(
    geometry: IdtGeometry, records: Sequence[FrameRecord], options: IdtOptions, notes: Notes
) -> list[int]:
    """Return the bright-field frames, and the dark-field ones that the grid can resolve."""
    g, na, limit = geometry, geometry.led_na, options.max_na or math.inf
    # A longer exposure makes a dark-field frame look lit, and only a calibration can allow for it.
    is_calibrated = options.upsample > 1 and options.calibrate == "auto"
    reasons = {DARK_FIELD, STRAY_LIGHT} if is_calibrated else {DARK_FIELD}
    offered = [i for i, each in enumerate(records) if each.left_out in reasons and na[i] < limit]
    clear = [i for i in offered if na[i] > _CLEARLY_DARK * g.objective_na]
    spare = options.upsample * g.wavelength_um / (2 * g.pixel_um) - g.objective_na
    dark = [i for i in clear if max(map(abs, g.illumination_na[i])) <= spare]
    if offered:
        near, finer = len(offered) - len(clear), len(clear) - len(dark)
        used = "all" if len(dark) == len(offered) else len(dark) or "none"
        share = f"{used} of the {counted(len(offered), 'dark-field frame')}"
        notes.add(
            f"This run uses {share}."
            + (f" It leaves out {near} near the pupil's edge." if near else "")
            + (
                f" With --upsample {g.upsampling_for(clear)} it could use {finer} more."
                if finer
                else ""
            )
        )
    bright = _bright(g, records, options)
    if dark and is_calibrated and len(bright) < LEAST_FRAMES:
        notes.add(
            f"Fewer than {LEAST_FRAMES} frames are bright-field, so the focus and the pupil "
            "cannot be measured. Unless they are right, give --calibration from a scan with "
            "more LEDs, or try other depths in z_um."
        )
    return _suiting_the_grid(g, sorted(bright + dark), options, notes)


def _bright(
    geometry: IdtGeometry, records: Sequence[FrameRecord], options: IdtOptions
) -> list[int]:
    na, kept = geometry.led_na, [i for i, record in enumerate(records) if not record.left_out]
    if not kept:
        raise InputError(
            "No frame is usable: every LED lies beyond objective_na, and IDT needs some "
            "bright-field frames. Check both."
        )
    if not (chosen := [frame for frame in kept if na[frame] < (options.max_na or math.inf)]):
        raise InputError(
            f"--max-na {options.max_na} leaves no frame: the least usable NA is "
            f"{na[kept].min():.3g}. Raise it."
        )
    return chosen


def _suiting_the_grid(
    geometry: IdtGeometry, frames: list[int], options: IdtOptions, notes: Notes
) -> list[int]:
    """Return the frames, after saying if the grid is too coarse or too fine for their light."""
    g, given, needed = geometry, options.upsample, geometry.upsampling_for(frames)
    period = g.wavelength_um / (g.objective_na + g.led_na[frames].max())
    if given < needed:
        notes.add(
            f"The frames are aliased: they hold periods down to {period:.3g} µm, and the voxels "
            f"are {g.pixel_um / given:.3g} µm wide. The finest detail is unreliable; use "
            f"--upsample {needed}."
        )
    elif given > needed:
        finding = (
            f"The light cannot support --upsample {given}: it carries periods down to "
            f"{period:.3g} µm, which --upsample {needed} holds already."
        )
        if given > _MOST_EXCESS * g.upsampling_for(range(g.frame_count)):
            raise InputError(f"{finding} Use that.")
        notes.add(f"{finding} The finer grid adds no detail.")
    return frames
