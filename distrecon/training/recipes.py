"""Each denoising network as it is trained, with the recipe of the shipped weights."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from distrecon.priors.networks.dncnn import DnCnn
from distrecon.priors.networks.unet import UNet
from distrecon.training.muon import KernelMuon
from distrecon.training.orthogonal import OrthogonalDnCnn
from distrecon.training.stability import StabilityPenalty

ADAM_BETAS = (0.9, 0.99)


@dataclass(frozen=True)
class Recipe:
    """The hyperparameters of training a denoiser."""

    steps: int
    batch: int
    side: int
    """The side of a patch, in pixels."""
    noise: tuple[float, float]
    """The range of the noise's deviation, in 255ths of a picture's range. Draws are log-uniform."""
    learning_rate: float
    stability: float = 0.0
    """The weight of the penalty in `training.stability`."""


class TrainingModule(nn.Module, ABC):
    """A network with its loss and its optimisers."""

    recipe: ClassVar[Recipe]
    runs_on_gpus: ClassVar[bool] = True

    @abstractmethod
    def loss(self, step: int, first: Tensor, second: Tensor, /) -> Tensor:
        """Return the loss on a `Training`'s batch. A denoiser's is patches and their noise."""

    @abstractmethod
    def optimisers(self) -> list[torch.optim.Optimizer]:
        """Return new optimisers, at their peak learning rates."""

    @abstractmethod
    def export(self) -> dict[str, Tensor]:
        """Return the state of the network that priors use."""


class UNetModule(TrainingModule):
    """The U-Net of the prior `cnn` in training, with its stability penalty."""

    recipe = Recipe(16000, batch=6, side=72, noise=(6, 60), learning_rate=0.008, stability=0.02)

    def __init__(self) -> None:
        super().__init__()
        self.network, self.chains = UNet(padded=True), StabilityPenalty()
        self.network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        for name, parameter in self.network.named_parameters():
            if "second" in name or "head" in name:  # each block starts near the identity
                parameter.data *= 0.1

    def loss(self, step: int, noisy: Tensor, noise: Tensor) -> Tensor:
        excess = self.chains.excess_gain(step, self.network(self.chains.probes(step, noisy[0])))
        return functional.mse_loss(self.network(noisy), noise) + self.recipe.stability * excess

    def optimisers(self) -> list[torch.optim.Optimizer]:
        hidden: list[Tensor] = []
        others: list[Tensor] = []
        for name, parameter in self.network.named_parameters():
            outer = name.startswith(("stem", "head")) or parameter.ndim == 1
            (others if outer else hidden).append(parameter)
        rate = self.recipe.learning_rate
        return [
            KernelMuon(hidden, rate, weight_decay=0.03),
            torch.optim.Adam(others, rate / 6, ADAM_BETAS),
        ]

    def export(self) -> dict[str, Tensor]:
        return self.network.state_dict()


class DnCnnModule(TrainingModule):
    """The DnCNN of the prior `dncnn` in training, constrained to be non-expansive."""

    recipe = Recipe(32000, batch=4, side=40 + 2 * DnCnn.halo, noise=(20, 50), learning_rate=0.008)

    def __init__(self) -> None:
        super().__init__()
        self.network = OrthogonalDnCnn()

    def loss(self, step: int, noisy: Tensor, noise: Tensor) -> Tensor:
        core = slice(DnCnn.halo, -DnCnn.halo)
        return functional.mse_loss(self.network(noisy), noise[..., core, core])

    def optimisers(self) -> list[torch.optim.Optimizer]:
        return [torch.optim.Adam(self.parameters(), self.recipe.learning_rate, ADAM_BETAS)]

    def export(self) -> dict[str, Tensor]:
        return self.network.export()


DENOISER_MODULES: dict[str, type[TrainingModule]] = {"cnn": UNetModule, "dncnn": DnCnnModule}
