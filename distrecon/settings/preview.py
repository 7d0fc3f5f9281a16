"""What a preview shows."""

import math
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from distrecon.validation import Number, Record, Whole

_MOST_CENTRES = 100


def _as_centres(value: Any) -> Any:
    if isinstance(value, slice):
        value = f"{value.start}:{value.stop}:{value.step or 1}"
    if not (isinstance(value, str) and ":" in value):
        return [value] if isinstance(value, str) or not hasattr(value, "__len__") else list(value)
    try:
        start, stop, step = map(float, [*value.split(":"), "1"][: max(value.count(":") + 1, 3)])
        count = math.ceil((stop - start) / step - 1e-9)
    except (ValueError, ArithmeticError):
        raise ValueError(f"{value!r} is no range; write A:B:STEP, like 630:650:0.5") from None
    if not 0 < count <= _MOST_CENTRES:
        raise ValueError(f"{value} has {max(count, 0)} centres; give from 1 to {_MOST_CENTRES}")
    return [round(start + number * step, 6) for number in range(count)]


class PreviewSettings(Record):
    """The options of `preview`, besides those of a reconstruction."""

    row: Whole | None = Field(None, ge=0)
    """The detector's row to show. By default it is the middle one of those in use."""
    centre: Annotated[tuple[Number, ...], BeforeValidator(_as_centres)] = Field(
        (), max_length=_MOST_CENTRES
    )
    """The columns to try for the rotation axis."""
