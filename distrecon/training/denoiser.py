"""Train a denoising network on clean pictures, to which it adds white noise."""

import dataclasses
from typing import Annotated

from pydantic import Field
from torch import Tensor

from distrecon.training.examples import Examples
from distrecon.training.recipes import TRAINEES, Recipe, Trainee
from distrecon.validation import Record, Whole, one_of


class DenoiserTraining(Record):
    """The keyword options of `train_denoiser`."""

    prior: Annotated[str, one_of(TRAINEES)] = "cnn"
    steps: Whole | None = Field(None, ge=1)
    """By default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> Recipe:
        """What the run does."""
        usual = TRAINEES[self.prior].recipe
        return dataclasses.replace(usual, steps=self.steps or usual.steps)

    def trainee(self) -> Trainee:
        return TRAINEES[self.prior]()

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        return examples.draw(self.recipe, self.seed, step)
