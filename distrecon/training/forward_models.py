"""The four problems of the paper in `solvers.learned`, for pictures (1, n, y, x) in 0..255."""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.ndimage
import torch
from numpy.random import Generator
from torch import Tensor

from distrecon.modalities.ct.operators.picture_projector import Projections
from distrecon.numerics import krylov
from distrecon.operators.custom import LinearOperator
from distrecon.operators.imaging.blur import Blur
from distrecon.operators.imaging.fourier import PartialFourier
from distrecon.operators.imaging.mask import Mask

ProblemKind = Literal["inpaint", "fourier", "deblur", "ct"]

_VIEWS_PER_PIXEL = 144 / 512
_LANCZOS_STEPS = 8


class ForwardModel(NamedTuple):
    """The operator A and the constants of the problem  min ½‖A·x − y‖² + weight·L·‖W·x‖₁."""

    operator: LinearOperator
    weight: float
    """The weight λ of the l1 norm that the paper uses."""
    start: Callable[[Tensor], Tensor]
    """The function that gives the paper's first estimate from the measurements y."""
    lipschitz: float = 1.0


def inpainting(shape: torch.Size, generator: Generator, share: float = 0.5) -> ForwardModel:
    """Return the model that keeps a random `share` of the pixels."""
    mask = Mask(torch.from_numpy(generator.random(shape[1:]) < share))
    return ForwardModel(mask, 0.1, mask.adjoint)


def partial_fourier(shape: torch.Size, generator: Generator, share: float = 0.5) -> ForwardModel:
    """Return the model that keeps a `share` of the frequencies: mostly low ones, in ± pairs."""
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape[-2:]), indexing="ij"))
    ranks = generator.random(radius.shape)
    ranks = np.maximum(ranks, np.roll(ranks[::-1, ::-1], 1, (0, 1))) ** 2 * radius**2
    operator = PartialFourier(ranks <= np.quantile(ranks, share))
    return ForwardModel(operator, 0.1, operator.adjoint)


def deblurring(shape: torch.Size, generator: Generator, sigma: float = 2.0) -> ForwardModel:
    """Return the model of a periodic Gaussian blur, of `sigma` pixels."""
    point = np.pad(np.ones((1, 1), np.float32), math.ceil(4 * sigma))
    kernel = torch.from_numpy(scipy.ndimage.gaussian_filter(point, sigma))
    return ForwardModel(Blur(kernel[None], shape[1:]), 1e-5, lambda y: y[None])


def sparse_views(shape: torch.Size, generator: Generator, views: int | None = None) -> ForwardModel:
    """Return the model of CT with few views: by default 144 for a side of 512."""
    views = views or round(_VIEWS_PER_PIXEL * shape[-1])
    operator = Projections(shape, views, round(1.5 * shape[-1]), generator.random())
    gain = krylov.largest_eigenvalue(
        lambda x: operator.adjoint(operator.forward(x)), torch.ones(shape), _LANCZOS_STEPS
    )
    return ForwardModel(operator, 5e-4, operator.inverse, gain)


FORWARD_MODELS: dict[ProblemKind, Callable[..., ForwardModel]] = {
    "inpaint": inpainting,
    "fourier": partial_fourier,
    "deblur": deblurring,
    "ct": sparse_views,
}
