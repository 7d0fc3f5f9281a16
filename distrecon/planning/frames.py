"""Decide which of a scan's frames are used, which part of them, and in which blocks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.dataset import Dataset, Scan
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.importing.screening import DARK_FIELD
from distrecon.operators.protocols import Window
from distrecon.planning.plan import split_off_holdout
from distrecon.settings import Settings

MAX_BLOCK_SIZE = 1024

_BLOCK_MULTIPLE = 4  # so that one, two or four workers get equal shares


class Choice(NamedTuple):
    """Frames, by their indices."""

    fitted: list[int]
    held_out: list[int]
    dark_field: frozenset[int] = frozenset()
    """Those of either that a linear model cannot use."""

    @property
    def bright(self) -> list[int]:
        """The fitted frames that any model can use."""
        return [frame for frame in self.fitted if frame not in self.dark_field]


def choose_frames(
    source: Dataset | Scan, settings: Settings, with_dark_field: bool, notes: Notes
) -> Choice:
    """Return the usable frames. In a scan whose pixels are unread, all seem so."""
    geometry, reasons = source.geometry, [None] * source.shape[0]
    if isinstance(source, Dataset):
        reasons = [frame.left_out for frame in source.contents.frames]  # type: ignore[misc]
    usable = [index for index, reason in enumerate(reasons) if reason is None]
    dark = [index for index, reason in enumerate(reasons) if reason == DARK_FIELD]
    if isinstance(geometry, IdtGeometry):
        limit = settings.max_na or math.inf
        usable, na = geometry.below(limit, usable), geometry.led_na
        offered = [frame for frame in dark if with_dark_field and na[frame] < limit]
        dark = geometry.resolved_dark_field(offered)
        if offered:
            notes.add(_on_dark_field(len(dark), len(offered)))
    choice = Choice(*split_off_holdout(sorted(usable + dark), settings), frozenset(dark))
    if not choice.bright:
        raise InputError(f"--holdout {settings.holdout} leaves no bright frame to fit. Raise it.")
    return choice


def _on_dark_field(used: int, offered: int) -> str:
    note = f"Unlike Born's, this model uses {used} of the {counted(offered, 'dark-field frame')}."
    others = " The others lie too near the pupil's edge, or need finer pixels."
    return note + others * (used < offered)


def cropped(shape: Sequence[int], settings: Settings, notes: Notes) -> Window:
    """Return the part of the frames that is used."""
    spans = []
    for name, size, (start, stop) in zip(
        ("rows", "columns"), shape[1:], settings.crop, strict=True
    ):
        stop = size if stop is None else stop
        if not start < stop <= size:
            raise InputError(
                f"--crop asks for {name} {start}:{stop}, but the frames have {name} 0:{size}. "
                "Give a range within that, with its start before its end."
            )
        if stop - start < settings.bin:
            raise InputError(
                f"--bin {settings.bin} is more than the {stop - start} {name} in use. Lower it."
            )
        if spare := (stop - start) % settings.bin:
            notes.add(f"--bin {settings.bin} leaves out the last {spare} of the {name}.")
        spans.append(slice(start, stop - spare))
    return spans[0], spans[1]


def count_blocks(frames: int, block_size: int | None, usual_size: int) -> int:
    """Return how many blocks these many frames make."""
    if block_size is None:
        return min(frames, _BLOCK_MULTIPLE * math.ceil(frames / (_BLOCK_MULTIPLE * usual_size)))
    if min(block_size, frames) > MAX_BLOCK_SIZE:
        raise InputError(
            f"--block-size {block_size} is over the limit of {MAX_BLOCK_SIZE}. Lower it."
        )
    return math.ceil(frames / block_size)


def deal(frames: Sequence[int], count: int) -> tuple[tuple[int, ...], ...]:
    """Deal frames out to so many blocks, like cards."""
    return tuple(tuple(frames[first::count]) for first in range(count))
