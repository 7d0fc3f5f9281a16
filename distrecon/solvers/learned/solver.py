"""Scaled gradient projection with a network's steps, for the wavelet prior.

Lee and Chun, "Accelerating Optimization Algorithms With Dynamic Parameter Selections Using
Convolutional Neural Networks For Inverse Problems In Image Processing", Algorithms 3 and 4. With T
for the proximal gradient step, D for the network's steps and 1/L for the safe one:

    z₁ = T_{1/L}(T_D(x)) − x,   z₂ = T_{1/L}(x) − x,   z = trust·z₁ + (1 − trust)·z₂

The trust falls whenever the line search along z backtracks. Once z₁ hardly counts, or the network
is far beyond its training, `Sgp` goes on alone. So the end is the same, whatever the network does.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

from torch import Tensor

from distrecon.numerics import arrays, devices
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import PriorUse
from distrecon.priors.wavelet.transform import analyse, synthesise
from distrecon.solvers.data_term import curvature, gradient
from distrecon.solvers.learned.network import (
    HORIZON,
    Scaling,
    StepInputs,
    StepNetwork,
    band_gains,
    shrink,
)
from distrecon.solvers.learned.weights import read_network
from distrecon.solvers.line_search import line_search
from distrecon.solvers.problem import Problem
from distrecon.solvers.sgp import Sgp, SgpState, next_state

_TRUST_DECAY = 0.9  # the trust's factor for each backtrack
_BACKTRACKS_PER_FAILURE = 8  # a failed search counts as this many
_ALPHA = 1.0
_LEAST_DESCENT = 0.01  # of what the safe step promises
_MOST_ITERATIONS = 10 * HORIZON
_BATCH_PIXELS = 2**20


@dataclasses.dataclass(frozen=True)
class LearnedState(SgpState):
    """The state of `Sgp`, and how far the network's steps are still trusted."""

    gains: Sequence[float] = ()
    """The mean curvature of g in each band of the wavelet transform."""
    trust: float = 1.0
    """The share of the network's direction in the search direction. Zero once it is given up."""
    learned_iterations: int = 0


@dataclasses.dataclass(frozen=True)
class LearnedSgp:
    """Scaled gradient projection with a network's steps. Its objective never rises."""

    traits: ClassVar = Sgp.traits._replace(prior_use=PriorUse.WAVELET, volumes=15)

    scaling: Scaling | None = None
    weights: Path | None = None
    """The network's file. By default it is the shipped one for this scaling."""

    @functools.cached_property
    def network(self) -> StepNetwork:
        return read_network(self.scaling, self.weights)

    @property
    def digest(self) -> str:
        """A digest of the network's weights. It does not depend on their file's name."""
        return fingerprint(self.network.state_dict())

    def parameters(self, problem: Problem, state: LearnedState) -> dict[str, object]:
        return {"scaling": self.network.scaling, "learned_iterations": state.learned_iterations}

    def start(self, problem: Problem) -> LearnedState:
        plain = Sgp().start(problem)
        probe = problem.reduce.to_slices(problem.reduce.random_normal(plain.x).sign_())
        direction = _to_volume(problem, probe)
        response = _to_wavelets(problem, curvature(problem, problem.all_blocks, plain.x, direction))
        gains = band_gains(probe, response.mul_(plain.safe_step), problem.reduce)
        trust = 1.0 if problem.weight else 0.0
        return LearnedState(**vars(plain), gains=gains.tolist(), trust=trust)

    def step(self, problem: Problem, state: LearnedState) -> LearnedState:
        trust, found = state.trust * (state.iteration < _MOST_ITERATIONS), None
        if trust and (direction := self._search_goal(problem, state)):
            found = line_search(problem, state.point, state.slope, *direction)
            trust *= _TRUST_DECAY ** (found[1] if found else _BACKTRACKS_PER_FAILURE)
        else:
            trust = 0.0
        plain = next_state(problem, state, found[0]) if found else Sgp().step(problem, state)
        count = state.learned_iterations + bool(found)
        own = {"gains": state.gains, "trust": trust, "learned_iterations": count}
        return LearnedState(**{**vars(plain), **own})

    def _search_goal(self, problem: Problem, state: LearnedState) -> tuple[Tensor, float] | None:
        """Return x + z and the least descent to accept, or None once z₁ no longer counts."""
        unit, trust = problem.weight * state.safe_step, state.trust
        now = _to_wavelets(problem, state.x).div_(unit)
        grad = _to_wavelets(problem, state.slope).div_(problem.weight)
        safe = shrink(now - grad, 1).sub_(now)
        proposal = _to_volume(problem, self._network_step(now, grad, safe, state).mul_(unit))
        proposal.sub_(gradient(problem, problem.all_blocks, proposal), alpha=state.safe_step)
        learned = shrink(_to_wavelets(problem, proposal).div_(unit), 1).sub_(now)
        length, safe_length = problem.reduce.norms([learned, safe])
        if not math.inf > trust * length > _ALPHA * (1 - trust) * safe_length:
            return None
        goal = _to_volume(problem, safe.lerp_(learned, trust).add_(now).mul_(unit))
        safe_descent = (unit * safe_length) ** 2 / state.safe_step
        return problem.prior.constrain(goal), _LEAST_DESCENT * safe_descent

    def _network_step(self, now: Tensor, grad: Tensor, safe: Tensor, state: LearnedState) -> Tensor:
        """Return the wavelet coefficients of T_D(x), in the network's units."""
        result, gains = (
            arrays.empty(now.shape, now.device),
            devices.constant(state.gains, now.device, "f"),
        )
        if not now.numel():  # a worker that has no slice
            return result
        count = max(1, _BATCH_PIXELS // now[0, 0].numel())
        batches = (each.flatten(0, 1).split(count) for each in (now, grad, safe, result))
        for c, g, z, out in zip(*batches, strict=True):
            steps = self.network.to(c.device)(StepInputs(c, g, z, gains, state.iteration))
            out.copy_(shrink(c.addcmul(steps, g, value=-1), steps))
        return result


def _to_wavelets(problem: Problem, volume: Tensor) -> Tensor:
    return analyse(problem.reduce.to_slices(volume))


def _to_volume(problem: Problem, coefficients: Tensor) -> Tensor:
    return problem.reduce.from_slices(synthesise(coefficients))
