"""The options of `denoise`, `deblur` and `inpaint`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import AfterValidator, Field, model_validator

from distrecon.feedback import listing
from distrecon.losses import LOSSES
from distrecon.priors import priors_that, traits_of
from distrecon.priors.convex.weights import Purpose
from distrecon.priors.protocols import PriorUse
from distrecon.settings.algorithm import PriorSettings, SolverSettings
from distrecon.settings.values import AnyPrior, Positive, local_device, name_prior
from distrecon.solvers import SOLVERS
from distrecon.validation import Number, one_of

_OF_THE_PDE = ("fidelity", "beta", "scheme", "damping")
_MOST_PDE_ITERATIONS = 20_000
_DEFAULT_PRIORS = {
    PriorUse.GRADIENT: "beltrami",
    PriorUse.LIFTED: "icnn",
    PriorUse.VALUE: "wavelet",
}
_TOLERANCE = 1e-3  # the start is the image itself, so all changes are small


class RestoreSettings(SolverSettings):
    """The keyword options of `inpaint`, and those that the other two share."""

    unsuited_solver: ClassVar[str | None] = None
    """A solver that is not the default for this task, even if a prior prefers it."""

    prior: AnyPrior = "cnn"
    solver: Annotated[str, one_of(SOLVERS)] = "admm"
    sigma: Number | None = Field(None, ge=0, le=1e30)
    """The standard deviation of the noise, on the image's scale. By default it is estimated."""
    fidelity: Positive | None = None
    """λ of the PDE's energy. By default it comes from the noise."""
    beta: Positive | None = None
    """β of the PDE's energy. By default 1 if λ is given, and else from the image's contrast."""
    device: Annotated[str | None, AfterValidator(local_device)] = None
    """Where the work is done. By default on a GPU, if there is one."""

    @property
    def denoises_once(self) -> bool:
        """Whether the prior is simply applied to the image."""
        return False

    @property
    def most_iterations(self) -> int:
        stopping = self.traits.stopping
        usual = _MOST_PDE_ITERATIONS if stopping.by_voxel else stopping.iterations
        return self.iterations or usual

    @property
    def is_robust(self) -> bool:
        """Whether the loss is l1, whose weights do not go by the noise."""
        return not LOSSES[self.loss].is_quadratic

    @property
    def _purpose(self) -> Purpose:
        return "salt-and-pepper" if self.is_robust else "inpaint"

    def tolerance_at(self, contrast: float) -> float:
        tolerance = super().tolerance_at(contrast)
        is_final = self.tolerance is not None or self.traits.stopping.by_voxel
        return tolerance if is_final else min(tolerance, _TOLERANCE)

    def remarks(self) -> Iterator[str]:
        yield from super().remarks()
        if self.sigma is not None and self.is_robust:
            yield f"The weight for {self.loss} does not go by the noise, so --sigma is not used."
        if self.beta and (prior := self.build_prior()) and not prior.unit:
            yield f"The prior {self.prior} has no β, so --beta is not used."

    @model_validator(mode="before")
    @classmethod
    def _pair_prior_and_solver(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        solver, loss = SOLVERS.get(str(values.get("solver"))), LOSSES.get(str(values.get("loss")))
        is_robust, use = bool(loss and not loss.is_smooth), solver and solver.traits.prior_use
        if any(values.get(name) for name in _OF_THE_PDE):
            use = PriorUse.GRADIENT
        elif is_robust and not solver:
            use = PriorUse.LIFTED
        if use in _DEFAULT_PRIORS:
            values = {"prior": _DEFAULT_PRIORS[use], **values}
        prior = traits_of(name_prior(values.get("prior")))
        if is_robust:
            return {"solver": "pdhg", **values} if PriorUse.LIFTED in prior.uses else values
        preferred = prior.restore_defaults.get("solver")
        is_asked = use is PriorUse.GRADIENT and "fidelity" in prior.options
        is_unsuited = preferred == cls.unsuited_solver and not is_asked
        return values if solver or is_unsuited else {**prior.restore_defaults, **values}

    @model_validator(mode="after")
    def _check_energy(self) -> Self:
        if LOSSES[self.loss].plain is None:
            raise ValueError(f"the loss {self.loss} needs counts; choose l2, or l1 for outliers")
        if (self.fidelity or self.beta) and "fidelity" not in self.prior_traits.options:
            able = priors_that(lambda traits: "fidelity" in traits.options)
            raise ValueError(
                f"fidelity and beta are for the priors {listing(able)}, not "
                f"{name_prior(self.prior)}; choose one of those, or use strength"
            )
        if self.fidelity and self.strength != 1:
            raise ValueError("fidelity and strength both set the prior's weight; drop one of them")
        return self


class DenoiseSettings(RestoreSettings):
    """The keyword options of `denoise`."""

    unsuited_solver: ClassVar = "fista"  # one call of the wavelet prior gives the exact answer

    @property
    def denoises_once(self) -> bool:
        return not self.is_robust and self.model_fields_set <= {
            "sigma",
            "loss",
            "device",
            *PriorSettings.model_fields,
        }


class DeblurSettings(RestoreSettings):
    """The keyword options of `deblur`."""

    unsuited_solver: ClassVar = "pde"

    prior: AnyPrior = "beltrami"
    blur_sigma: Positive | None = None
    """The standard deviation of a Gaussian blur within each slice, in pixels."""
