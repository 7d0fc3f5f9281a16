"""Solvers, by the names that users give them."""

from distrecon.solvers.ipa import Ipa

SOLVERS = {"ipa": Ipa}
