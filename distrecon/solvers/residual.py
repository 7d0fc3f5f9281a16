"""How far a run ended from the fixed point of batch ADMM.

Sun et al., "Scalable Plug-and-Play ADMM with Convergence Guarantees", equation 10:
S(v) = D(v) − prox_{γg}(2·D(v) − v), where v is what the denoiser was last given.
"""

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.solvers.data_term import approach_prox
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Split

_SETTLED = 0.005  # a step's size, over that of S
_MOST_STEPS = 100


def fixed_point_residual(problem: Problem, x: Tensor, split: Split) -> float:
    """Return ‖S(v)‖²/‖v‖², for x = D(v) and v = x − s. It takes several passes over all blocks."""
    reflected, z = arrays.add(x, split.s), x
    for _ in range(_MOST_STEPS):
        z, before = approach_prox(problem, reflected, split.gamma, z), z
        distance = problem.reduce.distance(x, z)
        if problem.reduce.distance(z, before) <= _SETTLED * distance:
            break
    return (distance / problem.reduce.distance(x, split.s)) ** 2 if distance else 0.0
