"""Split Bregman's steps for an energy, in torch and in Numba, and the choice among all three."""

from dataclasses import dataclass

import torch
from torch import Tensor

from distrecon.numerics import arrays, threads
from distrecon.numerics.kernels import Case, Kernel, random_inputs
from distrecon.priors.variational import prox_kernels
from distrecon.priors.variational.differences import Differences

_PENALTY = 1.5  # over the number of dimensions


@dataclass(frozen=True)
class Steps:
    """The steps in plain torch, for volumes (c, z, y, x) and dual variables (c, 3, z, y, x)."""

    nabla: Differences
    floor: float
    growth: float

    def prox(self, noisy: Tensor, weight: float, dual: Tensor, iterations: int) -> Tensor:
        """Return the proximal map of weight·h, and update `dual`."""
        x = before = noisy + weight * self.nabla.divergence(dual)
        for _ in range(iterations):
            self._shrink(dual, self.nabla.gradient(x), self.penalty / weight)
            now = noisy + weight * self.nabla.divergence(dual)
            x, before = x + self.nabla.sweep(2 * now - before - x, self.penalty), now
        return x

    def ascend(self, x: Tensor, dual: Tensor, step: float) -> Tensor:
        """Shrink dual + step·∇x into `dual`, and return its negative divergence."""
        self._shrink(dual, self.nabla.gradient(x), step)
        return self.nabla.divergence(dual).neg_()

    @property
    def penalty(self) -> float:
        return _PENALTY / self.nabla.dimensions

    def inverse_diffusivity(self, gradient: Tensor) -> Tensor:
        """Return d / φ'(d) in each voxel, where d is the length of the gradient."""
        return gradient.square().sum(1, keepdim=True).mul_(self.growth).add_(self.floor).sqrt_()

    def _shrink(self, dual: Tensor, gradient: Tensor, step: float) -> None:
        dual.add_(gradient, alpha=step)
        if self.floor:
            dual /= 1 + step * self.inverse_diffusivity(gradient)
        else:
            dual /= self.inverse_diffusivity(dual).clamp(min=1)


class NumbaSteps(Steps):
    """The steps on the Numba kernels, for CPUs."""

    def prox(self, noisy: Tensor, weight: float, dual: Tensor, iterations: int) -> Tensor:
        given, denoised = noisy.contiguous().numpy(), arrays.empty(noisy.shape)
        ascent = self.penalty / weight, self.floor, self.growth

        def solve(c: int) -> None:
            rings = arrays.empty((2, min(2 * iterations + 2, given.shape[1]), *given.shape[2:]))
            results = (each.numpy() for each in (dual[c], denoised[c], rings))
            prox_kernels.prox(given[c], weight, tuple(self.nabla), ascent, iterations, *results)

        threads.for_each(solve, range(len(given)))
        return denoised

    def ascend(self, x: Tensor, dual: Tensor, step: float) -> Tensor:
        result, settings = (
            arrays.zeros(x.shape),
            ((step, self.floor, self.growth), tuple(self.nabla)),
        )
        channels = zip(*(each.numpy() for each in (x.contiguous(), dual, result)), strict=True)
        threads.for_each(lambda each: prox_kernels.ascend(*each, *settings), list(channels))
        return result


def _triton_steps() -> type[Steps]:
    from distrecon.priors.variational.prox_triton import TritonSteps

    return TritonSteps


def _case(kind: type[Steps], device: torch.device, is_large: bool) -> Case:
    shape = (1, 64, 256, 256) if is_large else (2, 3, 9, 67)
    (noisy,), nabla = random_inputs(device, shape), Differences.on((2.0, 1.0, 1.25), shape)
    blank = noisy.new_zeros((len(noisy), 3, *shape[1:]))
    operations = {"proximal map": lambda: kind(nabla, 0.0, 1.0).prox(noisy, 0.3, blank.clone(), 4)}
    if not is_large:
        operations["smooth dual step"] = lambda: kind(nabla, 1.0, 0.7).ascend(
            noisy, blank.clone(), 0.2
        )
    return Case(f"{' × '.join(map(str, shape[1:]))} voxels", operations)


KERNEL = Kernel[type[Steps]]("tv", Steps, NumbaSteps, _triton_steps, _case)
