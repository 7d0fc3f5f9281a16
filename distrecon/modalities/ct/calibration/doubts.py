"""Name the cause if a small reconstruction cannot explain the frames."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distrecon.feedback import Doubt
from distrecon.modalities.common.consistency import motion, neighbours, readings
from distrecon.modalities.common.consistency.rotation_check import OUT_OF_ORDER, SIDEWAYS
from distrecon.modalities.ct.calibration.matching import Fit
from distrecon.modalities.ct.calibration.search import FAR_BETTER, Search, turned_back
from distrecon.modalities.ct.geometry import CtGeometry

_SUSPECT = 0.002  # the least misfit beyond the noise for which a cause is sought
_LEAST_JITTER = 0.7  # pixels, as the root of the mean square
_SPANS = 2, 1 / 2
_DISTANCES = 10, 1 / 10, 2, 1 / 2
_LEAST_DISTANCE = 0.9  # of the volume's width


def explain_misfit(search: Search, fit: Fit) -> list[Doubt]:
    """Return the doubt that the best fit leaves, if any."""
    if fit.misfit - fit.noise < _SUSPECT:
        return []
    geometry, is_sound = fit.found.geometry, search.is_sound(fit)
    small = search.levels[-1].miniature(np.array(geometry.angles_deg))
    if not is_sound and not geometry.vectors and motion.lies_sideways(small.values):
        return [SIDEWAYS]
    if not is_sound and neighbours.is_out_of_order(small.in_bands(readings.BANDS)):
        return [OUT_OF_ORDER]
    if cause := _other_reading(search, fit, neighbours.ends_as_it_began(small)) or _jitter(
        search, fit
    ):
        return [cause]
    message = (
        "No rigid sample could cast these frames in the given geometry. Check the angles and the "
        "distances, and lamino_deg or feed_mm if the beam is inclined or the sample rises. The "
        "sample may also have moved or changed, or the beam may have hardened or may differ from "
        "the flats."
    )
    return [] if is_sound else [Doubt("geometry", message)]


def _other_reading(search: Search, fit: Fit, is_closed: bool) -> Doubt | None:
    least, best = FAR_BETTER * search.coarse(fit.found).misfit, None
    for geometry, doubt in _readings(fit.found.geometry, is_closed):
        start = fit.found._replace(geometry=geometry, tilt_deg=0.0)
        if (other := search.coarse(start)).misfit < least and search.is_sound(other):
            least, best = other.misfit, doubt
    return best


def _readings(geometry: CtGeometry, is_closed: bool) -> Iterator[tuple[CtGeometry, Doubt]]:
    """Yield the geometries that common mistakes would have hidden, each with its doubt.

    A scan is closed if its last frame is like its first.
    """
    if geometry.vectors or geometry.frame_shape is None:
        return
    angles = np.array(geometry.angles_deg)
    span = float(np.ptp(angles))
    least = 340 if is_closed else 170  # with less than a half turn, any frames fit
    for factor in [each for each in _SPANS if each * span > least and not geometry.feed_mm]:
        stretched = tuple((angles[0] + factor * (angles - angles[0])).tolist())
        message = (
            f"The angles span {span:.4g}°, but the frames turn through about {factor * span:.0f}°. "
            f"Check the angles: they fit if they are multiplied by {factor:g}."
        )
        yield geometry.model_copy(update={"angles_deg": stretched}), Doubt("angles", message)
    if geometry.lamino_deg:  # the search has negated the angles, which explains most of this
        other = turned_back(geometry).model_copy(update={"lamino_deg": -geometry.lamino_deg})
        message = f"The frames fit far better with lamino_deg = {other.lamino_deg:g}. Give that."
        yield other, Doubt("geometry", message)
    width_mm = geometry.frame_shape[1] * geometry.voxel_mm
    for factor in _DISTANCES:
        if (distance_mm := factor * (geometry.source_to_axis_mm or 0)) > _LEAST_DISTANCE * width_mm:
            other = geometry.model_copy(update={"source_to_axis_mm": distance_mm})
            message = (
                f"The keys describe a beam {geometry.fan_deg:.3g}° wide, but the frames fit one of "
                f"about {other.fan_deg:.2g}° far better. Check that source_to_detector_mm is in "
                "millimetres, and that detector_pixel_um allows for any binning of the frames."
            )
            yield other, Doubt("geometry", message)


def _jitter(search: Search, fit: Fit) -> Doubt | None:
    if search.unknowns.shifts:
        return None
    moving = replace(search, unknowns=search.unknowns._replace(shifts=True))
    other = moving.refined(moving.coarse(fit.found))
    assert other.found.shifts is not None
    size = float(np.sqrt(np.square(other.found.shifts[[*search.levels[0].views]]).sum(1).mean()))
    if other.misfit > FAR_BETTER * fit.misfit or size < _LEAST_JITTER or not search.is_sound(other):
        return None
    remedy = "Check feed_mm, or give" if fit.found.geometry.feed_mm else "Give"
    return Doubt(
        "axis",
        f"The frames are shifted against each other by about {size:.1f} pixels, which blurs every "
        f"edge. {remedy} --align.",
    )
