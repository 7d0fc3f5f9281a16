"""Weights files that also state their network's sizes."""

from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from torch import Tensor

from distrecon.priors.networks.tensor_files import write_tensors
from distrecon.priors.networks.weights import check_tensors, read_weights
from distrecon.validation import Record


class Sizes(Record):
    """The sizes of a network, from which the shapes of its tensors follow."""

    @abstractmethod
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Return each tensor's shape, by its name."""


AnySizes = TypeVar("AnySizes", bound=Sizes)


def read_sized(
    path: Path, network: str, kind: type[AnySizes]
) -> tuple[AnySizes, dict[str, Tensor], Mapping[str, Any]]:
    """Return a file's sizes, its tensors and its recipe, if the tensors fit those sizes."""
    state, header = read_weights(path, network)
    sizes = kind.checked(header.get("architecture"), f"{path}: its architecture")
    check_tensors(path, network, state, sizes.shapes())
    return sizes, state, header.get("recipe", {})


def write_sized(
    path: Path,
    network: str,
    sizes: Sizes,
    state: Mapping[str, Tensor],
    recipe: Mapping[str, Any],
) -> None:
    """Write what `read_sized` reads."""
    header = {"network": network, "architecture": sizes.model_dump(), "recipe": recipe}
    write_tensors(path, "weights", state, header)
