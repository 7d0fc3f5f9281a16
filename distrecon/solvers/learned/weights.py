"""Read the weights file of a step network."""

import functools
from pathlib import Path
from typing import cast, get_args

from distrecon.errors import InputError
from distrecon.priors.networks import weights
from distrecon.solvers.learned.network import Scaling, StepNetwork

NAME = "stepsize"


def read_network(scaling: Scaling | None = None, path: Path | None = None) -> StepNetwork:
    """Return a file's network, by default the shipped one with this scaling."""
    path = path or weights.SHIPPED / f"{NAME}-{scaling or 'diagonal'}.safetensors"
    state, header = weights.read_weights(path, NAME)
    found = header.get("scaling")
    if found not in ([scaling] if scaling else get_args(Scaling)):
        raise InputError(f"{path}: its steps are {found}. Drop --scaling, or give other --weights.")
    build = functools.partial(StepNetwork, cast(Scaling, found))
    weights.check_tensors(path, NAME, state, weights.tensor_shapes(build))
    return weights.load_module(build, state)
