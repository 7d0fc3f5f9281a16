"""Scaled gradient projection, with a line search that never lets the objective rise.

Bonettini, Zanella and Zanni, "A scaled gradient projection method for constrained image
deblurring". It searches along

    z = prox_{t·weight·h}(x − t·∇g(x)) − x

with the step t of Barzilai and Borwein, "Two-Point Step Size Gradient Methods".
"""

import dataclasses
import math
from typing import ClassVar

from torch import Tensor

from distrecon.numerics import arrays
from distrecon.numerics.devices import read_numbers
from distrecon.priors.protocols import PriorUse
from distrecon.solvers.data_term import gradient, lipschitz
from distrecon.solvers.line_search import Point, line_search
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Stopping, Traits

_LONGEST = 1e6  # a step is at most this many safe ones
_SAFE_TRIES = 3  # an iterative proximal map comes nearer with each call
_SHORT_STEP_BELOW = 0.5  # the short step is taken if it is below this share of the long one


@dataclasses.dataclass(frozen=True)
class SgpState:
    """The estimate x, with ∇g, the data term g and the penalty weight·h at x."""

    x: Tensor
    slope: Tensor
    """∇g(x). Checkpoints store it under this name."""
    data: float
    penalty: float
    safe_step: float
    """The step that always descends: 1 over the Lipschitz constant of ∇g."""
    step: float
    """The Barzilai-Borwein step that the next iteration tries first."""
    iteration: int = 0

    @property
    def point(self) -> Point:
        return Point(self.x, self.data, self.penalty)


@dataclasses.dataclass(frozen=True)
class Sgp:
    """Scaled gradient projection, for convex priors. If a search fails, it takes the safe step."""

    traits: ClassVar = Traits(
        volumes=9,
        runs_on_shards=True,
        batch=True,
        needs_gradient=True,
        prior_use=PriorUse.VALUE,
        stopping=Stopping(300, tolerance=1e-4),
    )

    def parameters(self, problem: Problem, state: SgpState) -> dict[str, float]:
        return {"step": state.step}

    def start(self, problem: Problem) -> SgpState:
        x, step = problem.initial, 1 / lipschitz(problem, problem.all_blocks)
        _, data, penalty = Point.at(problem, x)
        return SgpState(x, gradient(problem, problem.all_blocks, x), data, penalty, step, step)

    def step(self, problem: Problem, state: SgpState) -> SgpState:
        for step in (state.step, *[state.safe_step] * _SAFE_TRIES):
            v = arrays.add(state.x, state.slope, alpha=-step)
            goal = problem.denoise(v, math.sqrt(step * problem.weight))
            if found := line_search(problem, state.point, state.slope, goal):
                return next_state(problem, state, found[0])
        return dataclasses.replace(state, iteration=state.iteration + 1)  # only rounding is left


def next_state(problem: Problem, state: SgpState, to: Point) -> SgpState:
    """Return the state at the point `to`, with the Barzilai-Borwein step of the move there."""
    grad = gradient(problem, problem.all_blocks, to.x)
    move, grad_change = arrays.add(to.x, state.x, alpha=-1), arrays.add(grad, state.slope, alpha=-1)
    step = _LONGEST * state.safe_step
    pairs = (move, move), (move, grad_change), (grad_change, grad_change)
    moved, curvature, changed = read_numbers([problem.reduce.device_dot(*each) for each in pairs])
    if curvature > 0:
        # Zhou, Gao and Dai, "Gradient Methods with Adaptive Step-Sizes".
        long, short = moved / curvature, curvature / changed
        step = min(short if short < _SHORT_STEP_BELOW * long else long, step)
    return SgpState(to.x, grad, to.data, to.penalty, state.safe_step, step, state.iteration + 1)
