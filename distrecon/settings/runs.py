"""The options of a reconstruction, from a scan or from a user's own operators."""

from typing import Annotated, Any, ClassVar, Self

import torch
from pydantic import Field, model_validator

from distrecon.errors import InputError
from distrecon.feedback import listing
from distrecon.losses import LOSSES
from distrecon.modalities import MODALITIES, MODELS
from distrecon.operators.protocols import Window
from distrecon.settings.algorithm import Algorithm, PriorSettings
from distrecon.settings.values import Bytes, Count, Crop, RowsAndColumns
from distrecon.solvers.minibatches import Selection
from distrecon.validation import Number, Whole, one_of

MAX_WORKERS = 1024
MACHINES = frozenset({"workers", "cluster", "memory", "cache", "device", "checkpoint_every"})
"""The settings that say where and how a run works, and do not shape its result."""

_MODALITIES_OWN = frozenset().union(*(each.options for each in MODALITIES.values()))
_TOLERANCE_FROM_AN_INVERSE = 0.004  # it is near the end already, so all changes are small


class Method(Algorithm):
    """The options that apply to any operator."""

    nonnegative: bool = False
    """Allow no value below zero."""
    warm_start: bool | None = None
    """Start from the direct solution. By default CT and ODT do. A non-linear model starts from
    the linear one's result."""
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

    def with_start(self, has_inverse: bool) -> Self:
        """Return the settings with the start decided, for a model with or without an inverse."""
        if self.warm_start and not (has_inverse or LOSSES[self.loss].is_quadratic):
            raise InputError(
                f"warm_start fits by l2, and so would start {self.loss} from the outliers. Drop it."
            )
        decided: dict[str, Any] = {}
        if has_inverse and self.tolerance is None and not self.traits.stops_by_pixel:
            decided["tolerance"] = min(self.traits.tolerance, _TOLERANCE_FROM_AN_INVERSE)
        if self.warm_start is None:
            decided["warm_start"] = has_inverse and self.traits.takes_prior
        if has_inverse and not self.traits.takes_prior:
            decided["iterations"] = 1
        return self.model_copy(update=decided)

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
        if self.minibatch is not None or self.selection != "epoch":
            self._need("minibatches", lambda s: not s.traits.batch)
        if self.residual:
            self._need("residual", lambda s: hasattr(s, "split"))
        return self


class Settings(Method):
    """The keyword options of `reconstruct`."""

    has_frames: ClassVar = True

    model: Annotated[str, one_of(MODELS)] | None = None
    """By default the modality's own."""
    periodic: bool = False
    """The sample repeats beyond the frames, as in many simulations, so no margins are needed."""
    block_size: Whole | None = Field(None, ge=1)
    """The most frames in a block."""
    crop: Crop = ((0, None), (0, None))
    """Rows and columns to use, as "R0:R1,C0:C1" or ((R0, R1), (C0, C1))."""
    bin: Whole = Field(1, ge=1, le=64)
    """Average this many rows and columns of a CT or ODT scan into one."""
    centre: Number | None = None
    """The column of the rotation axis, before any crop or binning."""
    max_na: Number | None = Field(None, gt=0)
    """Use only the LEDs below this NA."""
    regions: RowsAndColumns | None = None
    """How many overlapping regions to solve in, as "RxC". By default what the memory asks for."""
    checkpoint_every: Whole | None = Field(None, ge=0)
    """Iterations between checkpoints. By default they are timed; with 0, only a signal asks."""

    def for_modality(self, name: str) -> Self:
        """Return the settings with this modality's defaults, or refuse what it cannot take."""
        modality = MODALITIES[name]
        if (model := self.model or next(iter(modality.models))) not in modality.models:
            raise InputError(
                f"The model {model} is not for {name} scans. "
                f"Choose from {listing(modality.models)}."
            )
        if not (modality.counts_photons or LOSSES[self.loss].plain):
            plain = listing(each for each, loss in LOSSES.items() if loss.plain)
            raise InputError(
                f"The loss {self.loss} needs counts, and {name} frames are kept relative to their "
                f"background. Choose from {plain}."
            )
        for option in sorted(_MODALITIES_OWN - modality.options):
            if getattr(self, option) != Settings.model_fields[option].default:
                takers = " and ".join(n for n, each in MODALITIES.items() if option in each.options)
                raise InputError(
                    f"--{option.replace('_', '-')} is for {takers} scans, and this one is {name}. "
                    "Drop it."
                )
        kind, settings = modality.models[model], self.model_copy(update={"model": model})
        if kind.start and not self.traits.takes_prior:
            raise InputError(
                f"The solver {self.solver} needs a linear model. Choose --model {kind.start}, or "
                "the solver ipa-vr."
            )
        return settings.with_start(kind.has_inverse or kind.start is not None)

    def for_start(self, model: str, regions: str) -> "Settings":
        """Return the settings of the linear solve that a non-linear one starts from."""
        shared = self.model_dump(include={"loss", "crop", "seed", *_MODALITIES_OWN, *MACHINES})
        strength = self.factor if self.prior == "tv" else 1.0
        return Settings(**shared, model=model, regions=regions, strength=strength)

    def for_trials(self, window: Window) -> "Settings":
        """Return the settings of the solves that choose the strength.

        The weight is the same for every solver, so they use the default one, which is quickest.
        """
        names = {"loss", "model", "seed", *PriorSettings.model_fields, *_MODALITIES_OWN, *MACHINES}
        shared = {name: getattr(self, name) for name in names - {"strength"}}
        if not self.traits.takes_prior:
            shared["solver"] = self.solver
        if self._learns_steps:
            shared["weights"] = None
        crop = tuple((side.start, side.stop) for side in window)
        return Settings.model_validate({**shared, "crop": crop, "regions": (1, 1)})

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
    background: Number = Field(0.0, ge=0)
    """r, for measurements whose mean is A·x + r."""
    device: str | None = "cpu"
    """Where the operators want their tensors."""
