"""Dabov et al., "Image Denoising by Sparse 3-D Transform-Domain Collaborative Filtering"."""

import importlib.util

import numpy as np
import torch
from torch import Tensor

from distrecon.errors import InputError
from distrecon.priors.gaussian import GaussianDenoiser
from distrecon.priors.protocols import Box, Tiling

_LEAST_SIDE = 16  # the library refuses pictures that are not larger than its blocks
_SIGMA = 0.1  # its thresholds are set for pictures in 0..1 with about this much noise


class Bm3d(GaussianDenoiser):
    """A `Prior` that calls the `bm3d` package on each slice. That has threads of its own."""

    tiling = Tiling(by_slice=True)

    def __init__(self) -> None:
        if importlib.util.find_spec("bm3d") is None:
            raise InputError(
                "The prior bm3d needs the package bm3d, whose licence allows non-commercial use "
                "only. Install it with `pip install bm3d`, or use --prior cnn."
            )

    def _denoise(self, x: Tensor, sigma: float, core: Box) -> Tensor:
        import bm3d

        rows, columns = x.shape[2:]
        padding = [(0, max(_LEAST_SIDE - side, 0)) for side in (rows, columns)]
        denoised = x.cpu().numpy().copy()
        for picture in denoised.reshape(-1, rows, columns):
            if picture.min() < picture.max():
                mean = picture.mean()
                scaled = np.pad((picture - mean) * (_SIGMA / sigma) + 0.5, padding, "symmetric")
                clean = bm3d.bm3d(scaled, _SIGMA)[:rows, :columns]
                picture[:] = (clean - 0.5) * (sigma / _SIGMA) + mean
        return torch.from_numpy(denoised).to(x.device)[:, *core]
