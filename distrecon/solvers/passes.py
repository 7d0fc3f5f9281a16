"""The names under which release 0.1's manual imports two functions of `data_term`."""

from distrecon.solvers.data_term import gradient, lipschitz

__all__ = ["gradient", "lipschitz"]
