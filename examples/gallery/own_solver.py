"""Write a solver, and watch it beside the default one."""

import math
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from torch import Tensor

import distrecon
from distrecon.solvers import Solver, gradient, lipschitz


class State(NamedTuple):
    """All that the solver carries from one step to the next. A checkpoint saves it."""

    x: Tensor
    before: Tensor
    step: float
    iteration: int


class Momentum(Solver):
    """Gradient steps with momentum, each followed by the prior's denoiser."""

    def start(self, problem):
        step = 1 / lipschitz(problem, problem.all_blocks)
        return State(problem.initial, problem.initial, step, 0)

    def step(self, problem, state):
        y = state.x + 0.9 * (state.x - state.before)
        moved = y - state.step * gradient(problem, problem.all_blocks, y)
        x = problem.denoise(moved, math.sqrt(state.step * problem.weight))
        return State(x, state.x, state.step, state.iteration + 1)


made = distrecon.simulate_ct("scan", size=96, slices=1, frames=30, overwrite=True)
truth = distrecon.read_volume(made["truth"]).values
for name, solver in (("our own", Momentum()), ("the default", "ipa-vr")):
    errors = []

    def watch(iteration, volume, errors=errors):
        """Note each iterate's error."""
        errors.append(np.linalg.norm(volume.values - truth) / np.linalg.norm(truth))
        return iteration == 60  # True stops the run

    distrecon.reconstruct(made["scan"], solver=solver, prior="tv", tolerance=0, callback=watch)
    print(f"The error with {name} is {errors[-1]:.3f}.")
    plt.plot(range(1, 61), errors, label=name)
plt.legend()
plt.gca().set(xlabel="iteration", ylabel="error")
plt.gcf().set_size_inches(6, 3)
plt.savefig("own_solver.png", bbox_inches="tight")
