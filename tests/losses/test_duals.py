"""Each loss's step in its dual variable, against brute-force minimisation pixel by pixel."""

import functools

import numpy as np
import pytest
import scipy.optimize
import torch

from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.losses.exposure import Exposure
from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.term import BlockArray
from tests.dense import Plain, block_of
from tests.losses.test_counted import CASES, DARK, EMITTED, SEEN, Y, tensor

PLAIN = {
    "l2": (LeastSquares, lambda p: (p - Y) ** 2 / 2),
    "l1": (functools.partial(AbsoluteDeviations, delta=0.1), lambda p: 0.1 * abs(p - Y)),
}


def term_and_loss(case):
    identity = block_of(Plain(np.eye(len(Y))))
    if case in PLAIN:
        kind, loss = PLAIN[case]
        return kind(identity, tensor(np.where(SEEN, Y, np.nan)), 3.0), Y, loss
    kind, beam, values, loss = CASES[case]
    planes = (None if each is None else each.astype("f4")[None] for each in (beam, DARK))
    frames = tensor(np.where(SEEN, values, np.nan))
    return kind(identity, frames, 3.0, {}, 0.1, exposure=Exposure(*planes, 20.0)), values, loss


def added(method, *arguments):
    method(*arguments, total := torch.zeros_like(arguments[0]))
    return total.numpy().ravel() / 3


@pytest.mark.parametrize("case", [*PLAIN, *CASES])
@pytest.mark.parametrize("step", [0.05, 4.0])
def test_the_dual_step_is_what_the_losses_proximal_map_leaves(case, step):
    term, values, loss = term_and_loss(case)
    point = values + np.random.default_rng(1).normal(0, 0.2, len(values))
    point[EMITTED == 1] = values[EMITTED == 1] + 0.1  # below that, the linear loss is a parabola
    steps = step * added(term.add_curvature, tensor(np.ones(len(values)))[None])
    dual = np.zeros(len(values))
    for _ in range(2):
        found = added(term.add_dual_step, tensor(point)[None], step)
        for i in np.flatnonzero(SEEN):
            v = point[i] + dual[i] / steps[i]

            def energy(t, i=i, v=v):
                return (
                    loss(np.where(np.arange(len(values)) == i, t, values))[i]
                    + steps[i] * (t - v) ** 2 / 2
                )

            bounds = sorted((v, values[i]))
            t = scipy.optimize.minimize_scalar(energy, bounds=bounds, options={"xatol": 1e-8}).x
            dual[i] = steps[i] * (v - t)
        np.testing.assert_allclose(found, dual, rtol=5e-3, atol=2e-4)
    assert term.state.get(BlockArray.DUAL) is not None


@pytest.mark.parametrize("case", [*PLAIN, *CASES])
def test_the_subgradient_is_the_losses_slope(case):
    term, values, loss = term_and_loss(case)
    point = values + np.linspace(-0.3, 0.3, len(values))
    slope = (loss(point + 1e-6) - loss(point - 1e-6)) / 2e-6 * SEEN
    np.testing.assert_allclose(
        added(term.add_gradient, tensor(point)[None]), slope, rtol=5e-3, atol=1e-4
    )
