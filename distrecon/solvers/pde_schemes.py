"""Time steps for u_tt + a·u_t = −∇E(u), each as  move = momentum·move − gain·∇E.

Benyamin, Calder, Sundaramoorthi and Yezzi, "Accelerated Variational PDEs for Efficient Solution of
Regularized Inversion Problems", equations 29 to 31, 34 and 35. z is E's largest curvature.
"""

import math
from collections.abc import Callable
from typing import NamedTuple


class Scheme(NamedTuple):
    """A finite-difference scheme in time: its stability limit, and its update's coefficients."""

    limit: Callable[[float, float], float]
    """limit(z, a) is the longest stable step for the curvature z and damping a: the CFL
    condition."""
    factors: Callable[[float, float], tuple[float, float]]
    """factors(step, a) returns the momentum and the gain of the update, for the damping a."""
    looks_ahead: bool = False
    """Whether ∇E is taken at u + momentum·move, as in Nesterov's method, and not at u."""
    is_wave: bool = True
    """Whether it steps the wave equation. If not, it steps u_t = −∇E(u), which has no damping."""


def _central(dt: float, a: float) -> tuple[float, float]:
    return (2 - a * dt) / (2 + a * dt), 2 * dt**2 / (2 + a * dt)


SCHEMES = {
    "second-order": Scheme(lambda z, a: 2 / math.sqrt(z), _central),
    "first-order": Scheme(
        lambda z, a: math.sqrt(4 / z + (a / z) ** 2) + a / z,
        lambda dt, a: (1 / (1 + a * dt), dt**2 / (1 + a * dt)),
    ),
    "semi-implicit": Scheme(lambda z, a: 2 / math.sqrt(3 * z), _central, looks_ahead=True),
    "gradient-descent": Scheme(lambda z, a: 2 / z, lambda dt, a: (0.0, dt), is_wave=False),
}
