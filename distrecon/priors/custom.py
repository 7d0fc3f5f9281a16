"""A user's own function or torch module as a prior."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from distrecon.errors import InputError
from distrecon.feedback import logger
from distrecon.numerics.arrays import CPU
from distrecon.numerics.devices import is_out_of_memory
from distrecon.priors.gaussian import GaussianDenoiser
from distrecon.priors.networks.tensor_files import fingerprint
from distrecon.priors.protocols import UNLIMITED, Box, Tiling

_PATCH = (UNLIMITED, 512, 512)
_STRIDE = 32  # suits networks that halve the resolution up to five times
_FULL_SCALE = 3.0  # times the contrast, which the densest voxels of a scan exceed about twofold


class CustomPrior(GaussianDenoiser):
    """A `Prior` around denoise(x, sigma) or denoise(x).

    Three optional attributes of `denoise` say how it is called:

    - With `ndim = 2` it gets slices (1, 1, y, x), and with `ndim = 3` channels (1, 1, z, y, x).
      Otherwise a function gets volumes (c, z, y, x), and a module is 3D if it has a `Conv3d`.
    - With a `halo` it gets patches with that many pixels of context along y and x.
    - With a `value_range`, −1..1 is mapped onto that range, and σ is scaled likewise. The caller
      divides by the `full_scale` first. Whatever lies beyond ±1 bypasses the denoiser.

    A module is moved to the volume's device. A denoiser that fails on a GPU's tensor, as one
    written in NumPy does, gets tensors on the CPU from then on.
    """

    def __init__(self, denoise: Callable[..., Any]) -> None:
        if isinstance(denoise, nn.Module):
            denoise = copy.deepcopy(denoise).eval()
        self._function, self._needs_cpu = denoise, False
        self._takes_sigma = _takes_two(getattr(denoise, "forward", denoise))
        self._ndim = _ndim_of(denoise)
        self._value_range = _value_range_of(denoise)
        halo = getattr(denoise, "halo", None)
        if halo is not None and (not isinstance(halo, int) or halo < 0):
            raise InputError(f"The prior's halo is {halo!r}. Give a whole number of pixels.")
        margin = -(-(halo or 0) // _STRIDE) * _STRIDE
        tiling = Tiling() if halo is None else Tiling((0, margin, margin), _PATCH, _STRIDE)
        self._tiling = tiling._replace(by_slice=self._ndim == 2)

    @property
    def tiling(self) -> Tiling:
        return self._tiling

    @property
    def full_scale(self) -> float:
        return _FULL_SCALE if self._value_range else 0.0

    @property
    def digest(self) -> str | None:
        """A digest of a module's parameters and buffers. A function has none."""
        if not isinstance(self._function, nn.Module):
            return None
        state = self._function.state_dict().items()
        tensors = ((name, value) for name, value in state if type(value) is Tensor)
        return fingerprint({name: value.cpu().contiguous() for name, value in tensors})

    def working_bytes(self, volume_bytes: int, threads: int) -> float:
        scaled_copies = 3 if self._value_range else 0
        return super().working_bytes(volume_bytes, threads) + scaled_copies * volume_bytes

    def _denoise(self, x: Tensor, sigma: float, core: Box) -> Tensor:
        if self._value_range is None:
            return self._apply(x, sigma)[:, *core]
        low, high = self._value_range
        gain = (high - low) / 2
        given = x.add(1).mul_(gain).add_(low).clamp_(low, high)
        # Only the change is mapped back, so that the clamp takes nothing from the volume.
        change = given.sub_(self._apply(given, gain * sigma))
        return x[:, *core].sub(change[:, *core], alpha=1 / gain)

    def _apply(self, x: Tensor, sigma: float) -> Tensor:
        arguments = [sigma] * self._takes_sigma
        if self._ndim is None:
            return self._call(x, arguments)
        parts = x.flatten(0, 1) if self._ndim == 2 else x
        results = [self._call(each[None, None], arguments) for each in parts]
        return torch.cat(results).reshape(x.shape)

    def _call(self, x: Tensor, arguments: list[float]) -> Tensor:
        try:
            result = self._call_where_it_works(x, arguments)
        except Exception as error:
            error.add_note(f"The prior raised this on float32 of the shape {tuple(x.shape)}.")
            raise
        if (shape := getattr(result, "shape", None)) != x.shape:
            found = type(result).__name__ if shape is None else f"the shape {tuple(shape)}"
            raise InputError(
                f"The prior was given the shape {tuple(x.shape)}, and returned {found}. "
                "It must return the denoised array."
            )
        if not isinstance(result, Tensor):
            result = torch.from_numpy(result.copy())
        return result.detach().to(x)

    def _call_where_it_works(self, x: Tensor, arguments: list[float]) -> Any:
        if not (self._needs_cpu or x.is_cpu):
            try:
                return self._on(x.device)(x.clone(), *arguments)
            except Exception as error:
                if is_out_of_memory(error):
                    raise
                self._needs_cpu = True
                logger.warning("The denoiser failed on the GPU (%r), so it gets the CPU.", error)
        return self._on(CPU)(x.to(CPU, copy=True), *arguments)

    def _on(self, device: torch.device) -> Callable[..., Any]:
        function = self._function
        return function.to(device) if isinstance(function, nn.Module) else function


def _ndim_of(denoise: Callable[..., Any]) -> int | None:
    """Return how many axes of space the denoiser takes, or None if it takes (c, z, y, x)."""
    ndim = getattr(denoise, "ndim", None)
    if ndim in (2, 3):
        return int(ndim)
    if isinstance(denoise, nn.Module):  # a network may have an `ndim` for purposes of its own
        return 3 if any(isinstance(layer, nn.Conv3d) for layer in denoise.modules()) else 2
    if ndim is not None:
        raise InputError(f"The prior's ndim is {ndim!r}. Give 2 for slices, or 3 for volumes.")
    return None


def _value_range_of(denoise: Callable[..., Any]) -> tuple[float, float] | None:
    if (given := getattr(denoise, "value_range", None)) is None:
        return None
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = math.nan
    if not 0 < high - low < math.inf:
        raise InputError(
            f"The prior's value_range is {given!r}. Give the lowest and the highest value that it "
            "takes, such as (0, 1)."
        )
    return low, high


def _takes_two(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except (TypeError, ValueError):
        return False
    return True
