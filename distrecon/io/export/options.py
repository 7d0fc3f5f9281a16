"""The options of an export."""

import math
from typing import Annotated, Any, NamedTuple

from pydantic import PlainValidator

from distrecon.operators.box import Box
from distrecon.validation import Record, one_of

DTYPES = ("float32", "uint16", "uint8")


class ValueRange(NamedTuple):
    """The window: the values that become the lowest and the highest grey level."""

    low: float
    high: float

    def __str__(self) -> str:
        return f"{self.low!r}:{self.high!r}"


def _parse_range(value: Any) -> ValueRange:
    try:
        low, high = map(float, value.split(":") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ValueError(f"{value!r:.60} is not a range; write LOW:HIGH, like -0.1:2.5") from None
    if not 0 < high - low < math.inf:
        raise ValueError(
            f"{low:g}:{high:g} is not a window; give two finite numbers, with LOW below HIGH"
        )
    return ValueRange(low, high)


class ExportOptions(Record):
    """Which voxels an export holds, and as which numbers."""

    dtype: Annotated[str, one_of(DTYPES)] = "float32"
    range: Annotated[ValueRange, PlainValidator(_parse_range)] | None = None
    box: Box | None = None
    circle: bool = False
