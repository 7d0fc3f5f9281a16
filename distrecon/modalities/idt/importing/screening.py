"""Find the frames that lack the even, bright background of the Born model, and tell the user."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import counted, listing
from distrecon.io.frame_set import FrameRecord
from distrecon.modalities.common.importing.frame_statistics import MOST_BAD, FrameStatistics
from distrecon.modalities.common.importing.notes import left_out_notes
from distrecon.modalities.idt.geometry import IdtGeometry

DARK_FIELD = "dark-field"
STRAY_LIGHT = "lit from outside the pupil"
DARK = "dark"
PARTLY_DARK = "partly dark"
SPOILT = "largely saturated or invalid"
BAD_BACKGROUND = "without a usable background"

_BACKGROUND_MISMATCH = 5  # a factor in brightness

_EDGE = 0.85  # of the objective's NA: from here on the pupil can darken a frame
_DIMMEST_AT_EDGE, _DIMMEST_INSIDE = 0.5, 0.15
_SHADOW_AT_EDGE, _SHADOW_INSIDE = 0.65, 0.5  # of what other frames have at the same place
_BRIGHTEST_DARK_FIELD = 0.3  # of the bright frames
_DEEP_SHADOW = 0.3  # too dark for a measured background to make up for
_LOOKS_BRIGHT = 0.7  # of the usable frames' level
_VIGNETTED = 0.7  # of a frame's level, along a third of its border

Mask = NDArray[np.bool_]
Doubles = NDArray[np.float64]


def screen(
    geometry: IdtGeometry,
    frames: Sequence[FrameStatistics],
    backgrounds: Sequence[FrameStatistics],
    saturation: float,
) -> list[str | None]:
    """Return, for each frame, why it cannot be used, or None. There may be no backgrounds."""
    na, levels = geometry.led_na, np.array([frame.level for frame in frames])
    reasons = np.full(len(na), None)

    def mark(faulty: Mask, reason: str) -> Mask:
        """Give the faulty frames a reason if they have none, and return which are still usable."""
        reasons[faulty & ~reasons.astype(bool)] = reason
        return ~reasons.astype(bool)

    mark(geometry.is_dark_field, DARK_FIELD)
    mark(levels <= 0, DARK)
    if (left := mark(np.array([frame.is_spoilt(saturation) for frame in frames]), SPOILT)).any():
        left = mark(levels < _least_levels(geometry, levels, left), DARK)
    if backgrounds and left.any():
        left = mark(_bad_backgrounds(backgrounds, levels, left, saturation), BAD_BACKGROUND)
    if left.any():
        inner = left & (na <= np.median(na[left]) + 1e-3)
        border = _relative_border(frames)
        if len(backgrounds) > 1:
            mark(_deepest_shadow(border, inner) < _DEEP_SHADOW, PARTLY_DARK)
            border = border / _relative_border(backgrounds)
        shadow = np.where(_at_edge(geometry), _SHADOW_AT_EDGE, _SHADOW_INSIDE)
        mark(_deepest_shadow(border, inner) < shadow, PARTLY_DARK)
    if (left := ~reasons.astype(bool)).any():
        clipped = np.array([f.peak >= saturation and f.at_peak > MOST_BAD for f in frames])
        lit = ~(levels < _BRIGHTEST_DARK_FIELD * np.median(levels[left])) | clipped
        reasons[(reasons == DARK_FIELD) & lit] = STRAY_LIGHT
    return list(reasons)


def import_notes(
    records: Sequence[FrameRecord],
    frames: Sequence[FrameStatistics],
    backgrounds: Sequence[FrameStatistics],
    level: float,
) -> Iterator[str]:
    """Yield notes on what was left out or masked, and on what looks wrong.

    `level` is the median brightness of the usable frames.
    """
    outside = DARK_FIELD, STRAY_LIGHT
    yield from left_out_notes(records, "background", apart=outside)
    if names := [record.name for record in records if record.left_out in outside]:
        yield (
            f"{len(names)} of {counted(len(records), 'frame')} are dark-field "
            f"({listing(names, 3)}). They are used only with --upsample or --model multislice."
        )

    usable = [frame for frame, record in zip(frames, records, strict=True) if not record.left_out]
    bright = [
        record.name
        for record, frame in zip(records, frames, strict=True)
        if record.left_out == STRAY_LIGHT and frame.level > _LOOKS_BRIGHT * level
    ]
    if bright:
        yield (
            f"{counted(len(bright), 'frame')} should be dark-field but look bright "
            f"({listing(bright)}). Unless their exposure is longer, check objective_na and the "
            "order of the LEDs."
        )
    if backgrounds:
        ratio = np.nanmax([background.level for background in backgrounds]) / level
        if not 1 / _BACKGROUND_MISMATCH < ratio < _BACKGROUND_MISMATCH:
            yield (
                f"The background is {ratio:.2g} times as bright as the frames, and was scaled to "
                "them. Check that it shows the light without a sample."
            )
    elif (border := np.quantile(np.median(_relative_border(usable), axis=0), 1 / 3)) < _VIGNETTED:
        yield (
            f"All frames are about {1 - border:.0%} darker at their edges, which will show as "
            "absorption. If that is not the sample, give a measured background."
        )


def _relative_border(statistics: Sequence[FrameStatistics]) -> Doubles:
    """Return each border's brightness as a share of its frame's: (frame, stretch)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.array([each.border / each.level for each in statistics])
    # A stretch without a finite pixel says nothing of the light.
    return np.where(np.isfinite(shares), np.maximum(shares, 1e-3), 1)


def _at_edge(geometry: IdtGeometry) -> Mask:
    return geometry.led_na > _EDGE * geometry.objective_na


def _least_levels(geometry: IdtGeometry, levels: Doubles, candidates: Mask) -> Doubles:
    na = geometry.led_na
    falloff = np.maximum(1 - na**2, 0.01) ** 2  # a flat board's cos⁴θ, which is no fault
    expected = np.quantile(levels[candidates], 0.9) * falloff / falloff[candidates].max()
    dimmest = np.where(_at_edge(geometry), _DIMMEST_AT_EDGE, _DIMMEST_INSIDE)
    return np.asarray(dimmest * expected)


def _bad_backgrounds(
    backgrounds: Sequence[FrameStatistics], levels: Doubles, candidates: Mask, saturation: float
) -> Mask:
    """Return which frames' backgrounds are spoilt, or unusually bright or dim for their frame."""
    bad = np.resize([background.is_spoilt(saturation) for background in backgrounds], len(levels))
    if len(backgrounds) > 1 and (sound := candidates & ~bad).any():
        ratios = np.array([background.level for background in backgrounds])[sound] / levels[sound]
        ratios /= np.quantile(ratios, 0.5, method="higher")
        bad[sound] = abs(np.log(ratios)) > np.log(_BACKGROUND_MISMATCH)
    return bad


def _deepest_shadow(border: Doubles, reference: Mask) -> Doubles:
    """Return each frame's darkest stretch, against what is usual there in the reference frames.

    Whatever darkens them all, such as the sample or the lens's vignetting, does not count. What is
    unusually bright does not count either: a clear sample focuses light, and a pupil does not.
    """
    usual = np.minimum(np.quantile(border[reference], 0.7, axis=0), 1)
    return np.asarray((border / usual).min(axis=1))
