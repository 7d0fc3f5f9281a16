"""Four ways to the proximal map of total variation, min ½‖x − noisy‖² + weight·TV(x).

Each works on one channel (z, y, x) with compiled, vectorised loops, and goes on from its last call.
"""

import math

import numpy as np
import torch
from numba import njit

from distrecon.priors.variational import prox_kernels
from distrecon.priors.variational.differences import Differences
from distrecon.priors.variational.energies import TotalVariation
from distrecon.priors.variational.prox_kernels import update_dual, update_primal
from distrecon.priors.variational.wave import Pull, Wave
from distrecon.solvers.schemes import SCHEMES

_vectorised = njit(cache=True, fastmath=True, error_model="numpy")


class Dual:
    """The product's own: projected gradient ascent on the dual problem."""

    def __init__(self, start: np.ndarray, weight: float, nabla: Differences, knob: float = 0):
        self.x, self.p = start.copy(), np.zeros((3, *start.shape), np.float32)
        self.weight, self.nabla, self.knob = weight, nabla, knob
        self.norm_squared = 4 * nabla.dimensions

    def __call__(self, noisy: np.ndarray, iterations: int) -> np.ndarray:
        ascent = 1.8 / (self.norm_squared * self.weight), 0.0, 1.0
        prox_kernels.prox(noisy, self.weight, tuple(self.nabla), ascent, iterations, self.p, self.x)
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

    The knob is the penalty. Each iteration has one Gauss-Seidel sweep, red before black. The
    Bregman variable is kept as p, which makes the shrinkage a projection.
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
            x, self.move, _ = wave.advance(x, self.move, x, Pull(target, True), *factors)
        self.x, self.last = x[0].numpy(), noisy
        return self.x


@_vectorised
def _primal_dual(noisy, p, x, ahead, spare, weight, scales, tau, sigma, theta):
    share, theta = np.float32(tau / (1 + tau)), np.float32(theta)
    for z in range(len(x)):
        update_dual(ahead, (sigma, 0.0, 1.0), scales, p, z)
        update_primal(noisy, weight, scales, p, z, spare)
        goal, here, beyond = spare[z].ravel(), x[z].ravel(), ahead[z].ravel()
        for i in range(len(here)):
            move = share * (goal[i] - here[i])
            here[i] += move
            beyond[i] = here[i] + theta * move


@_vectorised
def _split_bregman(noisy, p, x, before, spare, weight, scales, penalty):
    slices, rows, columns = x.shape
    cz, cy, cx = [np.float32(penalty * scale**2) for scale in scales]
    inverse = np.float32(1 / (1 + 2 * (cz + cy + cx)))
    for z in range(slices):
        update_dual(x, (penalty / weight, 0.0, 1.0), scales, p, z)
        update_primal(noisy, weight, scales, p, z, spare)
        now, last, here = spare[z].ravel(), before[z].ravel(), x[z].ravel()
        for i in range(len(here)):  # the residual of the linear system, over its diagonal
            now[i], last[i] = inverse * (now[i] + now[i] - last[i] - here[i]), now[i]
    black, blank = (np.arange(columns + 1) % 2).astype(np.float32), np.zeros(columns, np.float32)
    padded = np.zeros(columns + 2, np.float32)
    for z in range(slices):
        for y in range(rows):
            own, out, on = spare[z, y], x[z, y], black[(z + y) % 2 :]
            up, down = spare[z - 1, y] if z else blank, spare[z + 1, y] if z + 1 < slices else blank
            back, front = (
                spare[z, y - 1] if y else blank,
                spare[z, y + 1] if y + 1 < rows else blank,
            )
            for i in range(columns):
                padded[i + 1] = own[i]
            for i in range(columns):
                reds = cz * (up[i] + down[i]) + cy * (back[i] + front[i])
                out[i] += own[i] + on[i] * inverse * (reds + cx * (padded[i] + padded[i + 2]))
