"""Frozen records that are checked once, at the edge, and messages for those that fail."""

import difflib
from collections.abc import Collection, Iterable, Mapping
from typing import Annotated, Any, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    ValidationError,
    model_validator,
)

from distrecon.errors import InputError

_MOST_FAULTS = 6
_LEAST_LIKENESS = 0.75  # below it lie other words, such as sigma for gamma
_UNITS = ("nm", "um", "mm", "cm", "m", "deg", "rad", "mrad", "px")


def _no_truth_value(value: object) -> object:
    if isinstance(value, bool):
        raise ValueError(f"{str(value).lower()} is not a number")
    return value


Number = Annotated[float, BeforeValidator(_no_truth_value)]
Whole = Annotated[int, BeforeValidator(_no_truth_value)]


class Record(BaseModel):
    """An immutable record that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def known_keys(cls) -> Collection[str]:
        """Return the keys that the record takes."""
        return cls.model_fields

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            for key in values:
                if key not in (known := cls.known_keys()):
                    raise ValueError(f"unknown key {key!r}; {nearest(str(key), known)}")
        return values

    @classmethod
    def checked(cls, values: object, where: object) -> Self:
        """Build the record, or raise an `InputError` that starts with `where`."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            faults = [_describe(fault) for fault in error.errors()[:_MOST_FAULTS]]
            sentences = (fault if fault.endswith("?") else f"{fault}." for fault in faults)
            raise InputError(f"{where}: {' '.join(sentences)}") from None


def _describe(fault: Mapping[str, Any]) -> str:
    key = ".".join(map(str, fault["loc"]))
    if fault["type"] == "missing":
        return f"{key} is missing; add it"
    if fault["type"] == "value_error":
        return f"{key}: {fault['ctx']['error']}" if key else str(fault["ctx"]["error"])
    if fault["type"] == "model_type":
        return f"{key or 'this'} should be a table of keys and values, not {fault['input']!r:.60}"
    return f"{key} {fault['msg'].removeprefix('Input ')}, not {fault['input']!r:.60}"


def nearest(name: str, known: Iterable[str]) -> str:
    """Suggest what a mistyped name should have been, or else list the names that there are."""
    names, name = list(known), name.lower()
    stem, _, unit = name.rpartition("_")
    if unit in _UNITS and (same := [each for each in names if each.rpartition("_")[0] == stem]):
        return f"convert the value, and give it as {' or '.join(map(repr, same))}"
    close = (
        [each for each in names if sorted(each) == sorted(name)]
        or [each for each in names if each.rpartition("_")[0] == name]
        or difflib.get_close_matches(name, names, n=1, cutoff=_LEAST_LIKENESS)
    )
    return (
        f"did you mean {' or '.join(map(repr, close))}?"
        if close
        else f"choose from {', '.join(names)}"
    )


def one_of(table: Collection[str]) -> AfterValidator:
    """Refuse a name that is not in the table."""

    def check(name: str) -> str:
        if name not in table:
            raise ValueError(f"{name!r} is not available; {nearest(name, table)}")
        return name

    return AfterValidator(check)


def plausible(low: float, high: float, remedy: str) -> AfterValidator:
    """Refuse a quantity outside low..high, which is usually one typed in the wrong unit."""

    def check(value: float) -> float:
        if not low <= value <= high:
            raise ValueError(f"{value:g} is implausible (expected {low:g} to {high:g}); {remedy}")
        return value

    return AfterValidator(check)
