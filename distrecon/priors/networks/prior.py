"""A trained network as a prior, slice by slice."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor

from distrecon.numerics import batches, devices
from distrecon.priors.gaussian import GaussianDenoiser
from distrecon.priors.networks import NETWORKS, Network
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.networks.weights import Weights
from distrecon.priors.protocols import Box, GpuUse, PriorTraits, Tiling

Precision = Literal["float32", "bfloat16"]

_PATCH = (2, 384, 384)
_PATCH_BYTES = 100 * 10**6
_BATCH_PIXELS = 2**17  # smaller pictures go through the network together
_PIXEL_BYTES = 600  # of the layers that are alive at once


class NetworkPrior(GaussianDenoiser):
    """The `Prior` D_σ(x) = x − σ·network(x/σ). Beyond its edges, the volume is mirrored."""

    traits = PriorTraits(options=frozenset({"weights", "precision"}))
    least_sigma = 0.025  # about 6/255, where the noise in training ends

    def __init__(self, weights: Weights, precision: Precision = "float32") -> None:
        self._weights = weights
        self._precision = precision
        self._modules: dict[torch.device, Network] = {}

    @property
    def digest(self) -> str:
        return fingerprint(self._weights.state)

    @property
    def tiling(self) -> Tiling:
        kind = NETWORKS[self._weights.network]
        return Tiling((0, kind.halo, kind.halo), _PATCH, kind.stride)

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        return volume_bytes + threads * _PATCH_BYTES  # a solver relaxes the result into a copy

    @property
    def gpu_use(self) -> GpuUse:
        return GpuUse(working=4, stacks=True)

    def _denoise(self, x: Tensor, sigma: float, core: Box) -> Tensor:
        module, noisy = self._module(x.device), x[:, *core]
        rows, columns = (
            _with_halo(size, span, module, x.device)
            for size, span in zip(x.shape[2:], core[1:], strict=True)
        )
        pictures = x[:, core[0]].flatten(0, 1)[:, None, rows][..., columns].div_(sigma)
        pixels = pictures[0].numel()
        count = max(_BATCH_PIXELS // pixels, 1) if x.is_cpu else batches.size(_PIXEL_BYTES * pixels)
        noise = torch.cat([module(batch) for batch in pictures.split(count)])
        noise = noise[..., : noisy.shape[2], : noisy.shape[3]].reshape(noisy.shape)
        return noisy.sub(noise, alpha=sigma)

    def _module(self, device: torch.device) -> Network:
        if device not in self._modules:
            module = self._weights.module().to(device, getattr(torch, self._precision))
            self._modules[device] = module.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        return self._modules[device]


def _with_halo(size: int, core: slice, module: Network, device: torch.device) -> Tensor:
    """Return the indices of the core, up to a whole stride, and of its halo."""
    start, stop, _ = core.indices(size)
    stop += (start - stop) % module.stride
    places = np.arange(start - module.halo, stop + module.halo) % (2 * size)
    return devices.constant(np.minimum(places, 2 * size - 1 - places), device)
