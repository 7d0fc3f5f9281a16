"""A part of a volume, as --box names it."""

import re
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BeforeValidator

from distrecon.errors import InputError

_SPAN = r"(\d*):(\d*)"


def _as_text(value: Any) -> str:
    if isinstance(value, list | tuple):
        spans = ((s.start, s.stop) if isinstance(s, slice) and not s.step else s for s in value)
        value = ",".join(
            ":".join("" if end is None else str(end) for end in span)
            if isinstance(span, list | tuple)
            else str(span)
            for span in spans
        )
    text = str(value).replace(" ", "")
    if not re.fullmatch(",".join([_SPAN] * 3), text):
        raise ValueError(f"{text!r:.60} is not a box; write Z0:Z1,Y0:Y1,X0:X1, like 0:8,:,100:400")
    return text


Box = Annotated[str, BeforeValidator(_as_text)]
"""Ranges of voxels as "Z0:Z1,Y0:Y1,X0:X1". Python may also give three pairs or slices."""


def box_span(box: str | None, axis: int, size: int) -> slice:
    """Return a box's range along the axis z, y or x, or refuse one that is not within `size`."""
    first, last = box.split(",")[axis].split(":") if box else ("", "")
    start, stop, name = int(first or 0), int(last or size), "zyx"[axis]
    if not start < stop <= size:
        raise InputError(
            f"--box asks for {name} {start}:{stop}, but the volume has {name} 0:{size}. Give a "
            "range within that, with its start before its end."
        )
    return slice(start, stop)


def box_spans(box: str | None, shape: Sequence[int]) -> tuple[slice, slice, slice]:
    """Return a box's ranges in a volume of the shape (z, y, x). No box stands for the whole."""
    z, y, x = (box_span(box, axis, size) for axis, size in enumerate(shape))
    return z, y, x
