"""The checkpoint from which a training run can resume."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

from distrecon.errors import InputError
from distrecon.feedback import listing
from distrecon.priors.networks.tensor_files import read_tensors, write_tensors


@dataclass(frozen=True)
class TrainingCheckpoint:
    """The file that holds a module and its optimisers."""

    path: Path
    run: Mapping[str, Any]
    """The settings that determine the result, as JSON values. A run that differs cannot resume."""
    module: nn.Module
    optimisers: Sequence[torch.optim.Optimizer]

    def save(self, step: int, seconds: float) -> None:
        tensors = {f"module/{name}": value for name, value in self.module.state_dict().items()}
        for number, optimiser in enumerate(self.optimisers):
            for index, state in optimiser.state_dict()["state"].items():
                tensors |= {f"{number}/{index}/{key}": value for key, value in state.items()}
        contents = {"run": self.run, "step": step, "seconds": seconds}
        write_tensors(self.path, "training checkpoint", tensors, contents)

    def load(self) -> tuple[int, float]:
        """Restore the module and the optimisers. Returns the step, and the seconds it took."""
        tensors, header = read_tensors(self.path, "training checkpoint")
        if others := [key for key, value in self.run.items() if header["run"].get(key) != value]:
            raise InputError(
                f"{self.path}: this run differed in its {listing(others)}. Repeat its command to "
                "resume it, or use --overwrite in place of --resume to start again."
            )
        parts: dict[str, dict[str, torch.Tensor]] = {}
        for name, tensor in tensors.items():
            owner, key = name.split("/", 1)
            parts.setdefault(owner, {})[key] = tensor
        self.module.load_state_dict(parts["module"])
        for number, optimiser in enumerate(self.optimisers):
            state: dict[int, dict[str, torch.Tensor]] = {}
            for name, tensor in parts.get(str(number), {}).items():
                index, key = name.split("/")
                state.setdefault(int(index), {})[key] = tensor
            optimiser.load_state_dict({**optimiser.state_dict(), "state": state})
        return header["step"], header["seconds"]
