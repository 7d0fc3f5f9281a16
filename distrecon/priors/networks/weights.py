"""A network's weights, with the recipe that made them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from distrecon.errors import InputError
from distrecon.priors.networks import NETWORKS, Network
from distrecon.priors.networks.tensor_files import fingerprint, read_tensors, write_tensors

SHIPPED = Path(__file__).with_name("shipped")

AnyModule = TypeVar("AnyModule", bound=nn.Module)


@dataclass(frozen=True)
class Weights:
    """The contents of a denoiser's weights file: the network's name, tensors and recipe."""

    network: str
    state: Mapping[str, Tensor] = field(repr=False)
    recipe: Mapping[str, Any]

    @classmethod
    def read(cls, network: str, path: Path | None = None) -> Self:
        """Read this network's weights from a file, by default the shipped one."""
        path = path or SHIPPED / f"{network}.safetensors"
        state, header = read_weights(path, network)
        check_tensors(path, network, state, tensor_shapes(NETWORKS[network]))
        return cls(network, state, header.get("recipe", {}))

    def write(self, path: Path) -> None:
        write_tensors(path, "weights", self.state, {"network": self.network, "recipe": self.recipe})

    def module(self) -> Network:
        """Return a new, plain torch module with these weights."""
        build: Callable[[], Network] = NETWORKS[self.network]
        return load_module(build, self.state)


def shipped_with(network: str, digest: str | None) -> Path | None:
    """Return the file of this network's shipped weights that have this fingerprint, if any."""
    paths = SHIPPED.glob(f"{network}-*.safetensors")
    return next((p for p in paths if fingerprint(read_tensors(p, "weights")[0]) == digest), None)


def read_weights(path: Path, network: str) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """Return a file's tensors and its header, if it is for this network."""
    state, header = read_tensors(path, "weights")
    if (found := header.get("network")) != network:
        raise InputError(
            f"{path}: these are weights for the network {found!r}, not for {network!r}. "
            "Choose the --prior or --solver that uses them, or give other --weights."
        )
    return state, header


def tensor_shapes(build: Callable[[], nn.Module]) -> dict[str, torch.Size]:
    """Return the shape of each tensor of the module that `build` makes, without allocating any."""
    with torch.device("meta"):
        return {name: tensor.shape for name, tensor in build().state_dict().items()}


def load_module(build: Callable[[], AnyModule], state: Mapping[str, Tensor]) -> AnyModule:
    """Return the module that `build` makes, frozen, with a copy of `state` as its tensors."""
    with torch.device("meta"):
        module = build()
    module.load_state_dict({name: tensor.clone() for name, tensor in state.items()}, assign=True)
    return module.requires_grad_(False)


def check_tensors(
    path: Path, network: str, state: Mapping[str, Tensor], shapes: Mapping[str, tuple[int, ...]]
) -> None:
    """Refuse tensors that are not finite float32 of these shapes."""
    layout = {name: (tensor.shape, tensor.dtype) for name, tensor in state.items()}
    if layout != {name: (shape, torch.float32) for name, shape in shapes.items()}:
        raise InputError(f"{path}: its tensors do not fit the network {network!r}. Train it again.")
    if not all(tensor.isfinite().all() for tensor in state.values()):
        raise InputError(f"{path}: it holds values that are not finite. Train it again.")
