"""Plan the trials of --strength auto: a small part of the scan, with some frames held out."""

import contextlib
import functools
import math

import numpy as np
import scipy.ndimage

from distrecon.errors import InputError
from distrecon.feedback import Notes, SilentNotes, counted
from distrecon.io.dataset import Dataset, Scan
from distrecon.modalities import MODALITIES
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps
from distrecon.planning.frames import Choice
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.settings import Settings

WALKS = 2
"""One goes up from the default strength, and one down from below it."""

_HOLD_OUT_EVERY = 6
_LEAST_FRAMES = 4
_SLICES = 16  # of a slab; CT's projector takes as long for fewer
_LEAST_SIDE, _USUAL_SIDE = 96, 256  # of a tile, in pixels
_SMALLEST_SIDE = 32  # if the memory is short
_FRAMES_SEEN = 6
_GRAIN = 4  # pixels; finer detail is mostly noise


def plan_trials(
    source: Dataset | Scan, plan: Plan, notes: Notes, scratch: str | None = None
) -> Plan | None:
    """Return a plan with one job for each walk, or None if there is nothing to choose.

    It uses only the frames that `plan` fits. Without `scratch` it is a rehearsal, which reads
    no pixels to place its region.
    """
    settings, fitted = plan.settings, plan.frames_of(plan.fitted)
    assert isinstance(settings, Settings)
    if settings.strength != "auto":
        return None
    if plan.job.prior is None and (settings.traits.takes_prior or plan.job.model.inverse(fitted)):
        notes.add("This run has no prior to weigh, so --strength auto has nothing to choose.")
        return None
    bright = plan.linear.frames_of(plan.linear.fitted)
    if len(bright) < _LEAST_FRAMES:
        raise InputError(
            f"--strength auto holds some frames out, and so needs {_LEAST_FRAMES} to fit. This run "
            f"has {counted(len(bright), 'such frame')}. Give the strength as a number."
        )
    has_missing_cone = not MODALITIES[source.geometry.modality].in_slabs and plan.shape[1] > 1
    if has_missing_cone and settings.prior == "icnn":
        notes.add(
            "A stronger icnn can squeeze objects into one slice, which held-out frames cannot "
            "see. Compare this volume with that of --strength 1, or use --prior tv."
        )
    held_out = sorted(plan.job.model.spread(bright)[_HOLD_OUT_EVERY // 2 :: _HOLD_OUT_EVERY])
    dark_field = frozenset(fitted).difference(bright)
    choice = Choice(sorted(set(fitted).difference(held_out)), held_out, dark_field)
    site = plan.site._replace(
        workers=min(plan.site.workers, WALKS), crowd=min(plan.site.crowd, WALKS)
    )
    *larger, smallest = _sizes(source, plan, settings)

    def planned(size: tuple[int, int]) -> Plan:
        top, left = (side.start for side in plan.regions.whole)
        if scratch is not None:
            top, left = _busiest(plan, bright, size, settings.bin)
        window = slice(top, top + size[0]), slice(left, left + size[1])
        return make_plan(
            source, settings.for_trials(window), SilentNotes(), site, scratch, choice, WALKS
        )

    for size in larger:
        with contextlib.suppress(InputError):  # it does not fit in memory
            return planned(size)
    return planned(smallest)


def _sizes(source: Dataset | Scan, plan: Plan, settings: Settings) -> list[tuple[int, int]]:
    """Return the rows and columns that a trial should have, and then those that would do."""
    rows, columns = (side.stop - side.start for side in plan.regions.whole)
    if settings.periodic:
        return [(rows, columns)]
    if MODALITIES[source.geometry.modality].in_slabs:
        return [(min(rows, settings.bin * slices), columns) for slices in (_SLICES, 4, 1)]
    half = math.ceil(math.sqrt(rows * columns) / 2)
    side = min(max(half, _LEAST_SIDE), max(_USUAL_SIDE, 4 * plan.job.model.reach))
    sides = side, side // 2, max(side // 4, _SMALLEST_SIDE)
    return [(min(rows, side), min(columns, side)) for side in sides]


def _busiest(plan: Plan, frames: list[int], size: tuple[int, int], binning: int) -> tuple[int, int]:
    """Return the corner of the window of this size in which some frames have the most detail."""
    whole, some = plan.regions.whole, frames[:: math.ceil(len(frames) / _FRAMES_SEEN)]
    detail = functools.reduce(np.add, (_detail(plan.job.frames.read([f], whole)[-1]) for f in some))
    sums = np.pad(detail.cumsum(0, np.float64).cumsum(1), (1, 0))
    rows, columns = (side // binning for side in size)
    within = sums[rows:] - sums[:-rows]
    within = within[:, columns:] - within[:, :-columns]
    corner = np.unravel_index(within.argmax(), within.shape)
    top, left = (side.start + binning * int(at) for side, at in zip(whole, corner, strict=True))
    return top, left


def _detail(plane: Floats) -> Floats:
    """Return the energy, along rows, of what is neither noise nor background."""
    bridge_gaps(plane := plane[None].copy())
    fine, coarse = (
        scipy.ndimage.uniform_filter1d(plane[0], width) for width in (_GRAIN, 4 * _GRAIN)
    )
    return np.asarray(np.square(fine - coarse))
