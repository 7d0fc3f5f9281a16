"""The options of `denoise`, `deblur` and `inpaint`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import Field, model_validator

from distrecon.feedback import listing
from distrecon.priors import ENERGIES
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

    def tolerance_at(self, contrast: float) -> float:
        tolerance = super().tolerance_at(contrast)
        is_final = self.tolerance is not None or self.traits.stops_by_pixel
        return tolerance if is_final else min(tolerance, _TOLERANCE)

    def remarks(self) -> Iterator[str]:
        yield from super().remarks()
        if self.beta and not ENERGIES[name_prior(self.prior)].unit:
            yield f"The prior {self.prior} has no β, so --beta is not used."

    @model_validator(mode="before")
    @classmethod
    def _pair_energies_with_the_pde(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        is_asked = values.get("solver") == "pde" or any(values.get(name) for name in _OF_THE_PDE)
        values = {"prior": "beltrami", **values} if is_asked else values
        is_energy = name_prior(values.get("prior")) in ENERGIES
        return (
            {"solver": "pde", **values}
            if is_energy and (is_asked or cls.pde_by_default)
            else values
        )

    @model_validator(mode="after")
    def _check_energy(self) -> Self:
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

    @property
    def denoises_once(self) -> bool:
        return self.model_fields_set <= {"sigma", *PriorSettings.model_fields}


class DeblurSettings(RestoreSettings):
    """The keyword options of `deblur`."""

    pde_by_default: ClassVar = False

    prior: AnyPrior = "beltrami"
    blur_sigma: Positive | None = None
    """The standard deviation of a Gaussian blur within each slice, in pixels."""
