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
from distrecon.training.forward_models import FORWARD_MODELS, ProblemKind

_FISTA_ITERATIONS = 600
_CONTINUATION = 0.92
# The weight is from half the paper's to this many times it, which is as far as defaults go.
_MOST_WEIGHT: dict[ProblemKind, float] = {"inpaint": 30, "fourier": 30, "deblur": 1e5, "ct": 100}
_PAPERS_SHARE = 0.5
_WITHIN_PICTURES = (1, 1e3, 1, 1)  # a spacing that puts the other pictures out of reach


class TrainingProblem(NamedTuple):
    """The problem min g(c) + ‖c‖₁ over coefficients (n, y, x), for a quadratic g with L = 1."""

    curvature: Callable[[Tensor], Tensor]
    start: Tensor
    solution: Tensor
    solution_gradient: Tensor
    gains: Tensor

    def gradient(self, c: Tensor) -> Tensor:
        """Return ∇g(c), in a form that autograd can differentiate."""
        change: Tensor = _SelfAdjoint.apply(c - self.solution, self.curvature)
        return change + self.solution_gradient

    def gaps(self, c: Tensor, grad: Tensor) -> Tensor:
        """Return each picture's squared distance to the solution, and its excess of objective."""
        error = c - self.solution
        excess = error * (grad + self.solution_gradient) / 2 + (c.abs() - self.solution.abs())
        return torch.stack([error.square().mean((1, 2)), excess.mean((1, 2))]).clamp(min=0)


def draw_problem(kind: ProblemKind, clean: Tensor, generator: Generator) -> TrainingProblem:
    """Draw and solve a problem for pictures (n, y, x) in 0..1, like the paper's or `restore`'s."""
    clean, as_in_paper = 255 * clean[None], generator.random() < _PAPERS_SHARE
    operator, weight, start_of, gain = FORWARD_MODELS[kind](clean.shape, generator)
    most = 2 if as_in_paper else _MOST_WEIGHT[kind]
    weight *= float(np.exp(generator.uniform(np.log(0.5), np.log(most))))
    measured = operator.forward(clean if as_in_paper else clean - clean.mean((2, 3), keepdim=True))
    noise = 0 if as_in_paper else min(10 * weight, 10) * gain**0.5 * generator.random()
    measured += noise * torch.from_numpy(generator.standard_normal(measured.shape, np.float32))
    start = start_of(measured)
    if kind == "inpaint" and not as_in_paper:
        holed = start.numpy()
        start = torch.from_numpy(fill_from_nearest(holed, holed == 0, _WITHIN_PICTURES))

    def curvature(c: Tensor) -> Tensor:
        return analyse(operator.adjoint(operator.forward(synthesise(c)[None])))[0].div_(gain)

    back_projection = analyse(operator.adjoint(measured))[0] / (gain * weight)
    first = analyse(start)[0] / weight
    solution, grad = _minimiser(curvature, curvature(first) - back_projection, first)
    probe = torch.from_numpy(generator.choice(np.array([-1, 1], np.float32), first.shape))
    return TrainingProblem(curvature, first, solution, grad, band_gains(probe, curvature(probe)))


def _minimiser(
    curvature: Callable[[Tensor], Tensor], first_gradient: Tensor, first: Tensor
) -> tuple[Tensor, Tensor]:
    """Run FISTA with continuation. Returns the solution, and ∇g there."""
    c = before = first
    first_threshold = float(first.abs().median())
    for k in range(_FISTA_ITERATIONS):
        ahead = c.lerp(before, -k / (k + 3))
        v = ahead - curvature(ahead - first) - first_gradient
        before, c = c, shrink(v, max(first_threshold * _CONTINUATION**k, 1))
    return c, curvature(c - first) + first_gradient


class _SelfAdjoint(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, x: Tensor, product: Callable[[Tensor], Tensor]) -> Tensor:
        context.product = product
        return product(x.detach())

    @staticmethod
    def backward(context: Any, *grads: Tensor) -> tuple[Tensor, None]:
        return context.product(grads[0]), None
