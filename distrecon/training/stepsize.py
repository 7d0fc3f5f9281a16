"""Train a network's steps to lead toward converged solutions.

This is Algorithm 2 of the paper in `solvers.learned`: the loss sums over the first k iterations,
and k grows as the training goes on. Each term is the logarithm of the distance, so that late
iterations count too, and of the objective's excess, so that the line search lets the step pass.
"""

import dataclasses
import math
from collections.abc import Iterable
from pathlib import Path
from typing import get_args

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from distrecon.feedback import Notes
from distrecon.io.images import Image
from distrecon.priors.networks.tensor_files import write_tensors
from distrecon.solvers.learned.network import HORIZON, Scaling, StepInputs, StepNetwork, shrink
from distrecon.solvers.learned.weights import NAME
from distrecon.training.examples import Examples, collect_examples
from distrecon.training.forward_models import ProblemKind
from distrecon.training.loop import Trained
from distrecon.training.recipes import ADAM_BETAS, TrainingModule
from distrecon.training.training_problems import TrainingProblem, draw_problem
from distrecon.validation import Record, Whole

_GROWING = 0.5  # the share of the steps over which k grows
_FLOOR = 1e-4  # of the first gap; the solutions are no better
_EXCESS_WEIGHT, _RISE_WEIGHT = 0.05, 0.3


@dataclasses.dataclass(frozen=True)
class StepRecipe:
    """The hyperparameters of training a step network."""

    steps: int = 2000
    lessons: int = 192
    """The number of training problems. Each is one batch, whose solution is computed once."""
    batch: int = 3
    side: int = 64
    learning_rate: float = 3e-3


class StepTraining(Record):
    """The keyword options of `train_stepsize`."""

    scaling: Scaling = "diagonal"
    task: ProblemKind | None = None
    """The kind of problem to train on: by default all four."""
    steps: Whole | None = Field(None, ge=1)
    """The number of optimiser steps: by default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> StepRecipe:
        """The run's hyperparameters."""
        return StepRecipe(self.steps) if self.steps else StepRecipe()

    def examples(self, images: Iterable[Image] | None, notes: Notes) -> Examples:
        return collect_examples(images or (), self.recipe.side, notes)

    def build_module(self) -> "StepModule":
        return StepModule(self)

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        """Return the clean patches (n, y, x) of this step's problem, and that problem's number."""
        recipe, number = self.recipe, step % self.recipe.lessons
        generator = np.random.default_rng([self.seed, number])
        patches = [patch for patch, _ in examples.patches(generator, recipe.batch, recipe.side)]
        return torch.from_numpy(np.array(patches)), torch.tensor(number)

    def finish(self, trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        """Write the weights file that `read_network` reads. This network has no scores."""
        header = {"network": NAME, "scaling": self.scaling, "recipe": trained.recipe}
        write_tensors(path, "weights", trained.state, header)
        return {}


class StepModule(TrainingModule):
    """The step network in training, with a cache of its problems, which keep it on the CPU."""

    runs_on_gpus = False

    def __init__(self, training: StepTraining) -> None:
        super().__init__()
        self._training, self._problems = training, dict[int, TrainingProblem]()
        self.network = StepNetwork(training.scaling)
        with torch.no_grad():
            self.network.head.weight.mul_(0.1)

    def loss(self, step: int, clean: Tensor, number: Tensor) -> Tensor:
        problem = self._problem(clean, int(number))
        growing_steps = _GROWING * self._training.recipe.steps
        count = min(math.ceil(HORIZON * (step + 1) / growing_steps), HORIZON)
        c, grad = problem.start, problem.gradient(problem.start)
        first, terms = problem.gaps(c, grad) + 1, []
        before = first
        for iteration in range(count):
            c, grad = c.detach(), grad.detach()  # gradients through earlier steps train worse
            safe = shrink(c - grad, 1)
            steps = self.network(StepInputs(c, grad, safe - c, problem.gains, iteration))
            proposal = shrink(c - steps * grad, steps)
            trial = shrink(proposal - problem.gradient(proposal), 1)
            trial_grad = problem.gradient(trial)
            gaps = problem.gaps(trial, trial_grad)
            rise = ((gaps[1] + 1e-6) / (before[1] + 1e-6)).log().relu()
            distance, excess = (gaps / first + _FLOOR).log()
            terms.append((distance + _EXCESS_WEIGHT * excess + _RISE_WEIGHT * rise).mean())
            # Where the objective has risen, go on from a safe step, as the solver would.
            if (rose := rise > 0).any():
                trial = trial.where(~rose[:, None, None], safe)
                trial_grad = problem.gradient(trial)
            c, grad, before = trial, trial_grad, gaps.detach().minimum(before)
        return torch.stack(terms).mean()

    def optimisers(self) -> list[torch.optim.Optimizer]:
        rate = self._training.recipe.learning_rate
        return [torch.optim.Adam(self.parameters(), rate, ADAM_BETAS)]

    def export(self) -> dict[str, Tensor]:
        return self.network.state_dict()

    def _problem(self, clean: Tensor, number: int) -> TrainingProblem:
        if number not in self._problems:
            kinds = [task] if (task := self._training.task) else get_args(ProblemKind)
            generator = np.random.default_rng([self._training.seed, number, 1])
            self._problems[number] = draw_problem(kinds[number % len(kinds)], clean, generator)
        return self._problems[number]
