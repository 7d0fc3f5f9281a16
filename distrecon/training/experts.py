"""Train a field of experts for the error of the reconstructions that it gives."""

import dataclasses
import math
import statistics
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from pydantic import Field
from torch import Tensor, nn
from torch.nn import functional

from distrecon.feedback import Notes
from distrecon.io.images import Image
from distrecon.priors.experts import energy
from distrecon.priors.experts.weights import Architecture, ExpertWeights
from distrecon.training.bilevel import solve
from distrecon.training.cosines import cosine_basis
from distrecon.training.examples import Examples, volume_examples
from distrecon.training.generated import log_uniform
from distrecon.training.loop import Trained
from distrecon.training.recipes import TrainingModule
from distrecon.training.spectral_scans import SpectralScan, stack_scan, turning_scan
from distrecon.training.whitened import WhitenedAdam
from distrecon.validation import Record, Whole, one_of

_ARCHITECTURE = Architecture()
_THIN_SHARE = 0.06  # of the batches, which have one or two slices
_SCORED_BATCHES = 32
_LOG_SCALE = 3.0  # of the logarithms over their parameters, so that one learning rate suits all


class _Task(NamedTuple):
    scan: Callable[[Tensor, float, Generator], SpectralScan]
    """scan(truth, the thickness of its slices, generator)."""
    thickness: tuple[float, float]
    """The range of a slice's thickness, in pixels."""
    iterations: int
    """About as many as a run takes."""


_TASKS: dict[str, _Task] = {
    "ct": _Task(lambda x, _, generator: turning_scan(x, generator), (1, 1), 14),
    "idt": _Task(stack_scan, (2.5, 9), 28),
}


@dataclasses.dataclass(frozen=True)
class BilevelRecipe:
    """The hyperparameters of training a field of experts."""

    steps: int = 14_000
    batch: int = 2
    side: int = 32
    slices: int = 12
    learning_rate: float = 0.014


class ExpertTraining(Record):
    """The keyword options of `train_foe`."""

    task: Annotated[str, one_of(_TASKS)] = "ct"
    steps: Whole | None = Field(None, ge=1)
    """The number of optimiser steps: by default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> BilevelRecipe:
        """The run's hyperparameters."""
        return BilevelRecipe(steps=self.steps or BilevelRecipe.steps)

    def examples(self, images: Iterable[Image] | None, notes: Notes) -> Examples:
        return volume_examples(images, (self.recipe.slices, self.recipe.side), self.seed, notes)

    def build_module(self) -> TrainingModule:
        return ExpertModule(self)

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        """Return clean patches (n, z, y, x), and the thickness of their slices in pixels."""
        generator, recipe = np.random.default_rng([self.seed, step]), self.recipe
        thickness = log_uniform(generator, *_TASKS[self.task].thickness)
        slices = generator.integers(1, 3) if generator.random() < _THIN_SHARE else recipe.slices
        shape = int(slices), recipe.side
        patches = [examples.box(generator, shape, round(thickness)) for _ in range(recipe.batch)]
        return torch.from_numpy(np.array(patches)), torch.tensor(thickness)

    def error(
        self, state: Mapping[str, Tensor], step: int, patches: Tensor, thickness: Tensor
    ) -> Tensor:
        """Return the mean logarithm of the squared error in random scans of these patches."""
        task, generator = _TASKS[self.task], np.random.default_rng([self.seed, step, 1])
        levels, errors = energy.fitted_levels(state, (float(thickness), 1, 1)), []
        for patch in patches:
            scan = task.scan(patch, float(thickness), generator)
            with torch.no_grad():
                solved = solve(levels, _ARCHITECTURE.stiffness, scan, task.iterations)
            slope = energy.slope(levels, solved.x, solved.adjoint)
            errors.append(solved.error + slope.detach() - slope)
        return torch.stack(errors).mean()

    def finish(self, trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        """Write the weights. Return the mean PSNR in random scans of the held-out volumes."""
        ExpertWeights(_ARCHITECTURE, trained.state, trained.recipe).write(path)
        if not examples.held_out:
            return {}
        unseen, steps = Examples(examples.held_out, []), range(_SCORED_BATCHES)
        errors = (float(self.error(trained.state, n, *self.batch(unseen, n))) for n in steps)
        return {"holdout_scan_psnr_db": -10 / math.log(10) * statistics.fmean(errors)}


class ExpertModule(TrainingModule):
    """The field of experts in training. All that is positive is held as its logarithm."""

    runs_on_gpus = False

    def __init__(self, training: ExpertTraining) -> None:
        super().__init__()
        levels, experts, filters = _ARCHITECTURE.shapes()["pooling"]
        cosines, orders = cosine_basis((3, 3, 3))
        self._training, self._cosines = training, cosines.flatten(1)
        # It starts with the cosines and some oblique slopes. Each expert takes one order of them.
        first = torch.cat(
            [torch.eye(len(orders)), torch.randn(filters, len(orders)) * (orders == 1)]
        )
        first_orders = torch.cat([orders, torch.ones(filters)])[:filters]
        self.coefficients = nn.Parameter(
            first[:filters] + 0.05 * torch.randn(levels, filters, len(orders))
        )
        away = (first_orders.clamp(max=4) - (torch.arange(experts)[:, None] % 4 + 1)).abs()
        self.pooling = nn.Parameter(0.4 * torch.randn(levels, experts, filters) - 0.8 * away)
        self.thresholds = nn.Parameter(torch.linspace(0.4, 1.1, experts).repeat(levels, 1))
        forces = -1.1 - 0.5 * torch.arange(float(levels))[:, None].expand(levels, experts)
        self.convex, self.concave = nn.Parameter(forces.clone()), nn.Parameter(forces.clone())

    def loss(self, step: int, patches: Tensor, thickness: Tensor) -> Tensor:
        return self._training.error(self.export(), step, patches, thickness)

    def optimisers(self) -> list[torch.optim.Optimizer]:
        rate = self._training.recipe.learning_rate
        return [WhitenedAdam(self.parameters(), rate)]

    def export(self) -> dict[str, Tensor]:
        thresholds = (_LOG_SCALE * self.thresholds).exp()
        return {
            "filters": functional.normalize(self.coefficients, dim=-1) @ self._cosines,
            "pooling": (_LOG_SCALE * self.pooling).softmax(-1) / thresholds[..., None] ** 2,
            "convex": (_LOG_SCALE * self.convex).exp() * thresholds,
            "concave": (_LOG_SCALE * self.concave).exp() * thresholds,
        }
