"""Train a small unrolled network through the IDT operator, on beads that are drawn as it goes."""

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

import distrecon

SHAPE, CONTRAST = (32, 32), 0.01
leds = [(0.24 * np.sin(a), 0.24 * np.cos(a)) for a in np.arange(4) * np.pi / 2]
optics = {"wavelength_um": 0.5, "pixel_um": 0.5, "objective_na": 0.25, "medium_index": 1.33}
depths = {"start": 0, "stop": 0, "step": 2}
geometry = {"modality": "idt", "frame_shape": SHAPE, "illumination": leds, "z_um": depths}
A = distrecon.operator(geometry | optics, periodic=True)


def beads(count):
    """Return a batch of volumes, whose channel kappa is empty, and their noisy frames."""
    places = torch.stack(torch.meshgrid(*map(torch.arange, SHAPE), indexing="ij"))
    distances = (places - 32 * torch.rand(count, 5, 2, 1, 1)).norm(dim=2).amin(1)
    volumes = torch.zeros(count, *A.volume_shape)
    volumes[:, 0, 0] = CONTRAST * (3 - distances).clamp(0, 1)
    return volumes, A(volumes) + 0.1 * torch.randn(count, *A.frames_shape)


class Unrolled(nn.Module):
    """Three gradient steps, each followed by a small learned correction."""

    def __init__(self):
        super().__init__()
        self.steps = nn.Parameter(torch.full((3,), 0.5))
        self.correct = nn.Sequential(
            nn.Conv2d(2, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 2, 3, padding=1)
        )
        probe = A.adjoint(torch.randn(A.frames_shape))
        self.gain = (A(probe).norm() / probe.norm()) ** 2

    def forward(self, frames):
        x = torch.zeros(len(frames), *A.volume_shape)
        for step in self.steps:
            x = x - step / self.gain * A.adjoint(A(x) - frames)
            x = x + CONTRAST * self.correct(x[:, :, 0] / CONTRAST)[:, :, None]
        return x


torch.manual_seed(0)
network, (truth, frames) = Unrolled(), beads(4)
shown = {"truth": truth, "untrained": network(frames).detach()}
optimiser = torch.optim.Adam(network.parameters(), 0.01)
for _ in range(80):
    volumes, noisy = beads(2)
    optimiser.zero_grad()
    ((network(noisy) - volumes) / CONTRAST).square().mean().backward()
    optimiser.step()
shown["trained"] = network(frames).detach()

for axes, (name, x) in zip(plt.subplots(1, 3, figsize=(7, 2.6))[1], shown.items(), strict=True):
    print(f"{name}: the error is {(x - truth).norm() / truth.norm():.2f}.")
    axes.imshow(x[0, 0, 0], cmap="gray", vmin=-CONTRAST / 2, vmax=1.2 * CONTRAST)
    axes.set(title=name, xticks=[], yticks=[])
plt.savefig("unrolled_network.png", bbox_inches="tight")
