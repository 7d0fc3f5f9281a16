"""Train a denoising network on clean pictures, to which it adds white noise."""

import dataclasses
import math
import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated

import numpy as np
import torch
from pydantic import Field
from torch import Tensor

from distrecon.feedback import Notes
from distrecon.io.images import Image
from distrecon.priors.networks.prior import NetworkPrior
from distrecon.priors.networks.weights import Weights
from distrecon.priors.patches import PatchedDenoiser
from distrecon.training.examples import Examples, collect_examples
from distrecon.training.loop import Trained
from distrecon.training.recipes import DENOISER_MODULES, Recipe, TrainingModule
from distrecon.validation import Record, Whole, one_of

_SCORE_SIGMA = 25 / 255
_MOST_SCORED_PICTURES = 32


class DenoiserTraining(Record):
    """The keyword options of `train_denoiser`."""

    prior: Annotated[str, one_of(DENOISER_MODULES)] = "cnn"
    steps: Whole | None = Field(None, ge=1)
    """The number of optimiser steps: by default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> Recipe:
        """The run's hyperparameters."""
        usual = DENOISER_MODULES[self.prior].recipe
        return dataclasses.replace(usual, steps=self.steps or usual.steps)

    def examples(self, images: Iterable[Image] | None, notes: Notes) -> Examples:
        return collect_examples(images or (), self.recipe.side, notes)

    def build_module(self) -> TrainingModule:
        return DENOISER_MODULES[self.prior]()

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        """Return noisy patches (n, 1, y, x) and their noise, which has unit deviation."""
        recipe, generator, patches = self.recipe, np.random.default_rng([self.seed, step]), []
        for patch, negated in examples.patches(generator, recipe.batch, recipe.side):
            sigma = np.exp(generator.uniform(*np.log(recipe.noise))) / 255
            patches.append(patch * ((-1) ** negated / sigma))
        clean = torch.from_numpy(np.array(patches, np.float32)[:, None])
        noise = torch.from_numpy(generator.standard_normal(clean.shape, np.float32))
        return clean + noise, noise

    def finish(self, trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        """Write the weights. Return the mean PSNR of held-out pictures, after noise of 25/255."""
        weights = Weights(self.prior, trained.state, trained.recipe)
        weights.write(path)
        prior, generator, ratios = NetworkPrior(weights), torch.Generator().manual_seed(0), []
        for picture in examples.held_out[:_MOST_SCORED_PICTURES]:
            clean = torch.from_numpy(picture)[None, None]
            noisy = clean + _SCORE_SIGMA * torch.randn(clean.shape, generator=generator)
            error = PatchedDenoiser(prior)(noisy, _SCORE_SIGMA) - clean
            ratios.append(-10 * math.log10(error.square().mean()))
        return {"holdout_psnr_db": statistics.fmean(ratios)} if ratios else {}
