"""Tomographic reconstruction with incremental solvers, from a laptop to a Ray cluster.

The names in `__all__` are the public interface. So are those of `distrecon.solvers`.
Other submodules are internal, and may change.
"""

import importlib
from typing import TYPE_CHECKING

from distrecon.errors import InputError, RunError

if TYPE_CHECKING:
    from distrecon.api import *  # noqa: F403

__all__ = [  # noqa: F405
    "CtSimulation",
    "Estimate",
    "IdtSimulation",
    "InputError",
    "MatrixOperator",
    "OdtSimulation",
    "PartialFourier",
    "Reconstruction",
    "RunError",
    "ScanOperator",
    "Settings",
    "Volume",
    "deblur",
    "denoise",
    "denoiser",
    "export",
    "import_scan",
    "info",
    "inpaint",
    "job_logs",
    "job_status",
    "list_jobs",
    "operator",
    "plan",
    "read_volume",
    "reconstruct",
    "simulate_ct",
    "simulate_idt",
    "simulate_odt",
    "solve",
    "stop_job",
    "submit",
    "train_denoiser",
    "train_foe",
    "train_icnn",
    "train_stepsize",
    "write_report",
]


def __getattr__(name: str) -> object:
    """Import the API on first use, so that `distrecon --help` does not wait for torch."""
    if name in __all__:
        return getattr(importlib.import_module("distrecon.api"), name)
    raise AttributeError(f"module 'distrecon' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
