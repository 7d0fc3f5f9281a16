"""The options of a reconstruction."""

import re
from collections.abc import Collection
from typing import Annotated, Any, Self

import torch
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from distrecon.losses import LOSSES
from distrecon.physics import MODELS
from distrecon.priors import PRIORS
from distrecon.solvers import SOLVERS
from distrecon.solvers.selection import Selection
from distrecon.validation import Number, Record, Whole, nearest

MAX_WORKERS = 1024

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", re.IGNORECASE)
_CROP = re.compile(r"(\d*):(\d*),(\d*):(\d*)")

Span = tuple[Annotated[Whole, Field(ge=0)], Whole | None]


def _one_of(table: Collection[str]) -> AfterValidator:
    def check(name: str) -> str:
        if name not in table:
            raise ValueError(f"{name!r} is not available; {nearest(name, table)}")
        return name

    return AfterValidator(check)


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


def _check_device(name: str) -> str:
    gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    available = ["cpu", *(["cuda", *gpus] if gpus else [])]
    if name not in available:
        raise ValueError(f"this machine has no {name!r}; choose from {', '.join(available)}")
    return name


Bytes = Annotated[Whole, Field(ge=0), BeforeValidator(_parse_size)]


class Settings(Record):
    """The keyword options of `reconstruct`. None stands for a value that comes from the data."""

    solver: Annotated[str, _one_of(SOLVERS)] = "ipa"
    prior: Annotated[str, _one_of(PRIORS)] = "tv"
    loss: Annotated[str, _one_of(LOSSES)] = "l2"
    model: Annotated[str, _one_of(MODELS)] = "born"
    strength: Number = Field(1.0, ge=0, le=1e6)
    """Multiplies the prior's default weight."""
    gamma: Number | None = Field(None, ge=1e-20, le=1e20)
    """IPA's penalty parameter."""
    iterations: Whole | None = Field(None, ge=1)
    """The most iterations."""
    tolerance: Number = Field(0.01, ge=0)
    """Stop when an epoch changes the volume by less than this share of its norm."""
    block_size: Whole | None = Field(None, ge=1)
    """The most frames in a block."""
    minibatch: Whole | None = Field(None, ge=1)
    """Blocks in an iteration."""
    selection: Selection = "epoch"
    seed: Whole = Field(0, ge=0)

    holdout: Whole | None = Field(None, ge=2)
    """Leave out every N-th usable frame, and report how well the volume predicts those."""
    crop: Annotated[tuple[Span, Span], BeforeValidator(_parse_crop)] = ((0, None), (0, None))
    """Rows and columns to use, as "R0:R1,C0:C1" or ((R0, R1), (C0, C1))."""
    max_na: Number | None = Field(None, gt=0)
    """Use only the LEDs below this NA."""

    workers: Whole | None = Field(None, ge=0, le=MAX_WORKERS)
    """Ray workers; 0 runs in process. By default 0, or one for each node of `cluster`."""
    cluster: str | None = Field(None, min_length=1)
    """The address of a running Ray."""
    memory: Bytes | None = None
    """The budget of all processes on this machine, in bytes or like "2GB"."""
    cache: Bytes | None = None
    """The most memory that all workers together spend on keeping frames."""
    device: Annotated[str, AfterValidator(_check_device)] | None = None
    """Where an in-process run computes. By default a GPU, if there is one."""

    @property
    def on_ray(self) -> bool:
        """Whether the work runs on Ray."""
        return bool(self.workers or self.cluster)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.cluster and self.workers == 0:
            raise ValueError(
                "workers 0 runs in process, so it cannot use a cluster; drop one of them"
            )
        if self.on_ray and self.device not in (None, "cpu"):
            raise ValueError("Ray workers compute on CPUs; use workers 0 for a GPU")
        return self
