"""Tomographic reconstruction with incremental solvers, from a laptop to a Ray cluster.

The names in `__all__` are the public interface. So are those of `distrecon.solvers`.
Other submodules are internal, and may change.
"""

import lazy_loader

# So that a command waits only for the libraries that it needs, and --help for none.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
