"""A user's own function or torch module as a prior."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from distrecon.errors import InputError
from distrecon.priors.gaussian import GaussianDenoiser
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import UNLIMITED, Box, Tiling

_PATCH = (UNLIMITED, 512, 512)
_STRIDE = 32  # suits networks that halve the resolution up to five times


class CustomPrior(GaussianDenoiser):
    """A `Prior` around denoise(x, sigma) or denoise(x).

    A function gets volumes (c, z, y, x). A module gets slices (1, 1, y, x), or each channel as
    (1, 1, z, y, x) if it has `ndim = 3` or contains a `Conv3d`. One that has a whole number as its
    attribute `halo` gets patches with that much context along y and x.
    """

    def __init__(self, denoise: Callable[..., Any]) -> None:
        if isinstance(denoise, nn.Module):
            denoise = copy.deepcopy(denoise).eval()
        self._function = denoise
        self._takes_sigma = _takes_two(getattr(denoise, "forward", denoise))
        halo = getattr(denoise, "halo", None)
        if halo is not None and (not isinstance(halo, int) or halo < 0):
            raise InputError(f"The prior's halo is {halo!r}. Give a whole number of pixels.")
        margin = -(-(halo or 0) // _STRIDE) * _STRIDE
        tiling = Tiling() if halo is None else Tiling((0, margin, margin), _PATCH, _STRIDE)
        self._tiling = tiling._replace(
            by_slice=isinstance(denoise, nn.Module) and not _is_3d(denoise)
        )

    @property
    def tiling(self) -> Tiling:
        return self._tiling

    @property
    def digest(self) -> str | None:
        """A digest of a module's parameters and buffers. A function has none."""
        if not isinstance(self._function, nn.Module):
            return None
        state = self._function.state_dict().items()
        tensors = ((name, value) for name, value in state if type(value) is Tensor)
        return fingerprint({name: value.cpu().contiguous() for name, value in tensors})

    def _denoise(self, x: Tensor, sigma: float, core: Box) -> Tensor:
        arguments = [sigma] * self._takes_sigma
        if isinstance(self._function, nn.Module):
            self._function.to(x.device)
            parts = x.flatten(0, 1) if self._tiling.by_slice else x
            results = [self._call(each[None, None], arguments) for each in parts]
            return torch.cat(results).reshape(x.shape)[:, *core]
        return self._call(x, arguments)[:, *core]

    def _call(self, x: Tensor, arguments: list[float]) -> Tensor:
        result = self._function(x.clone(), *arguments)
        if (shape := getattr(result, "shape", None)) != x.shape:
            found = type(result).__name__ if shape is None else f"the shape {tuple(shape)}"
            raise InputError(
                f"The prior was given the shape {tuple(x.shape)}, and returned {found}. "
                "It must return the denoised array."
            )
        if not isinstance(result, Tensor):
            result = torch.from_numpy(result.copy())
        return result.detach().to(x)


def _is_3d(module: nn.Module) -> bool:
    has_3d_layers = any(isinstance(layer, nn.Conv3d) for layer in module.modules())
    return has_3d_layers or getattr(module, "ndim", None) == 3


def _takes_two(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True
