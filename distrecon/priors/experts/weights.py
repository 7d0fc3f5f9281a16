"""A field of experts' weights, with the recipe that made them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from pydantic import Field
from torch import Tensor

from distrecon.errors import InputError
from distrecon.priors.experts.energy import tensor_shapes
from distrecon.priors.experts.kernels import ROWS
from distrecon.priors.networks.sized_weights import Sizes, read_sized, write_sized
from distrecon.priors.networks.weights import SHIPPED
from distrecon.validation import Number, Whole

NAME = "foe"


class Architecture(Sizes):
    """The sizes of a field of experts."""

    levels: Whole = Field(3, ge=1, le=4)
    filters: Whole = Field(24, ge=ROWS, le=128, multiple_of=ROWS)
    experts: Whole = Field(12, ge=ROWS, le=128, multiple_of=ROWS)
    stiffness: Number = Field(0.6, gt=0, le=10)
    """The prior's largest curvature at its default weight, over the data term's typical one."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return each tensor's shape, by its name."""
        return tensor_shapes(self.levels, self.filters, self.experts)


@dataclass(frozen=True)
class ExpertWeights:
    """The contents of a field of experts' weights file: its sizes, tensors and recipe."""

    architecture: Architecture
    state: Mapping[str, Tensor] = field(repr=False)
    recipe: Mapping[str, Any]

    @classmethod
    def read(cls, path: Path | None = None) -> Self:
        """Read a file, by default the shipped one."""
        path = path or SHIPPED / f"{NAME}.safetensors"
        architecture, state, recipe = read_sized(path, NAME, Architecture)
        for name, tensor in state.items():
            if not (tensor.diff().any() if name == "filters" else (tensor > 0).all()):
                raise InputError(
                    f"{path}: the values of its tensor {name!r} do not make an energy that "
                    "smooths. Train it with `distrecon train foe`."
                )
        return cls(architecture, state, recipe)

    def write(self, path: Path) -> None:
        write_sized(path, NAME, self.architecture, self.state, self.recipe)
