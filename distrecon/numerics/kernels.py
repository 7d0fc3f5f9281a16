"""Choose a hot operator's implementation for a device, and test a GPU's before its first use."""

import math
import os
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from distrecon.feedback import logger
from distrecon.numerics import devices
from distrecon.numerics.reductions import seeded_generator

Implementation = TypeVar("Implementation")

SWITCH = "DISTRECON_TRITON"
"""With this variable at 0, a GPU uses the torch reference of every kernel."""
TOLERANCE = 2e-4
"""The largest relative difference from the reference that passes the check."""

_lock = threading.RLock()
_warnings: list[str] = []


class Case(NamedTuple):
    """A problem of fixed random numbers, on which implementations are compared and timed."""

    description: str
    operations: Mapping[str, Callable[[], Tensor]]
    """Each returns a new result, and leaves its inputs as they are."""


class Check(NamedTuple):
    """How a kernel compares with its reference."""

    error: float | None = None
    """The largest relative difference in any operation, if the kernel ran and gave numbers."""
    problem: str | None = None
    """Why the kernel must not be used."""


@dataclass(frozen=True, eq=False)
class Kernel(Generic[Implementation]):
    """A hot operator: in plain torch for any device, in Numba for CPUs, and in Triton for GPUs."""

    name: str
    reference: Implementation
    on_cpu: Implementation | None
    """None if a CPU does this work in another way."""
    import_for_gpus: Callable[[], Implementation]
    case: Callable[[Implementation, torch.device, bool], Case]
    """case(implementation, device, is_large). A small one has odd sizes, and takes every path."""
    _chosen: dict[torch.device, Implementation] = field(default_factory=dict, repr=False)

    def on(self, device: torch.device) -> Implementation:
        """Return the fastest implementation that is known to be right on this device."""
        if device.type == "cpu":
            return self.fastest(device)
        if device.type != "cuda" or is_switched_off():
            return self.reference
        device = devices.numbered(device)
        with _lock:
            if device not in self._chosen:
                self._chosen[device] = self._checked(device)
            return self._chosen[device]

    def fastest(self, device: torch.device) -> Implementation:
        """Return the device's own implementation, unchecked."""
        return (self.on_cpu or self.reference) if device.type == "cpu" else self.import_for_gpus()

    def check(self, device: torch.device) -> Check:
        """Compare the device's own implementation with the reference, on the small case."""
        expected = self._results(self.reference, device)
        try:
            found = self._results(self.fastest(device), device)
            errors = {name: _difference(found[name], each) for name, each in expected.items()}
        except Exception as error:  # a compiler, a driver or a library may raise anything
            if devices.is_out_of_memory(error):
                raise
            if isinstance(error, ModuleNotFoundError) and error.name == "triton":
                return Check(problem='needs Triton, which `pip install "distrecon[gpu]"` adds')
            cause = str(error).strip().rpartition("\n")[2]
            return Check(problem=f"failed to compile or run ({type(error).__name__}: {cause})")
        name, worst = max(errors.items(), key=lambda item: item[1])
        if worst == math.inf:
            return Check(problem=f"gave values that are not finite in its {name}")
        problem = f"differs from its reference by {worst:.1e} in its {name}"
        return Check(worst, problem if worst > TOLERANCE else None)

    def _results(self, implementation: Implementation, device: torch.device) -> dict[str, Tensor]:
        operations = self.case(implementation, device, False).operations
        return {name: operation().cpu() for name, operation in operations.items()}

    def _checked(self, device: torch.device) -> Implementation:
        if not (problem := self.check(device).problem):
            return self.fastest(device)
        _warnings.append(
            f"On {device}, the kernel {self.name} {problem}. Its torch reference takes its place, "
            "which gives the same volume more slowly. `distrecon doctor` tells more."
        )
        logger.warning("%s", _warnings[-1])
        return self.reference


def is_switched_off() -> bool:
    """Return whether the user has turned the Triton kernels off."""
    return os.environ.get(SWITCH) == "0"


def warnings() -> list[str]:
    """Return what this process has said of the kernels that it does not use."""
    return _warnings.copy()


def random_inputs(device: torch.device, *shapes: tuple[int, ...]) -> list[Tensor]:
    """Return a tensor of normal numbers for each shape. They are the same on every device."""
    generator = seeded_generator()
    return [torch.randn(shape, generator=generator).to(device) for shape in shapes]


def added_to(start: Tensor, add: Callable[[Tensor], object]) -> Tensor:
    """Return a copy of `start`, after `add` has changed it."""
    add(total := start.clone())
    return total


def _difference(found: Tensor, expected: Tensor) -> float:
    error = float((found - expected).norm() / expected.norm())
    return error if math.isfinite(error) else math.inf
