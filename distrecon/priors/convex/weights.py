"""An input-convex network's weights, with the recipe that made them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, Self

import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.priors.convex.architecture import Architecture
from distrecon.priors.convex.network import ConvexNetwork
from distrecon.priors.long_voxels import interpolation
from distrecon.priors.networks.sized_weights import read_sized, write_sized
from distrecon.priors.networks.weights import SHIPPED

NAME = "icnn"

Purpose = Literal["salt-and-pepper", "inpaint", "ct", "volume"]


@dataclass(frozen=True)
class ConvexWeights:
    """The contents of an input-convex network's weights file: its sizes, tensors and recipe."""

    architecture: Architecture
    state: Mapping[str, Tensor] = field(repr=False)
    recipe: Mapping[str, Any]

    @classmethod
    def read(cls, purpose: Purpose, path: Path | None = None) -> Self:
        """Read a file, by default the shipped one for this purpose. It must give a convex R."""
        path = path or SHIPPED / f"{NAME}-{purpose}.safetensors"
        architecture, state, recipe = read_sized(path, NAME, Architecture)
        for name, tensor in state.items():
            if name.startswith("weights") and (count := int((tensor < 0).sum())):
                raise InputError(
                    f"{path}: {count} of the values in {name} are negative, so the network is not "
                    "convex, and no solver's guarantee would hold. Train it with `distrecon train "
                    "icnn`, which keeps them at zero or above."
                )
        return cls(architecture, state, recipe)

    def write(self, path: Path) -> None:
        write_sized(path, NAME, self.architecture, self.state, self.recipe)

    def network(self, device: torch.device, thickness: float = 1.0) -> ConvexNetwork:
        """Return the network, for slices that are so many pixels thick.

        Its filters see thick slices as if the volume were interpolated to cubic voxels.
        """
        state = {name: tensor.to(device) for name, tensor in self.state.items()}
        if self.architecture.filter_slices > 1:
            matrix = interpolation(min(1 / thickness, 1)).to(device)
            for name in (name for name in state if name.startswith("filters")):
                state[name] = torch.einsum("cayx,az->czyx", state[name], matrix).contiguous()
        return ConvexNetwork(self.architecture, state)
