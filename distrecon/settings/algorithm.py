"""The options that choose a prior and a solver, whatever they are to solve."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self, cast

from pydantic import AfterValidator, Field, model_validator

from distrecon.feedback import listing
from distrecon.losses import LOSSES
from distrecon.priors import NO_PRIOR, PRIORS, PriorOptions, priors_that, traits_of
from distrecon.priors.convex.weights import Purpose
from distrecon.priors.custom import CustomPrior
from distrecon.priors.networks.prior import Precision
from distrecon.priors.protocols import Prior, PriorTraits
from distrecon.settings.values import (
    AnyDamping,
    AnyPrior,
    AnySolver,
    Positive,
    Strength,
    name_prior,
    name_solver,
)
from distrecon.solvers import SOLVERS
from distrecon.solvers.learned.network import Scaling
from distrecon.solvers.pde_schemes import SCHEMES
from distrecon.solvers.protocols import Solver, Traits
from distrecon.validation import Number, Record, Whole, one_of

_SOLVER_FIELDS = {
    "gamma": "gamma",
    "relaxation": "relaxation",
    "step": "step_size",
    "tau": "tau",
    "scheme": "scheme",
    "damping": "damping",
    "diminishing": "diminishing",
    "continuation": "continuation",
    "scaling": "scaling",
}
_FLOW_TOLERANCE = 0.02  # of a wave's; without momentum, x creeps long before it is near the end


class PriorSettings(Record):
    """The options that choose a prior."""

    has_frames: ClassVar[bool] = False
    """Whether the settings are for a scan, some of whose frames can be held out."""

    prior: AnyPrior = "tv"
    """The name of a prior, or your own function or torch module."""
    strength: Strength = 1.0
    """A factor on the prior's default weight. With "auto", held-out frames choose it."""
    weights: Annotated[Path, AfterValidator(Path.expanduser)] | None = None
    """A network's weights, in place of the shipped ones."""
    precision: Precision = "float32"
    """The precision in which a network's layers compute."""

    @property
    def factor(self) -> float:
        """The strength as a number, which is 1 while that is still to be chosen."""
        return 1.0 if self.strength == "auto" else self.strength

    @property
    def prior_traits(self) -> PriorTraits:
        """What the prior declares of itself."""
        return traits_of(name_prior(self.prior))

    def build_prior(self, voxel_um: tuple[float, float, float] = (1.0, 1.0, 1.0)) -> Prior | None:
        """Return the prior. Raises `InputError` if its weights or its package are at fault."""
        if not isinstance(self.prior, str):
            return CustomPrior(self.prior)
        return PRIORS[self.prior](
            PriorOptions(voxel_um, self.weights, self.precision, self._purpose)
        )

    @property
    def _purpose(self) -> Purpose:
        return "ct"

    @property
    def solver_has_weights(self) -> bool:
        """Whether `weights` are those of the solver's network, and not the prior's."""
        return False

    @model_validator(mode="after")
    def _check_prior(self) -> Self:
        if self.strength == "auto" and not self.has_frames:
            raise ValueError("strength auto needs a scan's frames to hold out; give a number")
        for name, given in (
            ("weights", self.weights and not self.solver_has_weights),
            ("precision", self.precision != "float32"),
        ):
            if given and name not in self.prior_traits.options:
                able = priors_that(lambda traits: name in traits.options)  # noqa: B023
                raise ValueError(
                    f"{name} is for the priors {listing(able)}, not {name_prior(self.prior)}; "
                    "choose one of those, or drop it"
                )
        return self


class SolverSettings(PriorSettings):
    """The options that choose a prior and a solver. None stands for a value from the data."""

    solver: AnySolver = "ipa-vr"
    """The name of a solver, or your own as an object."""
    loss: Annotated[str, one_of(LOSSES)] = "l2"
    gamma: Positive | None = None
    """The penalty parameter of IPA and ADMM."""
    relaxation: Number | None = Field(None, gt=0, lt=2)
    """The over-relaxation of ipa-vr in its first epochs. With 1 there is none."""
    step: Positive | None = None
    """The step of the gradient solvers, or the PDE's step in time."""
    tau: Positive | None = None
    """RED's weight on x − D(x)."""
    scheme: Annotated[str, one_of(SCHEMES)] | None = None
    """How the PDE steps in time. By default it is second-order."""
    damping: AnyDamping | None = None
    """The PDE's damping: a constant, or "nesterov" for 3/t."""
    diminishing: bool = False
    """Whether the subgradient method's k-th step is the first over k."""
    continuation: bool = False
    """Whether a gradient solver starts with a high weight, and lowers it to the prior's own."""
    scaling: Scaling | None = None
    """The scaling of the learned steps. By default that of `weights`, or else diagonal."""
    iterations: Whole | None = Field(None, ge=1)
    """The most iterations."""
    tolerance: Number | None = Field(None, ge=0)
    """Stop when an epoch changes the volume by less than this share of its norm. The PDE stops
    when an iteration changes no value by as much as this."""

    @property
    def solver_type(self) -> type[Solver[Any]]:
        """The solver's class."""
        return SOLVERS[self.solver] if isinstance(self.solver, str) else type(self.solver)

    @property
    def solver_name(self) -> str:
        """What messages and summaries call the solver."""
        return name_solver(self.solver)

    @property
    def traits(self) -> Traits:
        """What the solver declares of itself."""
        return self.solver_type.traits

    def build_solver(self, **suited: float | None) -> Solver[Any]:
        """Return the solver. `suited` are defaults for its fields, or for another solver's."""
        if not isinstance(self.solver, str):
            return cast(Solver[Any], self.solver)
        given = {field: getattr(self, name) for name, field in _SOLVER_FIELDS.items()}
        kind, given["weights"] = SOLVERS[self.solver], self.weights
        values = {field: given.get(field) or suited.get(field) for field in _fields(kind)}
        return kind(**{field: value for field, value in values.items() if value is not None})

    def tolerance_at(self, contrast: float) -> float:
        """Return the tolerance, for a volume with this range of values."""
        if self.tolerance is not None:
            return self.tolerance
        usual = self.traits.stopping.tolerance * (_FLOW_TOLERANCE if self._is_flow else 1)
        return usual * contrast if self.traits.stopping.by_voxel else usual

    def remarks(self) -> Iterator[str]:
        """Name the options that were given and have no effect."""
        if self.damping and self._is_flow:
            yield f"The scheme {self.scheme} has no damping, so --damping is not used."

    @property
    def _is_flow(self) -> bool:
        return self.scheme is not None and not SCHEMES[self.scheme].is_wave

    @property
    def solver_has_weights(self) -> bool:
        return isinstance(self.solver, str) and "weights" in _fields(self.solver_type)

    @model_validator(mode="before")
    @classmethod
    def _default_to_the_solvers_only_prior(cls, values: Any) -> Any:
        solver = SOLVERS.get(str(values.get("solver"))) if isinstance(values, Mapping) else None
        able = _priors_for(solver.traits) if solver else []
        return {"prior": able[0], **values} if len(able) == 1 else values

    @model_validator(mode="after")
    def _check_algorithm(self) -> Self:
        if self.prior != NO_PRIOR and not self.traits.prior_use:
            self._need("a prior", lambda s: s.traits.prior_use in self.prior_traits.uses)
        loss = LOSSES[self.loss]
        if not loss.is_quadratic:
            self._need(
                f"the loss {self.loss}" + ("" if loss.is_smooth else ", which has no gradient"),
                lambda s: not s.traits.needs_l2 and (loss.is_smooth or not s.traits.needs_gradient),
            )
        if self.prior != NO_PRIOR and self.traits.prior_use not in self.prior_traits.uses:
            raise ValueError(
                f"the solver {self.solver_name} cannot take the prior {name_prior(self.prior)}, "
                f"whose formula it would need; choose from {listing(_priors_for(self.traits))}, or "
                "the solver admm"
            )
        for name, field in _SOLVER_FIELDS.items():
            if getattr(self, name) and not isinstance(self.solver, str):
                raise ValueError(f"{name} is for the named solvers; set it in your own object")
            if getattr(self, name):
                self._need(name, lambda s, f=field: f in _fields(s))
        if not self.traits.prior_use and self.strength == 0:
            raise ValueError(f"the solver {self.solver_name} needs a strength above 0; raise it")
        return self

    def _need(self, what: str, able: Callable[..., bool]) -> None:
        if not able(self.solver_type):
            others = ", ".join(name for name, solver in SOLVERS.items() if able(solver))
            raise ValueError(
                f"the solver {self.solver_name} cannot take {what}; choose from {others}"
            )


def _priors_for(solver: Traits) -> list[str]:
    """Return the names of the priors that a solver with these traits can use."""
    return priors_that(lambda prior: solver.prior_use in prior.uses) or [NO_PRIOR]


def _fields(solver: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(solver)]
