"""The options --frames and --exclude, which choose among a scan's frames."""

import numbers
import re
from collections.abc import Iterable
from typing import Annotated, Any

from pydantic import BeforeValidator

from distrecon.errors import InputError
from distrecon.feedback import counted

_RANGE = re.compile(r"[0-9]*:[0-9]*(:(0*[1-9][0-9]*)?)?")
_INDEX = re.compile(r"[0-9]+")


def _as_text(value: Any) -> str:
    if isinstance(value, slice | range):
        return ":".join("" if n is None else str(n) for n in (value.start, value.stop, value.step))
    return str(value).strip()


def _parse_range(value: Any) -> str:
    if isinstance(value, tuple) and len(value) in (2, 3):
        value = slice(*value)
    if not _RANGE.fullmatch(text := _as_text(value).replace(" ", "")):
        raise ValueError(f"{value!r:.60} is not a range; write A:B or A:B:STEP, like 0:90 or ::2")
    return text


def _parse_list(value: Any) -> str:
    if isinstance(value, str):
        value = filter(None, re.split(r"[,\s]+", value))
    elif isinstance(value, numbers.Integral | slice | range) or not isinstance(value, Iterable):
        value = [value]
    items = [_as_text(item) for item in value]
    for item in items:
        if not (_INDEX.fullmatch(item) or _RANGE.fullmatch(item)):
            raise ValueError(
                f"{item!r:.60} is neither a frame's number nor a range; count from zero, and write "
                "them like 3,7,10:20"
            )
    return ",".join(items)


FrameRange = Annotated[str, BeforeValidator(_parse_range)]
FrameList = Annotated[str, BeforeValidator(_parse_list)]


def chosen_frames(count: int, frames: str | None, exclude: str | None) -> list[int]:
    """Return the indices that these options leave of a scan with `count` frames."""
    chosen = set(_indices("--frames", frames or ":", count))
    for item in filter(None, (exclude or "").split(",")):
        chosen.difference_update(_indices("--exclude", item, count))
    if not chosen:
        raise InputError(f"--frames and --exclude leave none of the {count} frames. Keep some.")
    return sorted(chosen)


def _indices(option: str, item: str, count: int) -> range:
    given = [int(part) if part else None for part in item.split(":")]
    if len(given) == 1:
        given.append(int(item) + 1)
    start, stop, step = (*given, None)[:3]
    start, stop = start or 0, count if stop is None else stop
    if not start < stop <= count:
        raise InputError(
            f"{option} asks for {item}, but the scan has {counted(count, 'frame')}, which are "
            f"0:{count}. Count from zero, and give a range's start before its end."
        )
    return range(start, stop, step or 1)
