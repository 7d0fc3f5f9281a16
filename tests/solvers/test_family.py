"""Every solver on dense matrices, where NumPy and SciPy know the answer."""

import functools

import numpy as np
import pytest

import distrecon
from distrecon.losses import LOSSES
from distrecon.losses.absolute import AbsoluteDeviations
from tests.dense import Plain, robust_prox, shrink
from tests.scans import relative_error

GENERATOR = np.random.default_rng(0)
A = GENERATOR.normal(size=(6, 10, 12))
Y = A @ GENERATOR.normal(size=12) + GENERATOR.normal(size=(6, 10))
WHOLE_A, WHOLE_Y = A.reshape(60, 12), Y.ravel()

kinds = pytest.mark.parametrize("kind", [distrecon.MatrixOperator, Plain])


def solved(kind=distrecon.MatrixOperator, y=Y, **options):
    options = {"prior": shrink, "strength": 3e3, "tolerance": 1e-6, "iterations": 300, **options}
    found = distrecon.solve([kind(a) for a in A], y, (12,), **options)
    return found.values, found.summary["parameters"], found.summary


def tikhonov(ridge, seen=slice(None)):
    a, y = WHOLE_A[seen], WHOLE_Y[seen]
    return np.linalg.solve(a.T @ a + ridge * np.eye(12), a.T @ y)


@kinds
@pytest.mark.parametrize(
    "options",
    [
        {"solver": "admm"},
        {"solver": "fista"},
        {"solver": "sgd"},
        {"solver": "ipa-vr", "minibatch": 2, "gamma": 0.03},
        {"solver": "ipa-vr", "minibatch": 4, "gamma": 0.03, "selection": "iid"},
        {"solver": "admm", "warm_start": True},
    ],
    ids=str,
)
def test_the_exact_solvers_reach_the_minimiser(kind, options):
    x, used, summary = solved(kind, residual=True, **options)
    assert relative_error(tikhonov(used["weight"]), tikhonov(0)) > 0.05
    assert relative_error(x, tikhonov(used["weight"])) < 1e-3
    assert summary["residual"] < 1e-6


def test_variance_reduction_removes_ipas_error_floor():
    plain, used, _ = solved(solver="ipa", minibatch=2, gamma=0.03)
    assert relative_error(plain, tikhonov(used["weight"])) > 0.02


@pytest.mark.parametrize("solver", ["admm", "fista", "ipa-vr"])
def test_a_missing_measurement_is_left_out(solver):
    y = Y.copy()
    y[2, 3:7] = np.nan
    x, used, _ = solved(y=y, solver=solver, **({"gamma": 0.03} if solver != "fista" else {}))
    assert relative_error(x, tikhonov(used["weight"], ~np.isnan(y.ravel()))) < 1e-3


def test_red_takes_the_steps_of_its_formula():
    x, used, _ = solved(solver="red", step=0.004, tau=20.0, iterations=7)
    expected = np.zeros(12)
    for _ in range(7):
        slope = WHOLE_A.T @ (WHOLE_A @ expected - WHOLE_Y)
        expected -= 0.004 * (slope + 20 * (expected - shrink(expected, used["sigma"])))
    assert relative_error(x, expected) < 1e-5


def test_the_default_step_is_just_below_one_over_the_largest_curvature():
    step = solved(solver="fista", iterations=1)[1]["step"]
    assert 0.9 < step * np.linalg.norm(WHOLE_A, 2) ** 2 < 1


@pytest.mark.parametrize("solver", ["sgd", "red"])
def test_minibatch_gradients_come_near_the_minimiser(solver):
    x, *_ = solved(solver=solver, minibatch=3, prior="none")
    assert relative_error(x, tikhonov(0)) < 0.2


def test_direct_is_tikhonovs_solution_and_strength_scales_its_ridge():
    (x, used, summary), (_, weaker, _) = (
        solved(solver="direct", prior="none", strength=strength, iterations=6)
        for strength in (8, 2)
    )
    assert relative_error(x, tikhonov(used["ridge"])) < 1e-4
    assert used["ridge"] == pytest.approx(4 * weaker["ridge"])
    expected = (np.sum((WHOLE_A @ x - WHOLE_Y) ** 2) + used["ridge"] * x @ x) / 2
    assert summary["objective"] == pytest.approx(expected, rel=1e-4)


@kinds
@pytest.mark.parametrize(
    "options", [{"solver": "admm"}, {"solver": "ipa-vr", "minibatch": 3}], ids=str
)
def test_l1_reaches_its_own_minimiser(monkeypatch, kind, options):
    fixed = functools.partial(AbsoluteDeviations, delta=0.8)
    monkeypatch.setitem(LOSSES, "l1", LOSSES["l1"]._replace(plain=fixed))
    x, used, summary = solved(kind, loss="l1", gamma=0.03, residual=True, **options)
    expected = robust_prox(WHOLE_A, WHOLE_Y, np.zeros(12), 0.8 / used["weight"])
    assert relative_error(x, expected) < 5e-3
    assert summary["residual"] < 1e-4


def test_the_residual_is_the_papers():
    x, used, summary = solved(solver="ipa", minibatch=2, gamma=0.03, iterations=9, residual=True)
    v = x * (1 + used["sigma"] ** 2)  # x = D(v)
    normal = np.eye(12) + 0.03 * WHOLE_A.T @ WHOLE_A
    s = x - np.linalg.solve(normal, 2 * x - v + 0.03 * WHOLE_A.T @ WHOLE_Y)
    assert summary["residual"] == pytest.approx(s @ s / (v @ v), rel=0.01)


def test_a_minibatch_step_that_is_too_long_is_an_error():
    with pytest.raises(distrecon.RunError, match="--step"):
        solved(solver="sgd", step=1.0, prior="none")
