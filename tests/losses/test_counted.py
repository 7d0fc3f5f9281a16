import numpy as np
import pytest
import scipy.optimize
import torch

from distrecon.losses.exposure import Exposure
from distrecon.losses.huber import RoundedDeviations
from distrecon.losses.poisson import Poisson
from distrecon.losses.weighted import WeightedSquares
from tests.dense import Plain, block_of

generator = np.random.default_rng(0)
A, TRUTH = generator.random((30, 6)) / 3, generator.random(6) + 0.5
BEAM, DARK = generator.uniform(50, 100, 30), generator.uniform(1, 3, 30)
PASSED = generator.poisson(BEAM * np.exp(-A @ TRUTH) + DARK)
EMITTED = generator.poisson(A @ TRUTH + DARK) + 1
Y = -np.log((PASSED - DARK) / BEAM)
SEEN = np.arange(30) != 4
DELTA = np.hypot(0.1, 0.005 * 1.7)


def huber(misfit):
    return np.where(abs(misfit) < DELTA / 2, misfit**2, DELTA * (abs(misfit) - DELTA / 4))


def likelihood(mean, counts):
    return mean - counts + counts * np.log(counts / mean)


CASES = {
    "weighted": (WeightedSquares, BEAM, Y, lambda p: (PASSED - DARK) / 20 * (p - Y) ** 2 / 2),
    "transmission": (Poisson, BEAM, Y, lambda p: likelihood(BEAM * np.exp(-p) + DARK, PASSED) / 20),
    "linear": (Poisson, None, EMITTED - DARK, lambda p: 20 * likelihood(p + DARK, EMITTED)),
    "rounded": (RoundedDeviations, BEAM, Y, lambda p: huber(p - Y)),
}


def tensor(values):
    return torch.tensor(values).float()[None, None]


@pytest.mark.parametrize("case", CASES)
def test_value_gradient_and_prox_are_those_of_the_stated_loss(case):
    kind, beam, values, loss = CASES[case]
    planes = (None if each is None else each.astype("f4")[None] for each in (beam, DARK))
    frames = tensor(np.where(SEEN, values, np.nan))
    term = kind(block_of(Plain(A)), frames, 3.0, {}, 0.1, exposure=Exposure(*planes, 20.0))

    def g(x):
        return 3 * loss(A @ x)[SEEN].sum()

    v = TRUTH + 0.2
    point = estimate = tensor(v)[None]
    assert term.assess(point)[0] == pytest.approx(g(v), rel=2e-3)
    term.add_gradient(point, gradient := torch.zeros_like(point))
    np.testing.assert_allclose(gradient.flatten(), scipy.optimize.approx_fprime(v, g), rtol=3e-3)
    for _ in range(40):
        term.proximal_map(estimate).add_step(point, 0.3, step := torch.zeros_like(point))
        estimate = point + step
    best = scipy.optimize.minimize(lambda x: 0.3 * g(x) + np.sum((x - v) ** 2) / 2, v).x
    np.testing.assert_allclose(estimate.flatten(), best, atol=2e-3)
