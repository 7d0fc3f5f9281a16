"""Find the frames that break the Born model, which needs an even, bright background."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from distrecon.modalities.common.importing.frame_statistics import MOST_BAD, FrameStatistics
from distrecon.modalities.idt.geometry import IdtGeometry

DARK_FIELD = "dark-field"
STRAY_LIGHT = "lit from outside the pupil"
DARK = "dark"
PARTLY_DARK = "partly dark"
SPOILT = "largely saturated or invalid"
BAD_BACKGROUND = "without a usable background"

BACKGROUND_MISMATCH = 5  # a factor in brightness

_NA_TOLERANCE = 1.02  # an LED this close to the pupil's edge is judged by its frame alone
_EDGE = 0.85  # of the objective's NA: from here on the pupil can darken a frame
_DIMMEST_AT_EDGE, _DIMMEST_INSIDE = 0.5, 0.15
_SHADOW_AT_EDGE, _SHADOW_INSIDE = 0.65, 0.5  # of what other frames have at the same place
_BRIGHTEST_DARK_FIELD = 0.3  # of the bright frames
_DEEP_SHADOW = 0.3  # too dark for a measured background to make up for

Mask = NDArray[np.bool_]
Values = NDArray[np.float64]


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
        """Give a reason to those that have none yet, and return the frames that are left."""
        reasons[faulty & ~reasons.astype(bool)] = reason
        return ~reasons.astype(bool)

    mark(na > _NA_TOLERANCE * geometry.objective_na, DARK_FIELD)
    mark(levels <= 0, DARK)
    if (left := mark(np.array([frame.is_spoilt(saturation) for frame in frames]), SPOILT)).any():
        left = mark(levels < _least_levels(geometry, levels, left), DARK)
    if backgrounds and left.any():
        left = mark(_bad_backgrounds(backgrounds, levels, left, saturation), BAD_BACKGROUND)
    if left.any():
        inner = left & (na <= np.median(na[left]) + 1e-3)
        border = relative_border(frames)
        if len(backgrounds) > 1:
            mark(_deepest_shadow(border, inner) < _DEEP_SHADOW, PARTLY_DARK)
            border = border / relative_border(backgrounds)
        shadow = np.where(_at_edge(geometry), _SHADOW_AT_EDGE, _SHADOW_INSIDE)
        mark(_deepest_shadow(border, inner) < shadow, PARTLY_DARK)
    if (left := ~reasons.astype(bool)).any():
        clipped = np.array([f.peak >= saturation and f.at_peak > MOST_BAD for f in frames])
        lit = ~(levels < _BRIGHTEST_DARK_FIELD * np.median(levels[left])) | clipped
        reasons[(reasons == DARK_FIELD) & lit] = STRAY_LIGHT
    return list(reasons)


def relative_border(surveys: Sequence[FrameStatistics]) -> Values:
    """Return each border's brightness as a share of its frame's: (frame, stretch)."""
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.array([survey.border / survey.level for survey in surveys])
    # A stretch without a finite pixel says nothing of the light.
    return np.where(np.isfinite(shares), np.maximum(shares, 1e-3), 1)


def _at_edge(geometry: IdtGeometry) -> Mask:
    return geometry.led_na > _EDGE * geometry.objective_na


def _least_levels(geometry: IdtGeometry, levels: Values, candidates: Mask) -> Values:
    na = geometry.led_na
    falloff = np.maximum(1 - na**2, 0.01) ** 2  # a flat board's cos⁴θ, which is no fault
    expected = np.quantile(levels[candidates], 0.9) * falloff / falloff[candidates].max()
    dimmest = np.where(_at_edge(geometry), _DIMMEST_AT_EDGE, _DIMMEST_INSIDE)
    return np.asarray(dimmest * expected)


def _bad_backgrounds(
    backgrounds: Sequence[FrameStatistics], levels: Values, candidates: Mask, saturation: float
) -> Mask:
    """Find those that are spoilt, or far brighter or dimmer for their frame than the others."""
    bad = np.resize([background.is_spoilt(saturation) for background in backgrounds], len(levels))
    if len(backgrounds) > 1 and (sound := candidates & ~bad).any():
        ratios = np.array([background.level for background in backgrounds])[sound] / levels[sound]
        ratios /= np.quantile(ratios, 0.5, method="higher")
        bad[sound] = abs(np.log(ratios)) > np.log(BACKGROUND_MISMATCH)
    return bad


def _deepest_shadow(border: Values, reference: Mask) -> Values:
    """Return each frame's darkest stretch, against what is usual there in the reference frames.

    Whatever darkens them all, such as the sample or the lens's vignetting, does not count. What is
    unusually bright does not count either: a clear sample focuses light, and a pupil does not.
    """
    usual = np.minimum(np.quantile(border[reference], 0.7, axis=0), 1)
    return np.asarray((border / usual).min(axis=1))
