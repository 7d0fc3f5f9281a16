"""Train a network's steps to lead toward converged solutions.

This is Algorithm 2 of the paper in `solvers.learned`: the loss sums over the first k iterations,
and k grows as the training goes on. Each term is the logarithm of the distance, so that late
iterations count too, and of the objective's excess, so that the line search lets the step pass.
"""

import dataclasses
import math
from typing import get_args

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from distrecon.solvers.learned.network import HORIZON, Scaling, Situation, StepNetwork, shrink
from distrecon.training.examples import Examples
from distrecon.training.forward_models import Kind
from distrecon.training.recipes import Trainee
from distrecon.training.training_problems import Lesson, lesson_of
from distrecon.validation import Record, Whole

_GROWING = 0.5  # the share of the steps over which k grows
_FLOOR = 1e-4  # of the first gap; the solutions are no better
_BETAS = (0.9, 0.99)
_FOR_EXCESS, _FOR_RISE = 0.05, 0.3


@dataclasses.dataclass(frozen=True)
class StepRecipe:
    """What a run does, besides its pictures and its seed."""

    steps: int = 2000
    lessons: int = 192
    """Each is one batch, whose solution is found once."""
    batch: int = 3
    side: int = 64
    learning_rate: float = 3e-3


class StepTraining(Record):
    """The keyword options of `train_stepsize`."""

    scaling: Scaling = "diagonal"
    task: Kind | None = None
    """By default all four."""
    steps: Whole | None = Field(None, ge=1)
    """By default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> StepRecipe:
        """What the run does."""
        return StepRecipe(self.steps) if self.steps else StepRecipe()

    def trainee(self) -> "Stepper":
        return Stepper(self)

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        """Return a lesson's clean patches (n, y, x), and its number."""
        recipe, number = self.recipe, step % self.recipe.lessons
        generator = np.random.default_rng([self.seed, number])
        patches = [patch for patch, _ in examples.patches(generator, recipe.batch, recipe.side)]
        return torch.from_numpy(np.array(patches)), torch.tensor(number)


class Stepper(Trainee):
    """The network, and the lessons that it has met. It stays on the CPU, with their operators."""

    runs_on_gpus = False

    def __init__(self, training: StepTraining) -> None:
        super().__init__()
        self._training, self._lessons = training, dict[int, Lesson]()
        self.network = StepNetwork(training.scaling)
        with torch.no_grad():
            self.network.head.weight.mul_(0.1)

    def loss(self, step: int, clean: Tensor, number: Tensor) -> Tensor:
        lesson = self._lesson(clean, int(number))
        count = min(
            math.ceil(HORIZON * (step + 1) / (_GROWING * self._training.recipe.steps)), HORIZON
        )
        c, slope = lesson.start, lesson.slope(lesson.start)
        first, terms = lesson.gaps(c, slope) + 1, []
        before = first
        for iteration in range(count):
            c, slope = c.detach(), slope.detach()  # gradients through earlier steps train worse
            steps = self.network(
                Situation(c, slope, shrink(c - slope, 1) - c, lesson.gains, iteration)
            )
            wild = shrink(c - steps * slope, steps)
            leap = shrink(wild - lesson.slope(wild), 1)
            leap_slope = lesson.slope(leap)
            gaps = lesson.gaps(leap, leap_slope)
            rise = ((gaps[1] + 1e-6) / (before[1] + 1e-6)).log().relu()
            distance, excess = (gaps / first + _FLOOR).log()
            terms.append((distance + _FOR_EXCESS * excess + _FOR_RISE * rise).mean())
            # Where the objective has risen, go on from a safe step, as the solver would.
            if (rose := rise > 0).any():
                leap = leap.where(~rose[:, None, None], shrink(c - slope, 1))
                leap_slope = lesson.slope(leap)
            c, slope, before = leap, leap_slope, gaps.detach().minimum(before)
        return torch.stack(terms).mean()

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return [torch.optim.Adam(self.parameters(), self._training.recipe.learning_rate, _BETAS)]

    def export(self) -> dict[str, Tensor]:
        return self.network.state_dict()

    def _lesson(self, clean: Tensor, number: int) -> Lesson:
        if number not in self._lessons:
            kinds = [task] if (task := self._training.task) else get_args(Kind)
            generator = np.random.default_rng([self._training.seed, number, 1])
            self._lessons[number] = lesson_of(kinds[number % len(kinds)], clean, generator)
        return self._lessons[number]
