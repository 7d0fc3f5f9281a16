"""Problems with their converged solutions, in the units of `solvers.learned.network`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from distrecon.operators.imaging.nearest import fill_from_nearest
from distrecon.priors.wavelet.transform import analyse, synthesise
from distrecon.solvers.learned.network import band_gains, shrink
from distrecon.training.forward_models import PROBLEMS, Kind

_FISTA_ITERATIONS = 600
_CONTINUATION = 0.92
# The weight is from half the paper's to this many times it, which is as far as defaults go.
_MOST_WEIGHT: dict[Kind, float] = {"inpaint": 30, "fourier": 30, "deblur": 1e5, "ct": 100}
_PAPERS_SHARE = 0.5
_WITHIN_PICTURES = (1, 1e3, 1, 1)  # a spacing that puts the other pictures out of reach


class Lesson(NamedTuple):
    """min g(c) + ‖c‖₁ over coefficients (n, y, x), for a quadratic g with L = 1."""

    curvature: Callable[[Tensor], Tensor]
    start: Tensor
    solution: Tensor
    final_slope: Tensor
    gains: Tensor

    def slope(self, c: Tensor) -> Tensor:
        """Return ∇g, which autograd can follow."""
        turn: Tensor = _SelfAdjoint.apply(c - self.solution, self.curvature)
        return turn + self.final_slope

    def gaps(self, c: Tensor, slope: Tensor) -> Tensor:
        """Return each picture's squared distance to the solution, and its excess of objective."""
        away = c - self.solution
        excess = away * (slope + self.final_slope) / 2 + (c.abs() - self.solution.abs())
        return torch.stack([away.square().mean((1, 2)), excess.mean((1, 2))]).clamp(min=0)


def lesson_of(kind: Kind, clean: Tensor, generator: Generator) -> Lesson:
    """Pose a problem for pictures (n, y, x) in 0..1: as the paper does, or as `restore` does."""
    clean, is_papers = 255 * clean[None], generator.random() < _PAPERS_SHARE
    operator, weight, start_of, gain = PROBLEMS[kind](clean.shape, generator)
    most = 2 if is_papers else _MOST_WEIGHT[kind]
    weight *= float(np.exp(generator.uniform(np.log(0.5), np.log(most))))
    measured = operator.forward(clean if is_papers else clean - clean.mean((2, 3), keepdim=True))
    noise = 0 if is_papers else min(10 * weight, 10) * gain**0.5 * generator.random()
    measured += noise * torch.from_numpy(generator.standard_normal(measured.shape, np.float32))
    start = start_of(measured)
    if kind == "inpaint" and not is_papers:
        holed = start.numpy()
        start = torch.from_numpy(fill_from_nearest(holed, holed == 0, _WITHIN_PICTURES))

    def curvature(c: Tensor) -> Tensor:
        return analyse(operator.adjoint(operator.forward(synthesise(c)[None])))[0].div_(gain)

    pull, first = (
        analyse(operator.adjoint(measured))[0] / (gain * weight),
        analyse(start)[0] / weight,
    )
    solution, slope = _minimiser(curvature, curvature(first) - pull, first)
    probe = torch.from_numpy(generator.choice(np.array([-1, 1], np.float32), first.shape))
    return Lesson(curvature, first, solution, slope, band_gains(probe, curvature(probe)))


def _minimiser(
    curvature: Callable[[Tensor], Tensor], first_slope: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    """Run FISTA with continuation. Returns the solution, and ∇g there."""
    c = before = first
    widest = float(first.abs().median())
    for k in range(_FISTA_ITERATIONS):
        ahead = c.lerp(before, -k / (k + 3))
        v = ahead - curvature(ahead - first) - first_slope
        before, c = c, shrink(v, max(widest * _CONTINUATION**k, 1))
    return c, curvature(c - first) + first_slope


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, product: Callable[[Tensor], Tensor]) -> Tensor:
        context.product = product
        return product(x.detach())

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        return context.product(slopes[0]), None
