"""The primal-dual and subgradient methods, against cvxpy's optimum."""

import cvxpy
import numpy as np
import pytest
import skimage.data

import distrecon
from tests import convex
from tests.scans import relative_error

SHAPE = (6, 7)
GENERATOR = np.random.default_rng(0)
TRUTH = (skimage.data.camera()[100:220:20, 180:320:20] / 255 - 0.1).clip(0)
A = GENERATOR.random((3, 20, TRUTH.size)) * (GENERATOR.random((3, 20, TRUTH.size)) < 0.15)
THREE_LAYERS = {"depth": 2}


@pytest.fixture(scope="module", params=[THREE_LAYERS, {"depth": 3, "residual": True}], ids=str)
def network(request, tmp_path_factory):
    weights, path = convex.random_weights(**request.param), tmp_path_factory.mktemp("w") / "w"
    weights.write(path)
    return weights, path


def total_variation(x):
    x = cvxpy.reshape(x, SHAPE, order="C")
    down = cvxpy.vstack([cvxpy.diff(x, axis=0), np.zeros((1, SHAPE[1]))])
    right = cvxpy.hstack([cvxpy.diff(x, axis=1), np.zeros((SHAPE[0], 1))])
    return cvxpy.sum(
        cvxpy.norm(cvxpy.vstack([cvxpy.vec(d, order="C") for d in (down, right)]), axis=0)
    )


def penalty(network, x, used):
    return used["weight"] * used["unit"] * convex.expression(network[0], x / used["unit"], SHAPE)


@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_on_a_picture_with_holes_it_ends_at_cvxpys_optimum(network, loss):
    known = GENERATOR.random(SHAPE) < 0.8
    options = {"sigma": 0.1} if loss == "l2" else {"loss": "l1"}
    found = distrecon.inpaint(
        TRUTH, mask=known, prior="icnn", weights=network[1], tolerance=0, iterations=1000, **options
    )
    x, used = cvxpy.Variable(TRUTH.size), found.summary["parameters"]
    misfit = (x - TRUTH.ravel())[known.ravel()]
    data = (
        cvxpy.sum_squares(misfit) / 2 if loss == "l2" else 0.1 * used["unit"] * cvxpy.norm1(misfit)
    )
    objective = data + penalty(network, x, used)
    best = convex.least(objective)
    assert found.summary["objective"] == pytest.approx(best, rel=1e-3)
    x.value = found.values.ravel()
    assert objective.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("network", [THREE_LAYERS], indirect=True, ids=str)
def test_on_poisson_counts_with_a_background_it_ends_at_cvxpys_optimum(network):
    counts = GENERATOR.poisson(30 * A @ TRUTH.ravel() + 5)
    found = distrecon.solve(
        [distrecon.MatrixOperator(a) for a in A],
        counts,
        SHAPE,
        solver="pdhg",
        loss="poisson",
        background=5,
        nonnegative=True,
        prior="icnn",
        weights=network[1],
        tolerance=0,
        iterations=400,
    )
    x = cvxpy.Variable(TRUTH.size)
    # Each block's likelihood counts as many times as its mean signal.
    terms = (
        (n.mean() - 5) * cvxpy.sum(cvxpy.kl_div(n, a @ x + 5))
        for a, n in zip(A, counts, strict=True)
    )
    best = convex.least(sum(terms) + penalty(network, x, found.summary["parameters"]), x >= 0)
    assert (x.value < 1e-4).any()
    assert found.summary["objective"] == pytest.approx(best, rel=1e-3)
    assert relative_error(found.values.ravel(), x.value) < 0.02


@pytest.mark.parametrize(
    ("options", "gap"),
    [
        ({"solver": "pdhg"}, 1e-3),
        ({"solver": "subgradient", "step": 0.002, "iterations": 1500}, 0.05),
        ({"solver": "subgradient", "step": 1, "diminishing": True}, 0.03),
    ],
    ids=str,
)
@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_tv_denoising_ends_at_cvxpys_optimum(options, gap, loss):
    found = distrecon.denoise(TRUTH, prior="tv", fidelity=12, loss=loss, tolerance=0, **options)
    x = cvxpy.Variable(TRUTH.size)
    misfit = x - TRUTH.ravel()
    data = cvxpy.sum_squares(misfit) / 2 if loss == "l2" else cvxpy.norm1(misfit)
    best = convex.least(objective := data + 7 / 12 * total_variation(x))
    x.value = found.values.ravel()
    assert objective.value == pytest.approx(best, rel=gap)


@pytest.mark.parametrize("prior", ["beltrami", "quadratic"])
def test_with_smooth_energies_it_ends_where_the_pde_does(prior):
    wave, primal_dual = (
        distrecon.denoise(TRUTH, prior=prior, sigma=0.1, solver=solver, tolerance=1e-6).values
        for solver in ("pde", "pdhg")
    )
    assert np.abs(wave - primal_dual).max() < 1e-4


def test_the_diminishing_step_is_the_first_over_k():
    y = A[0] @ TRUTH.ravel()
    options = {"prior": "none", "step": 0.05, "diminishing": True, "iterations": 5, "tolerance": 0}
    found = distrecon.solve(
        [distrecon.MatrixOperator(A[0])], [y], SHAPE, solver="subgradient", **options
    )
    expected = np.zeros(TRUTH.size)
    for k in range(1, 6):
        expected -= 0.05 / k * A[0].T @ (A[0] @ expected - y)
    assert relative_error(found.values.ravel(), expected) < 1e-5
