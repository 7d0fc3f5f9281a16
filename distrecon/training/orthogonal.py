"""DnCNN in a form whose convolutions cannot exceed the norm 1, whatever its parameters.

The five hidden layers are orthogonal convolutions: Li et al., "Preventing Gradient Attenuation in
Lipschitz Constrained Convolutional Networks". Dividing a free kernel by its norm would shrink all
its other singular values too, and the noise would fade on its way through the layers.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from distrecon.priors.networks.dncnn import DEPTH, WIDTH, without_local_mean

_HIDDEN = DEPTH - 2
_SHIFT_AXES = (0, 1, 1, 0)
_FREQUENCIES = 128  # along each axis, for the norms of the outer layers
_FIRST_THRESHOLD = 0.15  # about the noise in one of the channels


class OrthogonalDnCnn(nn.Module):
    """A non-expansive network that equals `DnCnn` with the weights that `export` returns.

    It starts as soft thresholding in a random tight frame.
    """

    cosines: Tensor
    signs: Tensor

    def __init__(self) -> None:
        super().__init__()
        frame = torch.linalg.qr(torch.randn(WIDTH, 9))[0] * math.sqrt(WIDTH / 9)
        self.analysis, self.synthesis = nn.Parameter(frame.clone()), nn.Parameter(frame.clone())
        # Shifting some channels and then all the others is a plain delay.
        bases = torch.linalg.qr(torch.randn(2, _HIDDEN, WIDTH, WIDTH))[0]
        some, others = bases.chunk(2, dim=-1)
        self.subspaces = nn.Parameter(torch.cat([some, others.flip(0)]))
        self.rotations = nn.Parameter(torch.zeros(_HIDDEN, WIDTH, WIDTH))
        self.thresholds = nn.Parameter(torch.full((DEPTH - 1, WIDTH), _FIRST_THRESHOLD))
        # A change of sign lets the next ReLU clip from the other side.
        self.register_buffer("signs", torch.tensor([-1, -1, 1, -1, -1.0]), persistent=False)
        self.register_buffer("cosines", _cosines(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        first, *others = self._layers()
        x = functional.conv2d(without_local_mean(x), *first)
        x = x.contiguous(memory_format=torch.channels_last)
        for kernel, bias in others:
            x = functional.conv2d(x.relu_(), kernel, bias)
        return x

    def export(self) -> dict[str, Tensor]:
        """Return the state of the equivalent `DnCnn`."""
        return {
            f"layers.{index}.{name}": tensor
            for index, layer in enumerate(self._layers())
            for name, tensor in zip(("weight", "bias"), layer, strict=True)
        }

    def _layers(self) -> list[tuple[Tensor, Tensor]]:
        first = self._normalised(self.analysis).contiguous(memory_format=torch.channels_last)
        last = self._normalised(self.synthesis).transpose(0, 1).flip(2, 3)
        kernels = [first, *self._hidden_kernels(), last]
        # Each bias sets its own threshold, and undoes the one before it.
        zero = first.new_zeros(1)
        levels = [zero, *self.thresholds, zero]
        return [
            (kernel, after - kernel.sum((2, 3)) @ before)
            for kernel, before, after in zip(kernels, levels, levels[1:], strict=False)
        ]

    def _normalised(self, taps: Tensor) -> Tensor:
        """Return a kernel with one input channel, and the norm 1."""
        power = self.cosines @ (taps.T @ taps).flatten()
        return (taps / power.max().sqrt()).reshape(WIDTH, 1, 3, 3)

    def _hidden_kernels(self) -> Tensor:
        """Rotate the channels, and then four times shift a subspace of them by one pixel."""
        identity = torch.eye(WIDTH, device=self.rotations.device)
        skew = self.rotations - self.rotations.mT
        cayley = torch.linalg.solve(identity + skew, identity - skew)
        kernels: Tensor = (self.signs[:, None, None] * cayley)[..., None, None]
        spans = self.subspaces
        projectors = spans @ torch.linalg.solve(spans.mT @ spans, spans.mT)
        for projector, axis in zip(projectors, _SHIFT_AXES, strict=True):
            kept = torch.einsum("loi,lijyx->lojyx", projector, kernels)
            lead = (0, 0) * (1 - axis)
            shifted = functional.pad(kernels - kept, (*lead, 1, 0))
            kernels = functional.pad(kept, (*lead, 0, 1)) + shifted
        return kernels


def _cosines() -> Tensor:
    """Return cos(ω·(a − b)) as (frequency ω, pair of taps a and b)."""
    taps = torch.cartesian_prod(torch.arange(3.0), torch.arange(3.0))
    angles = torch.arange(_FREQUENCIES) * math.tau / _FREQUENCIES
    half_plane = torch.cartesian_prod(angles, angles[: _FREQUENCIES // 2 + 1])
    return torch.cos(half_plane @ (taps[:, None] - taps).flatten(0, 1).T)
