"""Plan the trials of --strength auto: a small part of the scan, with some frames held out."""

import contextlib
import functools
import math
from dataclasses import replace
from typing import cast

import numpy as np
import scipy.ndimage

from distrecon.errors import InputError
from distrecon.feedback import counted
from distrecon.io.frame_set import FrameSet
from distrecon.modalities import modality_of
from distrecon.numerics.arrays import Floats
from distrecon.numerics.row_filters import bridge_gaps
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.settings import Settings

DIRECTIONS = 2
"""One series of trials goes up from the default strength, and one down from below it."""
_HOLD_OUT_EVERY = 6
_LEAST_FRAMES = 4
_FRAMES_SEEN = 6
_GRAIN = 4  # pixels; finer detail is mostly noise


def with_trials(frames: FrameSet, plan: Plan, look: bool) -> Plan:
    """Return the plan with that of its trials, which has one region for each direction.

    Trials use only the frames that `plan` fits. With `look`, a few of those are read to find the
    part with the most detail. Otherwise trials take a corner, which costs as much to solve.
    """
    settings, fitted = cast(Settings, plan.settings), plan.fitted_frames
    if settings.strength != "auto":
        return plan
    if plan.prior is None and (settings.traits.prior_use or plan.model.inverse(fitted)):
        note = "This run has no prior to weigh, so --strength auto has nothing to choose."
        return replace(plan, notes=(*plan.notes, note))
    shared = plan.for_scales.fitted_frames
    if len(shared) < _LEAST_FRAMES:
        raise InputError(
            f"--strength auto holds some frames out, and so needs {_LEAST_FRAMES} to fit. This run "
            f"has {counted(len(shared), 'such frame')}. Give the strength as a number."
        )
    modality = modality_of(frames.geometry)
    if (
        modality.has_missing_cone
        and plan.shape[1] > 1
        and plan.prior
        and plan.prior.collapses_depth
    ):
        note = (
            f"A stronger {settings.prior} can squeeze objects into one slice, which held-out "
            "frames cannot see. Compare this volume with that of --strength 1, or use --prior tv."
        )
        plan = replace(plan, notes=(*plan.notes, note))
    held_out = sorted(plan.model.by_direction(shared)[_HOLD_OUT_EVERY // 2 :: _HOLD_OUT_EVERY])
    split = sorted(set(fitted).difference(held_out)), held_out
    *larger, smallest = plan.layout.trial_sizes()

    def planned(size: tuple[int, int]) -> Plan:
        top, left = (side.start for side in plan.layout.whole)
        if look:
            top, left = _busiest(plan, shared, size)
        window = slice(top, top + size[0]), slice(left, left + size[1])
        # One worker takes each direction, unless it would have to hold the whole volume.
        on_shards = plan.is_sharded and size == plan.layout.size
        for_part = settings.model_copy(update=dict(plan.options.for_part()))
        trial = for_part.for_trials(window, "volume" if on_shards else "blocks")
        workers = plan.resources if on_shards else plan.resources.limited_to(DIRECTIONS)
        trials = make_plan(frames, trial, workers, plan.scratch, split, DIRECTIONS)
        return replace(plan, trials=trials)

    for size in larger:
        with contextlib.suppress(InputError):  # it does not fit in memory
            return planned(size)
    return planned(smallest)


def _busiest(plan: Plan, frames: list[int], size: tuple[int, int]) -> tuple[int, int]:
    """Return the corner of the window of this size in which some frames have the most detail."""
    whole, some = plan.layout.whole, frames[:: math.ceil(len(frames) / _FRAMES_SEEN)]
    detail = functools.reduce(np.add, (_detail(plan.frames.read([f], whole)[-1]) for f in some))
    binning = plan.options.binning
    sums = np.pad(detail.cumsum(0, np.float64).cumsum(1), (1, 0))
    rows, columns = (math.ceil(side / binning) for side in size)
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
