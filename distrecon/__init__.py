"""Tomographic reconstruction with incremental solvers, from a laptop to a Ray cluster.

The names in `__all__` are the public interface. So are those of `distrecon.solvers`.
Other submodules are internal, and may change.
"""

import gc

import lazy_loader

_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    """Import a name on first use, so that a command waits only for the libraries that it needs."""
    was_collecting = gc.isenabled()
    gc.disable()  # searching their new objects for garbage would add half a second
    try:
        return _load(name)
    finally:
        if was_collecting:
            gc.enable()
