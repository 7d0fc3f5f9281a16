"""Decide which part of the frames is used, and how they form blocks and minibatches."""

import math
from collections.abc import Sequence

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.frame_set import FrameSet
from distrecon.losses import LOSSES
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.protocols import ModelKind
from distrecon.operators.protocols import Model, Window
from distrecon.settings.frame_choice import chosen_frames
from distrecon.settings.runs import RunSettings, Settings
from distrecon.settings.values import Crop
from distrecon.solvers.minibatches import Schedule

MAX_BLOCK_SIZE = 1024

_MINIBATCH = 8
_BLOCK_MULTIPLE = 4  # so that one, two or four workers get equal shares


def select_frames(frames: FrameSet, settings: Settings) -> tuple[FrameSet, Sequence[int]]:
    """Return the frames that --frames and --exclude leave, and their indices in the whole scan."""
    chosen = chosen_frames(frames.shape[0], settings.frames, settings.exclude)
    return frames if len(chosen) == frames.shape[0] else frames.selected(chosen), chosen


def resolve_options(
    frames: FrameSet, settings: Settings, kind: ModelKind, notes: Notes
) -> tuple[ModelOptions, Window]:
    """Return the model's options as this scan settles them, and the window of --crop."""
    options = settings.options_of(kind)
    crop = _cropped(frames.shape, settings.crop, options.binning, notes)
    return options.resolved(frames.geometry, crop), crop


def _cropped(shape: Sequence[int], crop: Crop, binning: int, notes: Notes) -> Window:
    """Return the part of the frames that is used. Rows that do not fill a bin make one together."""
    spans = []
    for name, size, (start, stop) in zip(("rows", "columns"), shape[1:], crop, strict=True):
        stop = size if stop is None else stop
        if not start < stop <= size:
            raise InputError(
                f"--crop asks for {name} {start}:{stop}, but the frames have {name} 0:{size}. "
                "Give a range within that, with its start before its end."
            )
        if stop - start < binning and name == "columns":
            raise InputError(
                f"--bin {binning} is more than the {stop - start} {name} in use. Lower it."
            )
        if spare := (stop - start) % min(binning, stop - start):
            notes.add(f"--bin {binning} leaves out the last {spare} of the {name}.")
        spans.append(slice(start, stop - spare))
    return spans[0], spans[1]


def count_blocks(frames: int, block_size: int | None, usual_size: int, model: Model) -> int:
    """Return how many blocks these many frames make."""
    if block_size is None and model.is_one_block:
        return 1
    if block_size is None:
        return min(frames, _BLOCK_MULTIPLE * math.ceil(frames / (_BLOCK_MULTIPLE * usual_size)))
    if min(block_size, frames) > MAX_BLOCK_SIZE:
        raise InputError(
            f"--block-size {block_size} is over the limit of {MAX_BLOCK_SIZE}. Lower it."
        )
    return math.ceil(frames / block_size)


def partition(frames: Sequence[int], count: int) -> tuple[tuple[int, ...], ...]:
    """Share frames out among so many blocks, each of which takes every n-th."""
    return tuple(tuple(frames[first::count]) for first in range(count))


def split_off_holdout(frames: list[int], settings: RunSettings) -> tuple[list[int], list[int]]:
    """Return the frames to fit, and those to hold out."""
    if settings.holdout is None:
        return frames, []
    held_out = frames[(settings.holdout - 1) // 2 :: settings.holdout]
    if not 0 < len(held_out) < len(frames):
        raise InputError(
            f"--holdout {settings.holdout} would hold out {len(held_out)} of "
            f"{counted(len(frames), 'usable frame')}. Choose it so that some, but not all, are."
        )
    return sorted(set(frames).difference(held_out)), held_out


def make_schedule(blocks: int, settings: RunSettings, workers: int, notes: Notes) -> Schedule:
    """Decide how many of the fitted blocks an iteration uses. `workers` share them."""
    notes.add(*settings.remarks())
    minibatch = blocks if settings.traits.batch else min(settings.minibatch or _MINIBATCH, blocks)
    if (settings.minibatch or 0) > blocks:
        notes.add(f"The frames make only {counted(blocks, 'block')}, so the minibatch is {blocks}.")
    if workers > minibatch:
        notes.add(
            f"An iteration has {counted(minibatch, 'block')}, so some workers will stay idle. "
            "A smaller --block-size and a larger --minibatch would use them."
        )
    return Schedule(blocks, minibatch, settings.selection, settings.seed)


def count_block_arrays(settings: RunSettings, closed_form: bool) -> int:
    """Return how many arrays the size of its frames each block keeps for the solver and loss.

    Without a closed form, a block's proximal map keeps a warm start.
    """
    traits, robust = settings.traits, not LOSSES[settings.loss].is_smooth
    reuses_residual = traits.keeps_block_state and not robust
    inner = not (closed_form or traits.batch or traits.needs_gradient or reuses_residual)
    return traits.keeps_block_state + robust + (robust and settings.residual) + inner
