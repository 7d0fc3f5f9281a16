"""Keep a denoiser stable on the inputs that it meets inside a solver.

A solver feeds the denoiser its own output again and again. The iteration is safe if 2·D − I does
not expand there: Pesquet, Repetti, Terris and Wiaux, "Learning Maximally Monotone Operators for
Image Recovery". Their penalty takes many power iterations a step. Here a few patches run such an
iteration alongside the training, and each advances its own power iteration by one.
"""

import torch
from torch import Tensor, nn

SIDE = 48

_CHAINS = 8
_LIFETIME = 64  # iterations of a chain
_MOST_DATA_WEIGHT = 0.5
_PERTURBATION = 0.05  # of the noise's deviation


class StabilityPenalty(nn.Module):
    """A penalty on the gain of 2·D − I, measured along a few chains of denoiser iterations.

    Each chain is a patch under x ← D(x) + data_weight·(noisy − D(x)), with the direction in which a
    perturbation grows fastest.
    """

    noisy: Tensor
    x: Tensor
    direction: Tensor

    def __init__(self) -> None:
        super().__init__()
        for name in ("noisy", "x", "direction"):
            self.register_buffer(name, torch.zeros(_CHAINS, 1, SIDE, SIDE))

    def probes(self, step: int, noisy: Tensor) -> Tensor:
        """Return two nearby inputs of this step's chain. A chain that starts anew takes `noisy`."""
        age, chain = divmod(step, _CHAINS)
        if age == 0 or (age + chain * _LIFETIME // _CHAINS) % _LIFETIME == 0:
            self.noisy[chain] = self.x[chain] = noisy[:, :SIDE, :SIDE]
            seeded = torch.Generator().manual_seed(step)
            self.direction[chain] = torch.randn(SIDE, SIDE, generator=seeded)
        return torch.stack([self.x[chain], self.x[chain] + _PERTURBATION * self.direction[chain]])

    def excess_gain(self, step: int, noise: Tensor) -> Tensor:
        """Advance the chain, given the noise found in its probes. Returns its gain beyond 1."""
        chain = step % _CHAINS
        reflected = self.direction[chain] - 2 * (noise[1] - noise[0]) / _PERTURBATION
        gain = (reflected.square().mean() + 1e-12).sqrt()
        with torch.no_grad():
            data_weight = _MOST_DATA_WEIGHT * (chain / (_CHAINS - 1)) ** 2
            self.x[chain] = torch.lerp(self.x[chain] - noise[0], self.noisy[chain], data_weight)
            self.direction[chain] = reflected / gain
        return (gain - 1).relu()
