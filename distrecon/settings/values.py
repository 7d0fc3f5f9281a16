"""The kinds of value that options take, and how each is read from text."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Callable
from typing import Annotated, Any, Literal

import torch
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator

from distrecon.io import stores
from distrecon.numerics.devices import gpu_count
from distrecon.priors import PRIORS
from distrecon.solvers import SOLVERS
from distrecon.solvers.pde import Damping
from distrecon.solvers.protocols import Traits
from distrecon.validation import Number, Whole, nearest

IN_PYTHON = "(given in Python)"
"""What summaries say in place of a path or a name."""

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", re.IGNORECASE)
_CROP = re.compile(r"(\d*):(\d*),(\d*):(\d*)")
_REGIONS = re.compile(r"(\d+)[xX×](\d+)")

Count = Annotated[Whole, Field(ge=1)]
Span = tuple[Annotated[Whole, Field(ge=0)], Whole | None]


def _parse_size(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (match := _SIZE.fullmatch(value)):
        raise ValueError(f"{value!r} is not a size; write it like 2GB or 500MB")
    number, prefix, binary = match.groups()
    return round(float(number) * (1024 if binary else 1000) ** " kmgt".index(prefix.lower() or " "))


def _parse_crop(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (match := _CROP.fullmatch(value.replace(" ", ""))):
        raise ValueError(f"{value!r} is not a crop; write R0:R1,C0:C1, like 128:384,128:384")
    first_row, last_row, first_column, last_column = match.groups()
    return (first_row or 0, last_row or None), (first_column or 0, last_column or None)


def _parse_regions(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if not (match := _REGIONS.fullmatch(value.replace(" ", ""))):
        raise ValueError(f"{value!r} is not a number of regions; write ROWSxCOLUMNS, like 2x3")
    return match.groups()


def _check_prior(prior: Any) -> Any:
    if callable(prior) or (isinstance(prior, str) and prior in PRIORS):
        return prior
    raise ValueError(f"{prior!r:.60} is not available; {nearest(str(prior), PRIORS)}")


def name_prior(prior: Any) -> str:
    """Return what messages and summaries call a prior."""
    if isinstance(prior, str):
        return prior
    return f"{getattr(prior, '__name__', type(prior).__name__)} {IN_PYTHON}"


def _check_solver(solver: Any) -> Any:
    if isinstance(solver, str):
        if solver not in SOLVERS:
            raise ValueError(f"{solver!r} is not available; {nearest(solver, SOLVERS)}")
        return solver
    if isinstance(solver, type):
        raise ValueError(f"{solver.__name__} is a class; give an instance, {solver.__name__}()")
    methods = (getattr(solver, name, None) for name in ("start", "step", "parameters"))
    if not (all(map(callable, methods)) and isinstance(getattr(type(solver), "traits", 0), Traits)):
        raise ValueError(
            f"{solver!r:.60} is not a solver; give a name, or an object whose class derives from "
            "distrecon.solvers.Solver and has the methods start and step"
        )
    return solver


def name_solver(solver: Any) -> str:
    """Return what summaries call a solver. For a dataclass, that includes its plain fields."""
    if isinstance(solver, str):
        return solver
    fields = dataclasses.fields(solver) if dataclasses.is_dataclass(solver) else ()
    values = ((field.name, getattr(solver, field.name)) for field in fields if field.compare)
    plain = [f"{name}={value!r}" for name, value in values if isinstance(value, int | float | str)]
    return f"{type(solver).__name__}({', '.join(plain)}) {IN_PYTHON}"


def name_volume(volume: Any) -> str:
    """Return what summaries call a volume that is given as a path or in memory."""
    is_path = isinstance(volume, str | os.PathLike) and volume != IN_PYTHON
    return stores.normalise(volume) if is_path else IN_PYTHON


def _parse_damping(value: Any) -> Any:
    if isinstance(value, str) and value.replace(" ", "").lower() in ("nesterov", "3/t"):
        return "nesterov"
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and 0 < float(value) <= 1e20:
            return float(value)
    raise ValueError(f"{value!r:.60} is not a damping; give a number above 0, or nesterov")


def _parse_strength(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == "auto":
        return "auto"
    with contextlib.suppress(TypeError, ValueError):
        if not isinstance(value, bool) and 0 <= float(value) <= 1e6:
            return float(value)
    raise ValueError(f"{value!r:.60} is not a strength; give a number from 0 to 1e6, or auto")


Strength = Annotated[float | Literal["auto"], BeforeValidator(_parse_strength)]
Bytes = Annotated[Whole, Field(ge=0), BeforeValidator(_parse_size)]
Positive = Annotated[Number, Field(ge=1e-20, le=1e20)]
AnyPrior = Annotated[
    str | Callable[..., Any], PlainValidator(_check_prior), PlainSerializer(name_prior)
]
AnySolver = Annotated[Any, PlainValidator(_check_solver), PlainSerializer(name_solver)]
AnyVolume = Annotated[Any, PlainSerializer(name_volume, when_used="unless-none")]
AnyDamping = Annotated[Damping, BeforeValidator(_parse_damping)]
Crop = Annotated[tuple[Span, Span], BeforeValidator(_parse_crop)]
RowsAndColumns = Annotated[tuple[Count, Count], BeforeValidator(_parse_regions)]


def local_device(name: str | None) -> str | None:
    """Return the name of a device, after checking that this machine has it."""
    gpus = [f"cuda:{index}" for index in range(gpu_count())]
    devices = ["cpu", *(["cuda", *gpus] if gpus else [])]
    if name not in (None, *devices):
        lacks_cuda = str(name).startswith("cuda") and not torch.backends.cuda.is_built()
        why = ", or install a build of torch for CUDA" if lacks_cuda and not gpus else ""
        raise ValueError(
            f"this machine has no device {name!r}; choose from {', '.join(devices)}{why}"
        )
    return name
