"""The shape of an input-convex network, and the tensors that it needs."""

from typing import Literal, Self

from pydantic import Field, model_validator

from distrecon.priors.networks.sized_weights import Sizes
from distrecon.validation import Record, Whole


class Layers(Record):
    """The sizes of an input-convex network that its user can choose.

    The defaults are those of the paper that `priors.convex.network` cites, with its dense layer
    made convolutional.
    """

    depth: Whole = Field(1, ge=1, le=64)
    """The number of convolutional layers before the pooling."""
    filters: Whole = Field(32, ge=1, le=512)
    kernel: Whole = Field(5, ge=3, le=15)
    pool: Whole = Field(16, ge=1, le=64)
    units: Whole = Field(256, ge=1, le=4096)
    """The number of channels in the layer after the pooling."""
    skip: bool = True
    """Whether each layer after the first sees the picture too."""
    residual: bool = False
    """Whether each layer after the first adds to the one before it."""

    @model_validator(mode="after")
    def _check_kernel(self) -> Self:
        if self.kernel % 2 == 0:
            raise ValueError(f"kernel {self.kernel} has no middle pixel; give an odd number")
        return self


class Architecture(Layers, Sizes):
    """All sizes of an input-convex network."""

    filter_slices: Literal[1, 3] = 1
    """How many slices a filter spans."""

    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return each tensor's shape, by its name. Those called weights must not be negative."""
        shapes: dict[str, tuple[int, ...]] = {}
        taps = self.filter_slices, self.kernel, self.kernel
        for layer in range(self.depth):
            if self.skip or not layer:
                shapes[f"filters_{layer}"] = self.filters, *taps
            if layer:
                shapes[f"weights_{layer}"] = self.filters, self.filters, 3, 3
            shapes[f"bias_{layer}"] = self.filters, 1, 1
        return {
            **shapes,
            "weights_head": (self.units, self.filters, 1, 1),
            "bias_head": (self.units, 1, 1),
            "weights_out": (self.units, 1, 1),
        }
