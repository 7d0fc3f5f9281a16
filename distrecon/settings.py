"""The options of a reconstruction, and the combinations of them that are refused."""

import dataclasses
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import torch
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    model_validator,
)

from distrecon.errors import InputError
from distrecon.feedback import listing
from distrecon.losses import LOSSES
from distrecon.physics import MODELS, ModelKind, default_model
from distrecon.priors import PRIORS, PriorOptions
from distrecon.priors.custom import CustomPrior
from distrecon.priors.networks import NETWORKS
from distrecon.priors.networks.prior import Precision
from distrecon.priors.protocols import Prior
from distrecon.solvers import SOLVERS
from distrecon.solvers.protocols import Solver, Traits
from distrecon.solvers.selection import Selection
from distrecon.validation import Number, Record, Whole, nearest, one_of

MAX_WORKERS = 1024

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([kmgt]?)(i?)b?\s*", re.IGNORECASE)
_CROP = re.compile(r"(\d*):(\d*),(\d*):(\d*)")
_REGIONS = re.compile(r"(\d+)[xX×](\d+)")
_SOLVER_FIELDS = {"gamma": "gamma", "step": "step_size", "tau": "tau"}
_TOLERANCE_FROM_AN_INVERSE = 0.004  # it is near the end already, so all changes are small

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


def _name_prior(prior: Any) -> str:
    if isinstance(prior, str):
        return prior
    return f"{getattr(prior, '__name__', type(prior).__name__)} (given in Python)"


Bytes = Annotated[Whole, Field(ge=0), BeforeValidator(_parse_size)]
Positive = Annotated[Number, Field(ge=1e-20, le=1e20)]
AnyPrior = Annotated[
    str | Callable[..., Any], PlainValidator(_check_prior), PlainSerializer(_name_prior)
]


class PriorSettings(Record):
    """The options that choose a prior."""

    prior: AnyPrior = "tv"
    """A name, or your own function or torch module."""
    strength: Number = Field(1.0, ge=0, le=1e6)
    """Multiplies the prior's default weight."""
    weights: Annotated[Path, AfterValidator(Path.expanduser)] | None = None
    """A network's weights, in place of the shipped ones."""
    precision: Precision = "float32"
    """Of a network's layers."""

    def build_prior(self, voxel_um: tuple[float, float, float] = (1.0, 1.0, 1.0)) -> Prior | None:
        """Return the prior. Raises `InputError` if its weights or its package are at fault."""
        if not isinstance(self.prior, str):
            return CustomPrior(self.prior)
        return PRIORS[self.prior](PriorOptions(voxel_um, self.weights, self.precision))

    @model_validator(mode="after")
    def _check_network(self) -> Self:
        is_network = isinstance(self.prior, str) and self.prior in NETWORKS
        for name, given in (("weights", self.weights), ("precision", self.precision != "float32")):
            if given and not is_network:
                raise ValueError(
                    f"{name} is for the priors {listing(NETWORKS)}, not {_name_prior(self.prior)}; "
                    "choose one of those, or drop it"
                )
        return self


class Method(PriorSettings):
    """The options that apply to any operator. None stands for a value that comes from the data."""

    solver: Annotated[str, one_of(SOLVERS)] = "ipa-vr"
    loss: Annotated[str, one_of(LOSSES)] = "l2"
    gamma: Positive | None = None
    """The penalty parameter of IPA and ADMM."""
    step: Positive | None = None
    """The step of the gradient solvers."""
    tau: Positive | None = None
    """RED's weight on x − D(x)."""
    nonnegative: bool = False
    """Allow no value below zero."""
    warm_start: bool | None = None
    """Start from the direct solution. By default CT does."""
    iterations: Whole | None = Field(None, ge=1)
    """The most iterations."""
    tolerance: Number | None = Field(None, ge=0)
    """Stop when an epoch changes the volume by less than this share of its norm."""
    minibatch: Whole | None = Field(None, ge=1)
    """Blocks in an iteration."""
    selection: Selection = "epoch"
    seed: Whole = Field(0, ge=0)
    holdout: Whole | None = Field(None, ge=2)
    """Leave out every N-th usable frame, and report how well the volume predicts those."""
    residual: bool = False
    """Report the fixed-point residual at the end."""

    workers: Whole | None = Field(None, ge=0, le=MAX_WORKERS)
    """Ray workers; 0 runs in process. By default one for each GPU if there are several, or
    for each node of `cluster`, or else 0."""
    cluster: str | None = Field(None, min_length=1)
    """The address of a running Ray."""
    memory: Bytes | None = None
    """The budget of all processes on a machine, in bytes or like "2GB"."""
    cache: Bytes | None = None
    """The most memory that a machine's workers spend on frames and on what blocks keep."""
    device: str | None = None
    """Where the work is done. By default on GPUs, if there are any."""

    @property
    def on_ray(self) -> bool:
        """Whether the work runs on Ray."""
        if self.workers is None and self.device in (None, "cuda") and torch.cuda.device_count() > 1:
            return True
        return bool(self.workers or self.cluster)

    @property
    def traits(self) -> Traits:
        """Those of the solver."""
        return SOLVERS[self.solver].traits

    def build_solver(self) -> Solver[Any]:
        """Return the solver."""
        given = {field: getattr(self, name) for name, field in _SOLVER_FIELDS.items()}
        return SOLVERS[self.solver](**{k: v for k, v in given.items() if v is not None})

    def with_start(self, has_inverse: bool) -> Self:
        """Return the settings with the start decided, for a model with or without an inverse."""
        if self.warm_start and not (has_inverse or LOSSES[self.loss].is_quadratic):
            raise InputError(
                f"warm_start fits by l2, and so would start {self.loss} from the outliers. Drop it."
            )
        decided: dict[str, Any] = {}
        if has_inverse and self.tolerance is None:
            decided["tolerance"] = min(self.traits.tolerance, _TOLERANCE_FROM_AN_INVERSE)
        if self.warm_start is None:
            decided["warm_start"] = has_inverse and self.traits.takes_prior
        if has_inverse and not self.traits.takes_prior:
            decided["iterations"] = 1
        return self.model_copy(update=decided)

    @model_validator(mode="before")
    @classmethod
    def _default_to_no_prior(cls, values: Any) -> Any:
        solver = SOLVERS.get(str(values.get("solver"))) if isinstance(values, Mapping) else None
        return {"prior": "none", **values} if solver and not solver.traits.takes_prior else values

    @model_validator(mode="after")
    def _check_engine(self) -> Self:
        if self.cluster and self.workers == 0:
            raise ValueError(
                "workers 0 runs in process, so it cannot use a cluster; drop one of them"
            )
        if self.on_ray and self.device not in (None, "cpu", "cuda"):
            raise ValueError(f"on Ray the device is cpu or cuda, not {self.device!r}; choose one")
        gpus = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
        devices = ["cpu", *(["cuda", *gpus] if gpus else [])]
        if not self.cluster and self.device not in (None, *devices):
            raise ValueError(
                f"this machine has no device {self.device!r}; choose from {', '.join(devices)}"
            )
        return self

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        loss = LOSSES[self.loss]
        if not loss.is_quadratic:
            self._need(
                f"the loss {self.loss}" + ("" if loss.is_smooth else ", which has no gradient"),
                lambda s: (
                    not s.traits.quadratic and (loss.is_smooth or not s.traits.needs_gradient)
                ),
            )
        if self.prior != "none":
            self._need("a prior", lambda s: s.traits.takes_prior)
        if self.minibatch is not None or self.selection != "epoch":
            self._need("minibatches", lambda s: not s.traits.batch)
        if self.residual:
            self._need("residual", lambda s: hasattr(s, "split"))
        for name, field in _SOLVER_FIELDS.items():
            if getattr(self, name) is not None:
                self._need(name, lambda s, f=field: f in {x.name for x in dataclasses.fields(s)})
        if not self.traits.takes_prior and self.strength == 0:
            raise ValueError(f"the solver {self.solver} needs a strength above 0; raise it")
        return self

    def _need(self, what: str, able: Callable[..., bool]) -> None:
        if not able(SOLVERS[self.solver]):
            others = listing(name for name, solver in SOLVERS.items() if able(solver))
            raise ValueError(f"the solver {self.solver} cannot take {what}; choose from {others}")


class Settings(Method):
    """The keyword options of `reconstruct`."""

    model: Annotated[str, one_of(MODELS)] | None = None
    """By default the modality's own."""
    periodic: bool = False
    """The sample repeats beyond the frames, as in many simulations, so no margins are needed."""
    block_size: Whole | None = Field(None, ge=1)
    """The most frames in a block."""
    crop: Annotated[tuple[Span, Span], BeforeValidator(_parse_crop)] = ((0, None), (0, None))
    """Rows and columns to use, as "R0:R1,C0:C1" or ((R0, R1), (C0, C1))."""
    bin: Whole = Field(1, ge=1, le=64)
    """Average this many rows and columns of a CT scan into one."""
    centre: Number | None = None
    """The column of a CT scan's rotation axis, before any crop or binning."""
    max_na: Number | None = Field(None, gt=0)
    """Use only the LEDs below this NA."""
    regions: Annotated[tuple[Count, Count], BeforeValidator(_parse_regions)] | None = None
    """How many overlapping regions to solve in, as "RxC". By default what the memory asks for."""
    checkpoint_every: Whole | None = Field(None, ge=0)
    """Iterations between checkpoints. By default they are timed; with 0, only a signal asks."""

    @property
    def kind(self) -> ModelKind:
        """That of the model, in settings that have come from `for_modality`."""
        assert self.model is not None
        return MODELS[self.model]

    def for_modality(self, modality: str) -> Self:
        """Return the settings with this modality's defaults, or refuse what it cannot take."""
        names = [name for name, kind in MODELS.items() if kind.modality == modality]
        if (model := self.model or default_model(modality)) not in names:
            raise InputError(
                f"The model {model} is not for {modality} scans. Choose from {listing(names)}."
            )
        if not (MODELS[model].counts_photons or LOSSES[self.loss].plain):
            plain = listing(name for name, loss in LOSSES.items() if loss.plain)
            raise InputError(
                f"The loss {self.loss} needs counts, and {modality} frames are kept as contrasts. "
                f"Choose from {plain}."
            )
        for other in MODELS.values():
            for name in other.options - MODELS[model].options:
                if getattr(self, name) != Settings.model_fields[name].default:
                    raise InputError(
                        f"--{name.replace('_', '-')} is for {other.modality} scans, and this one "
                        f"is {modality}. Drop it."
                    )
        return self.model_copy(update={"model": model}).with_start(MODELS[model].has_inverse)

    @model_validator(mode="after")
    def _check_regions(self) -> Self:
        if self.periodic and self.regions not in (None, (1, 1)):
            raise ValueError("a periodic sample cannot be cut into regions; drop one of them")
        return self


class CustomSettings(Method):
    """The keyword options of `solve`."""

    shape: tuple[Count, ...] = Field(min_length=1, max_length=4)
    """Of the unknowns: (x,), (y, x), (z, y, x) or (c, z, y, x)."""
    noise: Number = Field(0.0, ge=0)
    """The standard deviation of the noise in a measurement. It raises the prior's weight."""
    device: str | None = "cpu"
    """Where the operators want their tensors."""


class DenoiseSettings(PriorSettings):
    """The keyword options of `denoise`."""

    prior: AnyPrior = "cnn"
    sigma: Number | None = Field(None, ge=0, le=1e30)
    """The standard deviation of the noise, on the image's scale. By default it is estimated."""
