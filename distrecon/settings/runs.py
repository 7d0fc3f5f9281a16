"""The options of a reconstruction, from a scan or from a user's own operators."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any, ClassVar, Self

import pydantic
from pydantic import ConfigDict, Field, model_validator

from distrecon.errors import InputError
from distrecon.feedback import listing
from distrecon.io.frame_set import Geometry
from distrecon.losses import LOSSES
from distrecon.modalities import all_models, modality_of
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.protocols import ModelKind
from distrecon.numerics.devices import gpu_count
from distrecon.operators.protocols import Window
from distrecon.priors import NO_PRIOR, traits_of
from distrecon.priors.convex.weights import Purpose
from distrecon.priors.experts import weights as experts
from distrecon.settings.algorithm import PriorSettings, SolverSettings
from distrecon.settings.frame_choice import FrameList, FrameRange
from distrecon.settings.values import (
    IN_PYTHON,
    AnyVolume,
    Bytes,
    Count,
    Crop,
    RowsAndColumns,
    local_device,
    name_volume,
)
from distrecon.solvers import SOLVERS
from distrecon.solvers.minibatches import Selection
from distrecon.validation import Number, Record, Whole, nearest, one_of

MAX_WORKERS = 1024
DISTRIBUTIONS = ("auto", "blocks", "volume")
MACHINES = frozenset(
    {"workers", "cluster", "distribute", "memory", "cache", "device", "checkpoint_every"}
)
"""The settings that say where and how a run works, and do not shape its result."""

_START_PRIOR = "tv"
_TOLERANCE_FROM_AN_INVERSE = 0.004  # it is near the end already, so all changes are small


class RunSettings(SolverSettings):
    """The options that apply to any operator."""

    weight: Number | None = Field(None, ge=0)
    """The prior's weight itself, as a summary reports it, in place of `strength`."""
    initial: AnyVolume = Field(None, repr=False)
    """The volume to start from: a path, a result or an array."""
    nonnegative: bool = False
    """Allow no value below zero."""
    warm_start: bool | None = None
    """Start from the direct solution. By default CT and ODT do. The multi-slice model
    starts from the linear one's result."""
    minibatch: Whole | None = Field(None, ge=1)
    """The number of blocks in an iteration."""
    selection: Selection = "epoch"
    seed: Whole = Field(0, ge=0)
    holdout: Whole | None = Field(None, ge=2)
    """Leave out every N-th usable frame, and report how well the volume predicts those."""
    residual: bool = False
    """Report the fixed-point residual at the end."""

    workers: Whole | None = Field(None, ge=0, le=MAX_WORKERS)
    """The number of Ray workers, where 0 runs in process. By default there is one for each GPU
    if there are several, or for each node of `cluster`, or else none."""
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
        if self.workers is None and self.device in (None, "cuda") and gpu_count() > 1:
            return True
        return bool(self.workers or self.cluster)

    @property
    def factor(self) -> float:
        return 0.0 if self.weight == 0 else super().factor

    @property
    def fits_a_command(self) -> bool:
        """Whether a command line could give these settings, because they hold no Python object."""
        has_names = isinstance(self.prior, str) and isinstance(self.solver, str)
        return has_names and IN_PYTHON not in self.volume_names.values()

    @property
    def volume_names(self) -> dict[str, str]:
        """What summaries call each volume that is given as an option."""
        given = ((option, getattr(self, option, None)) for option in ("initial", "calibration"))
        return {option: name_volume(volume) for option, volume in given if volume is not None}

    def without_arrays(self) -> Self:
        """Return the settings with only the names of volumes, so that they are small."""
        return self.model_copy(update=self.volume_names)

    def with_start(self, has_good_start: bool) -> Self:
        """Return the settings with the start decided, for a model with or without a good one.

        A good start is the model's own inverse, or the solution of a simpler model.
        """
        if self.warm_start and not (has_good_start or LOSSES[self.loss].is_quadratic):
            raise InputError(
                f"warm_start fits by l2, and so would start {self.loss} from the outliers. Drop it."
            )
        decided: dict[str, Any] = {}
        if has_good_start and self.tolerance is None and not self.traits.stopping.by_voxel:
            decided["tolerance"] = min(self.traits.stopping.tolerance, _TOLERANCE_FROM_AN_INVERSE)
        if self.warm_start is None:
            decided["warm_start"] = (
                has_good_start and bool(self.traits.prior_use) and self.initial is None
            )
        if has_good_start and not self.traits.prior_use:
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
        if not self.cluster:
            local_device(self.device)
        return self

    @model_validator(mode="after")
    def _check_solver(self) -> Self:
        if self.minibatch is not None or self.selection != "epoch":
            self._need("minibatches", lambda s: not s.traits.batch)
        if self.residual:
            self._need("residual", lambda s: s.traits.splits)
        if self.initial is not None:
            self._need("initial", lambda s: bool(s.traits.prior_use))
            if self.warm_start:
                raise ValueError("initial takes the place of warm_start; drop one of them")
        if self.weight is not None:
            self._need("a weight", lambda s: bool(s.traits.prior_use))
            if self.strength == "auto":
                raise ValueError("weight takes the place of strength; drop one of them")
            if self.weight and self.prior == NO_PRIOR:
                raise ValueError("weight is that of a prior; choose one, or drop it")
        return self


def _model_options() -> dict[str, Any]:
    """Return the type and the field of every option that some model declares, by its name."""
    fields = (item for *_, kind in all_models() for item in kind.options.model_fields.items())
    return {name: (field.annotation, field) for name, field in fields}


def forward_options() -> list[str]:
    """Return the options that choose the forward model and its frames."""
    return [
        "model",
        "crop",
        "frames",
        "exclude",
        "calibration",
        *sorted(_model_options().keys() - {"nonnegative", "quick_epochs"}),
    ]


_ModelOptions: Any = pydantic.create_model("ModelOptions", __base__=Record, **_model_options())


class Settings(_ModelOptions, RunSettings):  # type: ignore[misc]
    """The keyword options of `reconstruct`: these, and those that the models declare."""

    model_config = ConfigDict(extra="allow")  # for a model that joins the table after the import
    has_frames: ClassVar = True

    model: str | None = None
    """The forward model. By default it is the modality's first."""
    block_size: Whole | None = Field(None, ge=1)
    """The most frames in a block."""
    crop: Crop = ((0, None), (0, None))
    """The rows and columns to use, as "R0:R1,C0:C1" or ((R0, R1), (C0, C1))."""
    frames: FrameRange | None = None
    """The frames to use, as "A:B:STEP" or a slice."""
    exclude: FrameList | None = None
    """The frames to leave out, as "3,7,10:20" or a list of indices."""
    calibration: AnyVolume = Field(None, repr=False)
    """The volume whose calibration is used, in place of a new one: a path or a result."""
    strict: bool = False
    """Whether a doubt makes the command's exit code 3. A Python call returns its result anyway."""
    regions: RowsAndColumns | None = None
    """How many overlapping regions to solve in, as "RxC". By default what the memory asks for."""
    distribute: Annotated[str, one_of(DISTRIBUTIONS)] = "auto"
    """What each Ray worker holds: some blocks of frames, or a shard of the volume."""
    checkpoint_every: Whole | None = Field(None, ge=0)
    """The iterations between checkpoints. By default they are timed; 0 leaves them to signals."""

    @classmethod
    def known_keys(cls) -> Collection[str]:
        return [*cls.model_fields, *_model_options().keys() - cls.model_fields.keys()]

    @property
    def _purpose(self) -> Purpose:
        return "volume"

    def for_geometry(self, geometry: Geometry) -> Self:
        """Return the settings with the defaults for such a scan, or refuse what it cannot take."""
        name, modality, loss = geometry.modality, modality_of(geometry), LOSSES[self.loss]
        models = modality.models_for(geometry)
        model = self.model or modality.default_model(geometry, dict(self)) or next(iter(models))
        if model not in models:
            which = "this scan's geometry" if model in modality.models else f"{name} scans"
            raise InputError(
                f"The model {model} is not for {which}. Choose from {listing(models)}."
            )
        kind = modality.models[model]
        if not ((modality.counts_photons and kind.is_linear) or loss.plain):
            plain = listing(each for each, loss in LOSSES.items() if loss.plain)
            raise InputError(
                f"The loss {self.loss} needs counts, which the model {model} of {name} scans does "
                f"not have. Choose from {plain}."
            )
        self._refuse_other_models_options(name, model, kind)
        if not (kind.is_linear or self.traits.prior_use):
            linear = f"--model {kind.start}, or " if kind.start else ""
            raise InputError(
                f"The solver {self.solver_name} needs a linear model. Choose {linear}the solver "
                "ipa-vr."
            )
        decided = {"model": model}
        # A loss for outliers starts from their streaks, which a learned prior takes for edges.
        is_open = kind.prior and loss.is_smooth and "prior" not in self.model_fields_set
        if is_open and self.traits.prior_use in traits_of(str(kind.prior)).uses:
            decided["prior"] = str(kind.prior)
        settings = self.model_copy(update=decided)
        return settings.with_start(kind.has_inverse or kind.start is not None)

    def preferring(self, solver: str | None) -> Self:
        """Return the settings with this solver, unless they name one or tune the usual one."""
        tuned = {"solver", "gamma", "minibatch", "selection", "block_size"}
        if not solver or tuned & self.model_fields_set or not LOSSES[self.loss].is_quadratic:
            return self
        return self.model_copy(update={"solver": solver})

    def relaxed(self, relaxation: float | None) -> Self:
        """Return the settings with this over-relaxation, if it is safe and they leave it open."""
        is_open = not {"relaxation", "minibatch", "selection"} & self.model_fields_set
        is_safe = self.prior_traits.is_convex and LOSSES[self.loss].is_quadratic
        if not (is_open and is_safe and self.solver == Settings.model_fields["solver"].default):
            return self
        return self.model_copy(update={"relaxation": relaxation})

    def options_of(self, kind: ModelKind) -> ModelOptions:
        """Return the options that this model declares, as they were given."""
        return kind.options.checked(
            self.model_dump(include={*kind.options.model_fields}, exclude_unset=True), "Options"
        )

    def for_start(self, model: str, regions: tuple[int, int], distribute: str) -> "Settings":
        """Return the settings of the simpler model that a run starts from.

        It uses total variation, and so takes the strength only from a run that does too.
        """
        shared = self.model_dump(include={"loss", "crop", "seed", *_model_options(), *MACHINES})
        if self.prior == _START_PRIOR:
            is_relative = self.weight is None or self.strength != 1
            shared |= {"strength": self.factor} if is_relative else {"weight": self.weight}
        shared |= self.model_dump(include={"relaxation"}, exclude_unset=True, exclude_none=True)
        shared |= {"distribute": distribute, "prior": _START_PRIOR}
        return Settings(**shared, model=model, regions=regions)

    def for_trials(self, window: Window, distribute: str) -> "Settings":
        """Return the settings of the solves that choose the strength on this part of the frames.

        The weight is the same for every solver, so they use the default one, which is quickest.
        """
        names = {"loss", "model", "seed", *PriorSettings.model_fields, *_model_options(), *MACHINES}
        shared = {name: value for name, value in self if name in names - {"strength"}}
        if not self.traits.prior_use:
            shared["solver"] = self.solver
        if self.solver_has_weights:
            shared["weights"] = None
        shared["relaxation"] = None  # the trials are too short for its overshoot to settle
        crop = tuple((side.start, side.stop) for side in window)
        return Settings.model_validate(
            {**shared, "crop": crop, "regions": (1, 1), "distribute": distribute}
        )

    def _refuse_other_models_options(self, modality: str, chosen: str, kind: ModelKind) -> None:
        given = dict(self)
        for option, (_, field) in sorted(_model_options().items()):
            if option in kind.options.model_fields or given.get(option) in (None, field.default):
                continue
            takers = [each[:2] for each in all_models() if option in each[2].options.model_fields]
            scans = " and ".join(dict.fromkeys(name for name, _ in takers))
            where = f"{scans} scans, and this one is {modality}"
            if models := [model for name, model in takers if name == modality]:
                where = f"--model {' or '.join(models)}"
            if chosen in models:  # but not in this variant of the modality
                where = f"{modality} scans of another geometry"
            raise InputError(f"--{option.replace('_', '-')} is for {where}. Drop it.")

    @model_validator(mode="before")
    @classmethod
    def _take_bare_weights_for_the_learned_default(cls, values: Any) -> Any:
        if not isinstance(values, Mapping) or not values.get("weights"):
            return values
        solver = SOLVERS.get(str(values.get("solver", cls.model_fields["solver"].default)))
        is_able = solver and solver.traits.prior_use in traits_of(experts.NAME).uses
        return {"prior": experts.NAME, **values} if is_able else values

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        if self.model not in (None, *(names := [name for _, name, _ in all_models()])):
            advice = nearest(str(self.model), dict.fromkeys(names))
            raise ValueError(f"model: {self.model!r} is not available; {advice}")
        if self.calibration is not None and self.calibrate == "none":
            raise ValueError(
                "calibration applies one, and calibrate none forbids that; drop one of them"
            )
        if self.distribute == "volume" and self.regions not in (None, (1, 1)):
            raise ValueError(
                "distribute volume solves the volume in one piece, and regions in several; drop "
                "one of them"
            )
        return self


class CustomSettings(RunSettings):
    """The keyword options of `solve`."""

    shape: tuple[Count, ...] = Field(min_length=1, max_length=4)
    """The shape of the unknowns: (x,), (y, x), (z, y, x) or (c, z, y, x)."""
    noise: Number = Field(0.0, ge=0)
    """The standard deviation of the noise in a measurement. It raises the prior's weight."""
    background: Number = Field(0.0, ge=0)
    """The constant r, for measurements whose mean is A·x + r."""
    device: str | None = "cpu"
    """Where the operators want their tensors."""
