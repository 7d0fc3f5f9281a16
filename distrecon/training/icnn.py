"""Train an input-convex network to be low on clean pictures and high on degraded ones.

Lunz, Öktem and Schönlieb, "Adversarial Regularizers in Inverse Problems", as Mukherjee et al. use
it in "Learned convex regularizers for inverse problems". A penalty holds the gradient's size near 1
between the two, and negative weights are cut to zero after each step.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from pydantic import Field
from torch import Tensor, nn

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.images import Image
from distrecon.numerics.arrays import CPU
from distrecon.priors.convex.architecture import Architecture, Layers
from distrecon.priors.convex.network import ConvexNetwork
from distrecon.priors.convex.weights import ConvexWeights, Purpose
from distrecon.training.cosines import cosine_basis
from distrecon.training.degradations import DEGRADATIONS
from distrecon.training.examples import Examples, collect_examples, volume_examples
from distrecon.training.loop import Trained
from distrecon.training.recipes import ADAM_BETAS, TrainingModule
from distrecon.training.spectral_scans import turning_scan
from distrecon.validation import Whole

_SCORED_BATCHES = 32
_SLICES = 8  # of a patch of a volume
_BIAS = 0.01  # the size of a bias, for a parameter of 1
_TINY = 1e-6


@dataclasses.dataclass(frozen=True)
class AdversarialRecipe:
    """The hyperparameters of training an input-convex network."""

    steps: int = 500
    """The number of optimiser steps. Five times as many restore no better."""
    batch: int = 8
    side: int = 48
    learning_rate: float = 1e-3
    penalty: float = 5.0


class IcnnTraining(Layers):
    """The keyword options of `train_icnn`, for a network that sees one slice at a time."""

    filter_slices: ClassVar[int] = 1
    usual_recipe: ClassVar[AdversarialRecipe] = AdversarialRecipe()

    task: Purpose = "salt-and-pepper"
    steps: Whole | None = Field(None, ge=1)
    """The number of optimiser steps: by default as many as the shipped weights had."""
    seed: Whole = Field(0, ge=0, lt=2**63)

    @property
    def recipe(self) -> AdversarialRecipe:
        """The run's hyperparameters. A patch's side is rounded up to whole pooling cells."""
        usual = self.usual_recipe
        side = self.pool * -(-usual.side // self.pool)
        return dataclasses.replace(usual, steps=self.steps or usual.steps, side=side)

    @property
    def architecture(self) -> Architecture:
        """The sizes of the network that is trained."""
        layers = self.model_dump(include=set(Layers.model_fields))
        return Architecture.model_validate({**layers, "filter_slices": self.filter_slices})

    def examples(self, images: Iterable[Image] | None, notes: Notes) -> Examples:
        if "task" not in self.model_fields_set:
            notes.add(
                f"This trains flat filters for the task {self.task}. For the prior of a scan's "
                "reconstruction, give --task volume."
            )
        return collect_examples(images or (), self.recipe.side, notes)

    def build_module(self) -> TrainingModule:
        return IcnnModule(self.architecture, self.recipe)

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        """Return clean patches (n, z, y, x), and degraded copies of them."""
        generator, recipe = np.random.default_rng([self.seed, step]), self.recipe
        patches = examples.patches(generator, recipe.batch, recipe.side)
        clean = np.array([1 - patch if negated else patch for patch, negated in patches])
        degraded = DEGRADATIONS[self.task](clean, generator)
        return torch.from_numpy(clean)[:, None], torch.from_numpy(degraded)[:, None]

    def finish(self, trained: Trained, examples: Examples, path: Path) -> dict[str, float]:
        """Write the weights. Return the share of held-out patches on which degradation raises R."""
        weights = ConvexWeights(self.architecture, trained.state, trained.recipe)
        weights.write(path)
        if not examples.held_out:
            return {}
        network, unseen = weights.network(CPU), Examples(examples.held_out, [])
        pairs = (self.batch(unseen, step) for step in range(_SCORED_BATCHES))
        lower = [_value(network, clean) < _value(network, degraded) for clean, degraded in pairs]
        return {"holdout_preferred": float(torch.cat(lower).float().mean())}


class IcnnVolumeTraining(IcnnTraining):
    """The keyword options of `train_icnn` with the task "volume", whose filters are 3D."""

    filter_slices: ClassVar = 3
    usual_recipe: ClassVar = AdversarialRecipe(steps=4000, batch=4, side=32, learning_rate=8e-3)

    task: Purpose = "volume"
    kernel: Whole = Field(3, ge=3, le=15)

    def examples(self, images: Iterable[Image] | None, notes: Notes) -> Examples:
        return volume_examples(images, (_SLICES, self.recipe.side), self.seed, notes)

    def batch(self, examples: Examples, step: int) -> tuple[Tensor, Tensor]:
        generator, recipe = np.random.default_rng([self.seed, step]), self.recipe
        boxes = [examples.box(generator, (_SLICES, recipe.side), 1) for _ in range(recipe.batch)]
        clean = torch.from_numpy(np.array(boxes))
        return clean, torch.stack([turning_scan(box, generator).initial for box in clean])


def icnn_training(options: Mapping[str, Any], has_images: bool) -> IcnnTraining:
    """Return the training that the options of `train_icnn` ask for."""
    if options.get("task", None if has_images else "volume") == "volume":
        return IcnnVolumeTraining.checked(options, "Options")
    training = IcnnTraining.checked(options, "Options")
    if not has_images:
        raise InputError(
            f"The task {training.task} needs clean images. Give some, or choose the task volume, "
            "which can generate its own."
        )
    return training


class IcnnModule(TrainingModule):
    """The input-convex network in training. Its filters have zero mean, so R ignores an offset."""

    def __init__(self, architecture: Architecture, recipe: AdversarialRecipe) -> None:
        super().__init__()
        self._architecture, self._recipe = architecture, recipe
        first = {name: _initial_value(name, shape) for name, shape in architecture.shapes().items()}
        self.tensors = nn.ParameterDict(first)
        with torch.no_grad():
            noise = 0.1 * torch.randn(1, architecture.filter_slices, recipe.side, recipe.side)
            self._gain = 1 / float(_rms(_subgradient(self._network(1.0), noise)))

    def loss(self, step: int, clean: Tensor, degraded: Tensor) -> Tensor:
        network, pixels = self._network(self._gain), clean[0].numel()
        lower, higher = _value(network, torch.cat([clean, degraded])).chunk(2)
        gap = (higher - lower) / (pixels * _rms(degraded - clean))
        shares = torch.rand(len(clean), 1, 1, 1, generator=torch.Generator().manual_seed(step))
        sizes = _rms(_subgradient(network, clean.lerp(degraded, shares.to(clean.device))))
        return (self._recipe.penalty * (sizes - 1).square() - gap).mean()

    def optimisers(self) -> list[torch.optim.Optimizer]:
        adam = torch.optim.Adam(self.parameters(), self._recipe.learning_rate, ADAM_BETAS)
        adam.register_step_post_hook(lambda *_: self._keep_convex())
        return [adam]

    def export(self) -> dict[str, Tensor]:
        return self._state(self._gain)

    def _network(self, gain: float) -> ConvexNetwork:
        return ConvexNetwork(self._architecture, self._state(gain))

    def _state(self, gain: float) -> dict[str, Tensor]:
        """Scale the parameters, which are all of a size that one learning rate suits."""
        state = {}
        for name, value in self.tensors.items():
            if name.startswith("filters"):
                state[name] = value - value.mean((1, 2, 3), keepdim=True)
            elif name.startswith("weights"):
                state[name] = value / value[0].numel()
            else:
                state[name] = _BIAS * value
        return {**state, "weights_out": gain * state["weights_out"]}

    @torch.no_grad()
    def _keep_convex(self) -> None:
        for name, value in self.tensors.items():
            if name.startswith("weights"):
                value.clamp_(min=0)


def _initial_value(name: str, shape: Sequence[int]) -> Tensor:
    if name.startswith("weights"):
        return torch.rand(*shape)
    if name.startswith("bias"):
        return torch.zeros(*shape)
    cosines, orders = cosine_basis(shape[1:])
    finest_first, numbers = orders.argsort(descending=True, stable=True), torch.arange(shape[0])
    signs = (-1) ** (numbers // len(cosines))  # each further round of the basis is negated
    return cosines[finest_first[numbers % len(cosines)]] * signs[:, None, None, None]


def _value(network: ConvexNetwork, patches: Tensor) -> Tensor:
    return network.value(network.pictures(patches)).view(len(patches), -1).sum(1)


def _subgradient(network: ConvexNetwork, patches: Tensor) -> Tensor:
    pictures = network.subgradient(network.pictures(patches))
    return network.pictures_adjoint(pictures, patches.shape[1])


def _rms(pictures: Tensor) -> Tensor:
    """Return each picture's root mean square."""
    return pictures.square().mean((1, 2, 3)).add(_TINY**2).sqrt()
