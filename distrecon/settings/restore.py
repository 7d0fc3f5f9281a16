"""The options of `denoise`, `deblur` and `inpaint`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from distrecon.feedback import listing
from distrecon.losses import LOSSES
from distrecon.priors import ENERGIES, LIFTABLE
from distrecon.priors.convex.weights import Purpose
from distrecon.settings.algorithm import Algorithm, PriorSettings
from distrecon.settings.values import AnyPrior, Positive, name_prior
from distrecon.solvers import SOLVERS
from distrecon.validation import Number, one_of

_OF_THE_PDE = ("fidelity", "beta", "scheme", "damping")
_MOST_PDE_ITERATIONS = 20_000
_TOLERANCE = 1e-3  # the start is the image itself, so all changes are small


class RestoreSettings(Algorithm):
    """The keyword options of `inpaint`, and those that the other two share."""

    pde_by_default: ClassVar[bool] = True
    """Whether that is the default solver for the priors that it can take."""
    wavelet_needs_solver: ClassVar[bool] = True

    prior: AnyPrior = "cnn"
    solver: Annotated[str, one_of(SOLVERS)] = "admm"
    sigma: Number | None = Field(None, ge=0, le=1e30)
    """The standard deviation of the noise, on the image's scale. By default it is estimated."""
    fidelity: Positive | None = None
    """λ of the PDE's energy. By default it comes from the noise."""
    beta: Positive | None = None
    """Its β. By default 1 if λ is given, and else from the image's contrast."""

    @property
    def denoises_once(self) -> bool:
        """Whether the prior is simply applied to the image."""
        return False

    @property
    def most_iterations(self) -> int:
        usual = _MOST_PDE_ITERATIONS if self.traits.needs_energy else self.traits.iterations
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
        is_final = self.tolerance is not None or self.traits.stops_by_pixel
        return tolerance if is_final else min(tolerance, _TOLERANCE)

    def remarks(self) -> Iterator[str]:
        yield from super().remarks()
        if self.sigma is not None and self.is_robust:
            yield f"The weight for {self.loss} does not go by the noise, so --sigma is not used."
        if self.beta and not ENERGIES[name_prior(self.prior)].unit:
            yield f"The prior {self.prior} has no β, so --beta is not used."

    @model_validator(mode="before")
    @classmethod
    def _pair_prior_and_solver(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        solver, is_robust = SOLVERS.get(str(values.get("solver"))), values.get("loss") == "l1"
        is_asked = values.get("solver") == "pde" or any(values.get(name) for name in _OF_THE_PDE)
        if is_asked:
            values = {"prior": "beltrami", **values}
        elif solver.traits.needs_lifting if solver else is_robust:
            values = {"prior": "icnn", **values}
        elif solver and solver.traits.needs_value:
            values = {"prior": "wavelet", **values}
        prior = name_prior(values.get("prior"))
        if prior in ENERGIES and not is_robust and (is_asked or cls.pde_by_default):
            return {"solver": "pde", **values}
        if prior == "wavelet" and cls.wavelet_needs_solver and not (solver or is_robust):
            return {"solver": "fista", "continuation": True, **values}
        is_lifted = prior in LIFTABLE and (is_robust or prior == "icnn")
        return {"solver": "pdhg", **values} if is_lifted else values

    @model_validator(mode="after")
    def _check_energy(self) -> Self:
        if LOSSES[self.loss].plain is None:
            raise ValueError(f"the loss {self.loss} needs counts; choose l2, or l1 for outliers")
        if (self.fidelity or self.beta) and name_prior(self.prior) not in ENERGIES:
            raise ValueError(
                f"fidelity and beta are for the priors {listing(ENERGIES)}, not "
                f"{name_prior(self.prior)}; choose one of those, or use strength"
            )
        if self.fidelity and self.strength != 1:
            raise ValueError("fidelity and strength both set the prior's weight; drop one of them")
        return self


class DenoiseSettings(RestoreSettings):
    """The keyword options of `denoise`."""

    wavelet_needs_solver: ClassVar = False

    @property
    def denoises_once(self) -> bool:
        return not self.is_robust and self.model_fields_set <= {
            "sigma",
            "loss",
            *PriorSettings.model_fields,
        }


class DeblurSettings(RestoreSettings):
    """The keyword options of `deblur`."""

    pde_by_default: ClassVar = False

    prior: AnyPrior = "beltrami"
    blur_sigma: Positive | None = None
    """The standard deviation of a Gaussian blur within each slice, in pixels."""
