"""Four ways to the proximal map of total variation, min ½‖x − noisy‖² + weight·TV(x).

Each works on one channel (z, y, x) with compiled, vectorised loops, and goes on from its last call.
"""

import math

import numpy as np
import torch
from numba import njit

from distrecon.priors.variational.differences import Differences
from distrecon.priors.variational.energies import TotalVariation
from distrecon.priors.variational.prox_kernels import (
    relax,
    update_dual,
    update_primal,
    update_residual,
)
from distrecon.priors.variational.wave import DataGradient, Wave
from distrecon.solvers.pde_schemes import SCHEMES

_vectorised = njit(cache=True, fastmath=True, error_model="numpy")


class Dual:
    """Chambolle, "Total variation minimization and a class of binary MRF models"."""

    def __init__(self, start: np.ndarray, weight: float, nabla: Differences, knob: float = 0):
        self.x, self.p = start.copy(), np.zeros((3, *start.shape), np.float32)
        self.weight, self.nabla, self.knob = weight, nabla, knob
        self.norm_squared = 4 * nabla.dimensions

    def __call__(self, noisy: np.ndarray, iterations: int) -> np.ndarray:
        ascent = 1.8 / (self.norm_squared * self.weight), 0.0, 1.0
        _dual(noisy, self.weight, tuple(self.nabla), ascent, iterations, self.p, self.x)
        return self.x


class PrimalDual(Dual):
    """Chambolle and Pock, "A First-Order Primal-Dual Algorithm for Convex Problems".

    The knob is the primal step. With `gain`, that shrinks as in their Algorithm 2.
    """

    def __init__(self, start: np.ndarray, *arguments: object, gain: float = 0.0):
        super().__init__(start, *arguments)
        self.ahead, self.gain, self.spare = start.copy(), gain, np.empty_like(start)

    def __call__(self, noisy: np.ndarray, iterations: int) -> np.ndarray:
        arrays = noisy, self.p, self.x, self.ahead, self.spare
        for _ in range(iterations):
            theta = 1 / math.sqrt(1 + 2 * self.gain * self.knob)
            steps = self.knob, 1 / (self.knob * self.norm_squared * self.weight), theta
            _primal_dual(*arrays, self.weight, tuple(self.nabla), *steps)
            self.knob *= theta
        return self.x


class SplitBregman(Dual):
    """Goldstein and Osher, "The Split Bregman Method for L1-Regularized Problems".

    The knob is the penalty. Unlike the product's, this one carries x from call to call too.
    """

    def __init__(self, start: np.ndarray, *arguments: object):
        super().__init__(start, *arguments)
        self.before, self.spare = start.copy(), np.empty_like(start)

    def __call__(self, noisy: np.ndarray, iterations: int) -> np.ndarray:
        arrays = noisy, self.p, self.x, self.before, self.spare
        for _ in range(iterations):
            _split_bregman(*arrays, self.weight, tuple(self.nabla), self.knob)
        return self.x


class FixedWave(Dual):
    """The second-order scheme with a constant step, whose ripple is the knob times the weight."""

    def __init__(self, start: np.ndarray, *arguments: object):
        super().__init__(start, *arguments)
        self.last, self.move = start.copy(), torch.zeros(1, *start.shape)

    def __call__(self, noisy: np.ndarray, iterations: int) -> np.ndarray:
        energy = TotalVariation(tuple(1 / scale if scale else 1.0 for scale in self.nabla))
        wave, scheme = Wave(energy, self.weight, self.knob * self.weight), SCHEMES["second-order"]
        x, target = (torch.from_numpy(each)[None] for each in (self.x + noisy - self.last, noisy))
        factors = scheme.factors(scheme.limit(1 + wave.stiffness(x), 2), 2)
        for _ in range(iterations):
            x, self.move, _ = wave.advance(x, self.move, x, DataGradient(target, True), *factors)
        self.x, self.last = x[0].numpy(), noisy
        return self.x


@_vectorised
def _primal_dual(noisy, p, x, ahead, spare, weight, scales, tau, sigma, theta):
    share, theta = np.float32(tau / (1 + tau)), np.float32(theta)
    for z in range(len(x)):
        update_dual(ahead, (sigma, 0.0, 1.0), scales, p, z)
        update_primal(noisy, weight, scales, p, z, spare[z])
        goal, here, beyond = spare[z].ravel(), x[z].ravel(), ahead[z].ravel()
        for i in range(len(here)):
            move = share * (goal[i] - here[i])
            here[i] += move
            beyond[i] = here[i] + theta * move


@_vectorised
def _split_bregman(noisy, p, x, before, spare, weight, scales, penalty):
    couplings = penalty * scales[0] ** 2, penalty * scales[1] ** 2, penalty * scales[2] ** 2
    for z in range(len(x) + 1):
        if z < len(x):
            update_dual(x, (penalty / weight, 0.0, 1.0), scales, p, z)
            update_primal(noisy, weight, scales, p, z, spare[z])
            update_residual(x[z], before[z], spare[z])
        if z:
            relax(spare, couplings, z - 1, x)


@_vectorised
def _dual(noisy, weight, scales, ascent, iterations, p, x):
    for front in range(len(x) + iterations):
        for iteration in range(iterations + 1):
            z = front - iteration
            if 0 <= z < len(x):
                update_primal(noisy, weight, scales, p, z, x[z])
            if iteration < iterations and 0 < z <= len(x):
                update_dual(x, ascent, scales, p, z - 1)
