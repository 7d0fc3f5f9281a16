"""distrecon's priors as plain denoisers, for use in other programs."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from distrecon.errors import InputError
from distrecon.feedback import listing, silent
from distrecon.io.stack import as_array
from distrecon.numerics.arrays import Floats
from distrecon.planning.resources import computing
from distrecon.priors import PRIORS
from distrecon.restore.channels import Channels
from distrecon.restore.solving import Restorer
from distrecon.restore.tasks import Denoising
from distrecon.settings import DenoiseSettings

_OPTIONS = ("weights", "precision", "voxel_um")
_SHAPES = "(y, x), (z, y, x), (n, c, y, x) or (n, c, z, y, x)"


def denoiser(name: str, **options: Any) -> nn.Module:
    """Return the prior with this name as a torch module D(x, sigma).

    x is a tensor or an array (y, x), (z, y, x), (n, c, y, x) or (n, c, z, y, x). sigma is the
    standard deviation of its noise in the same units, as one number or as one for each of the n.
    `options` are `weights`, `precision`, and `voxel_um` as (z, y, x).
    """
    if not isinstance(name, str) or name not in PRIORS:
        raise InputError(f"There is no prior {name!r:.60}. The priors are {', '.join(PRIORS)}.")
    if unknown := [key for key in options if key not in _OPTIONS]:
        raise InputError(f"A denoiser has no option {unknown[0]}. It takes {listing(_OPTIONS)}.")
    expected = "three positive lengths (z, y, x)"
    voxel_um = _numbers(given := options.pop("voxel_um", (1, 1, 1)), "voxel_um", expected)
    if voxel_um.shape != (3,) or voxel_um.min() <= 0:
        raise InputError(f"voxel_um is {given!r:.60}. Give {expected}.")
    settings = DenoiseSettings.checked({"prior": name, **options}, "Options")
    prior = settings.build_prior(tuple(voxel_um.tolist()))
    return PriorDenoiser(Restorer(Denoising(), prior, settings, silent))


class PriorDenoiser(nn.Module):
    """A module that treats each channel of each batch entry as `denoise` treats a grey image."""

    def __init__(self, restorer: Restorer) -> None:
        super().__init__()
        self._restorer = restorer

    def extra_repr(self) -> str:
        return repr(self._restorer.settings.prior)

    @computing()
    def forward(self, x: ArrayLike | Tensor, sigma: ArrayLike | Tensor) -> Tensor | Floats:
        """Return the denoised x in its shape, and as a tensor if x is one. It has no gradient."""
        values = _numbers(x, "x", f"a tensor or an array of the shape {_SHAPES}")
        if not 2 <= values.ndim <= 5 or not values.size:
            raise InputError(f"x has the shape {values.shape}. Give {_SHAPES}, with no empty axis.")
        entries, channels = values.shape[:2] if values.ndim > 3 else (1, 1)
        batch = values.astype(np.float32).reshape(entries, channels, -1, *values.shape[-2:])
        for entry, noise in zip(batch, _noise_levels(sigma, entries), strict=True):
            if noise:
                parts = Channels(entry, colour=False)
                entry[:] = parts.joined([self._restorer(each, noise).values for each in parts.each])
        denoised = batch.reshape(values.shape)
        if not isinstance(x, Tensor):
            return denoised
        return torch.from_numpy(denoised).to(x.device, x.dtype if x.is_floating_point() else None)


def _noise_levels(sigma: ArrayLike | Tensor, entries: int) -> list[float]:
    expected = "the standard deviation of the noise, as one number or one for each batch entry"
    levels = _numbers(sigma, "sigma", expected)
    if levels.size != 1 and not levels.size == len(levels) == entries:
        raise InputError(
            f"sigma has the shape {levels.shape}, for a batch of {entries}. Give {expected}."
        )
    if levels.min() < 0:
        raise InputError(f"sigma is negative. Give {expected}.")
    return [float(level) for level in np.broadcast_to(levels.ravel(), entries)]


def _numbers(value: object, name: str, expected: str) -> NDArray[Any]:
    """Return an argument as an array of finite, real numbers."""
    try:
        array = as_array(value)
    except (TypeError, ValueError, RuntimeError):
        array = np.array(None)
    if array.dtype.kind not in "uif":
        found = f"holds {array.dtype}" if hasattr(value, "dtype") else f"is {value!r:.60}"
        raise InputError(f"{name} {found}, but must be real numbers. Give {expected}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity. Give finite numbers.")
    return array
