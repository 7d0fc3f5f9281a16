"""A step network's weights, with the recipe that made them."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.priors.networks.tensor_files import write_tensors
from distrecon.priors.networks.weights import SHIPPED, check_tensors, read_weights
from distrecon.solvers.learned.network import Scaling, StepNetwork

NAME = "stepsize"


def read_network(scaling: Scaling | None = None, path: Path | None = None) -> StepNetwork:
    """Return a file's network, by default the shipped one with this scaling."""
    path = path or SHIPPED / f"{NAME}-{scaling or 'diagonal'}.safetensors"
    state, header = read_weights(path, NAME)
    found = header.get("scaling")
    if found not in ([scaling] if scaling else get_args(Scaling)):
        raise InputError(f"{path}: its steps are {found}. Drop --scaling, or give other --weights.")
    with torch.device("meta"):
        network = StepNetwork(found)  # type: ignore[arg-type]
    check_tensors(path, NAME, state, {k: v.shape for k, v in network.state_dict().items()})
    network.load_state_dict(state, assign=True)
    return network.requires_grad_(False)


def write_network(
    path: Path, scaling: Scaling, state: Mapping[str, Tensor], recipe: Mapping[str, Any]
) -> None:
    """Write what `read_network` reads."""
    write_tensors(path, "weights", state, {"network": NAME, "scaling": scaling, "recipe": recipe})
