"""An IDT scan: its keys, and the two passes over its frames."""

import contextlib
import functools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from distrecon.errors import InputError
from distrecon.feedback import Notes, Progress, counted, listing
from distrecon.io.frame_set import FrameRecord
from distrecon.io.scan import Imported, Scan
from distrecon.io.stack import Stack, as_array, constant_stack, open_stack
from distrecon.io.streaming import map_frames
from distrecon.io.unmeasured import ShapeKey, Unmeasured
from distrecon.modalities.common.importing.darks import mean_dark
from distrecon.modalities.common.importing.frame_statistics import (
    FrameStatistics,
    measure_frame,
    saturation_level,
)
from distrecon.modalities.common.importing.illumination import match_leds, read_leds
from distrecon.modalities.common.importing.notes import report_zingers
from distrecon.modalities.common.importing.wrapping import unwrapping
from distrecon.modalities.idt.geometry import IdtGeometry, IdtOptics
from distrecon.modalities.idt.importing import background as correction
from distrecon.modalities.idt.importing.screening import (
    BAD_BACKGROUND,
    DARK_FIELD,
    STRAY_LIGHT,
    import_notes,
    screen,
)
from distrecon.numerics.arrays import Floats
from distrecon.validation import Whole

_PROBED_FRAMES = 5


class _Keys(IdtOptics):
    frames: Any
    illumination: Any
    frame_axis: Whole = Field(0, ge=-3, le=2)
    background: Any = None
    darks: Any = None
    exposures: Any = None


class _UnmeasuredKeys(IdtOptics, ShapeKey):
    illumination: Any


def open_idt_geometry(
    values: Mapping[str, Any], where: str, folder: Path, notes: Notes
) -> Unmeasured:
    """Check the keys of a geometry that has no frames."""
    keys = _UnmeasuredKeys.checked(values, where)
    geometry = _geometry(keys, read_leds(keys.illumination, where, folder, notes)[0], where)
    if len(dark := np.flatnonzero(geometry.is_dark_field).tolist()) == geometry.frame_count:
        raise InputError(f"{where}: every LED lies beyond objective_na. Check both.")
    return Unmeasured(geometry, keys.frame_shape, left_out=dict.fromkeys(dark, DARK_FIELD))


def _geometry(keys: IdtOptics, leds: Any, where: str) -> IdtGeometry:
    optics = {key: getattr(keys, key) for key in IdtOptics.model_fields}
    return IdtGeometry.checked({**optics, "illumination_na": leds.tolist()}, where)


def open_idt_scan(values: Mapping[str, Any], where: str, folder: Path, notes: Notes) -> "IdtScan":
    """Check a scan's keys, the headers of its files and its LEDs."""
    keys = _Keys.checked(values, where)
    last_um = keys.z_um.last
    if keys.z_um.stop - last_um > 1e-3 * keys.z_um.step:
        notes.add(f"z_um's steps do not reach its stop exactly: the last slice is at {last_um:g}.")
    has_dark_level = isinstance(keys.darks, Real)
    extras = {
        key: open_stack(key, value, folder, keys.frame_axis, notes)
        for key in ("background", "darks")[: 2 - has_dark_level]
        if (value := getattr(keys, key)) is not None
    }
    taken = {path for stack in extras.values() for path in stack.paths}
    frames = open_stack("frames", keys.frames, folder, keys.frame_axis, notes, taken)
    if has_dark_level:
        extras["darks"] = constant_stack(keys.darks, frames.frame_shape, "darks")
    leds = match_leds(keys.illumination, frames, where, folder, notes)
    for key, stack in extras.items():
        stack.check_like(frames, f"{key} has")
        if key == "background" and len(stack) not in (1, len(frames)):
            raise InputError(
                f"{stack.where}: there are {len(stack)} backgrounds for {len(frames)} frames. "
                "Give one for each frame, or one for all."
            )
    geometry = _geometry(keys, leds, where)
    exposures = _exposures(keys.exposures, len(frames), where)
    return IdtScan(
        geometry, frames, extras.get("background"), extras.get("darks"), notes, exposures
    )


def _exposures(given: Any, count: int, where: str) -> NDArray[np.float64]:
    with contextlib.suppress(TypeError, ValueError):
        values = np.ones(count) if given is None else as_array(given).astype(np.float64)
        if values.shape == (count,) and (np.isfinite(values) & (values > 0)).all():
            return values
    raise InputError(
        f"{where}: exposures must list one number above zero for each of the "
        f"{counted(count, 'frame')}, in any one unit."
    )


@dataclass(frozen=True)
class IdtScan(Scan):
    """A scan that is stored as I/B − 1.

    A frame that is left out has no background of its own. It is stored too, with the usual level
    of the bright frames as B, scaled to its exposure.
    """

    geometry: IdtGeometry
    frames: Stack
    backgrounds: Stack | None
    darks: Stack | None
    notes: Notes
    exposures: NDArray[np.float64]

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.frames.shape

    @property
    def records(self) -> Sequence[FrameRecord]:
        usable, dark = FrameRecord.unread(), FrameRecord.unread(DARK_FIELD)
        return [dark if is_dark else usable for is_dark in self.geometry.is_dark_field]

    def selected(self, frames: Sequence[int]) -> Self:
        backgrounds = self.backgrounds
        if backgrounds and len(backgrounds) > 1:
            backgrounds = backgrounds.select(frames)
        geometry, chosen = self.geometry.of_frames(frames), self.frames.select(frames)
        return replace(
            self,
            geometry=geometry,
            frames=chosen,
            backgrounds=backgrounds,
            exposures=self.exposures[list(frames)],
        )

    def preprocess(self, write: Callable[[int, Floats], None], progress: Progress) -> Imported:
        lit = [self.frames, *filter(None, [self.backgrounds])]
        if (restore := unwrapping(lit, self.darks, self.notes)) is None:
            return self._import(write, progress)
        backgrounds, darks = (stack and restore(stack) for stack in (self.backgrounds, self.darks))
        restored = replace(self, frames=restore(self.frames), backgrounds=backgrounds, darks=darks)
        return restored._import(write, progress)

    def _import(self, write: Callable[[int, Floats], None], progress: Progress) -> Imported:
        dark = self._dark(progress)

        def measure(stack: Stack, stage: str) -> list[FrameStatistics]:
            return map_frames(lambda _, raw: measure_frame(raw, dark), stack, stage, progress)

        statistics = measure(self.frames, "Checking frames")
        measured = measure(self.backgrounds, "Checking backgrounds") if self.backgrounds else []
        saturation = saturation_level([*statistics, *measured])
        reasons = screen(self.geometry, statistics, measured, saturation)
        names = self.frames.names
        usual_level = self._usual_level(statistics, reasons)
        longer = self.exposures / np.median(self.exposures[[not reason for reason in reasons]])
        background_of, zingers = self._background_finder(dark, saturation), [0] * len(names)

        def correct(index: int, raw: Floats) -> FrameRecord:
            level = max(usual_level * longer[index], statistics[index].level)
            frame = correction.above_dark(raw, dark, saturation, level)
            background = np.full((1, 1), usual_level * longer[index])
            if reasons[index] is None:
                frame = correction.positive(frame)
                zingers[index] = correction.mask_zingers(frame, statistics[index].level)
                background = background_of(index, frame)
            elif reasons[index] in (DARK_FIELD, STRAY_LIGHT):
                zingers[index] = correction.mask_hot_pixels(frame, usual_level)
            values = correction.contrast(frame, background)
            write(index, values)
            known = correction.values_at(background, ~np.isnan(background))
            level = float(known.mean()) if len(known) else usual_level
            return FrameRecord(
                name=names[index],
                left_out=reasons[index],
                background=level,
                noise=statistics[index].noise / level,
                bad_pixels=int(np.isnan(values).sum()) - zingers[index],
            )

        records = map_frames(correct, self.frames, "Importing frames", progress)
        self.notes.add(*import_notes(records, statistics, measured, usual_level))
        report_zingers(zingers, math.prod(self.shape[1:]), self.notes)
        if self.backgrounds and BAD_BACKGROUND in reasons:
            named = zip(self.backgrounds.names, reasons, strict=True)
            faulty = listing(name for name, reason in named if reason == BAD_BACKGROUND)
            self.notes.add(f"These backgrounds are spoilt or unlike the others: {faulty}.")
        return Imported(self.geometry, records)

    def _dark(self, progress: Progress) -> Floats | float:
        if self.darks is None:
            return 0.0
        on_axis = np.argsort(self.geometry.led_na)[:_PROBED_FRAMES].tolist()
        levels = [measure_frame(self.frames.frame(i)).level for i in on_axis]
        return mean_dark(self.darks, float(np.nan_to_num(levels).max()), self.notes, progress)

    def _background_finder(
        self, dark: Floats | float, saturation: float
    ) -> Callable[[int, correction.Intensity], correction.Intensity]:
        """Return the function that gives B for a frame and its index."""
        if (stack := self.backgrounds) is None:
            return lambda _, frame: correction.box_background(frame)

        @functools.lru_cache(maxsize=1)  # one background may serve all frames
        def measured(index: int) -> correction.Intensity:
            level = measure_frame(raw := stack.frame(index), dark).level
            correction.mask_zingers(
                light := correction.above_dark(raw, dark, saturation, level), level
            )
            return light

        return lambda i, frame: correction.scaled_background(frame, measured(i % len(stack)))

    def _usual_level(
        self, statistics: Sequence[FrameStatistics], reasons: Sequence[str | None]
    ) -> float:
        levels = [s.level for s, reason in zip(statistics, reasons, strict=True) if reason is None]
        if not levels:
            causes = listing(f"{reason} ({count})" for reason, count in Counter(reasons).items())
            raise InputError(
                f"{self.frames.where}: no frame is usable; they are {causes}. IDT needs bright "
                "frames. Check them, any background, objective_na and the LEDs."
            )
        return float(np.median(levels))
