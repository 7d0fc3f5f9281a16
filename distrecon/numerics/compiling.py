"""Compile kernels with Numba, and keep them on disk where that is possible."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Any:
    """Return a decorator for a kernel that Python calls, with these further options of `njit`."""
    options |= {"nogil": True, "error_model": "numpy"}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # neither the package nor the home folder can be written to
            return njit(**options)(function)

    return decorate
