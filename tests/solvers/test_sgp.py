"""The solvers of the wavelet prior: against cvxpy, and with networks that mislead them."""

import functools

import cvxpy
import numpy as np
import pytest
import skimage.data
import torch

import distrecon
from distrecon.priors.networks.weights import SHIPPED
from distrecon.priors.wavelet.transform import analyse
from distrecon.solvers import SOLVERS
from distrecon.solvers.data_term import value
from distrecon.solvers.learned.network import StepNetwork
from tests import convex
from tests.scans import relative_error

GENERATOR = np.random.default_rng(0)
SMALL = skimage.data.camera()[100:220:12, 180:324:12] / 255
A = GENERATOR.normal(size=(90, SMALL.size))
Y = A @ SMALL.ravel() + GENERATOR.normal(size=90)
W = analyse(torch.eye(SMALL.size).view(-1, *SMALL.shape)).flatten(1).T.numpy()

PHOTO = skimage.data.camera()[100:180, 190:286] / np.float32(255)
KNOWN = GENERATOR.random(PHOTO.shape) < 0.5

solve = functools.partial(
    distrecon.solve, [distrecon.MatrixOperator(A)], [Y], SMALL.shape, prior="wavelet", noise=1
)


@pytest.fixture(scope="module")
def fistas():
    return solve(solver="fista", iterations=2000, tolerance=0)


def test_fistas_optimum_is_cvxpys(fistas):
    x, weight = cvxpy.Variable(SMALL.size), fistas.summary["parameters"]["weight"]
    least = convex.least(cvxpy.sum_squares(A @ x - Y) / 2 + weight * cvxpy.norm1(W @ x))
    assert fistas.summary["objective"] == pytest.approx(least, rel=1e-5)
    assert relative_error(fistas.values.ravel(), x.value) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": name} for name in ("ista", "sgp", "sgp-learned", "admm", "pdhg")),
        {"solver": "sgp-learned", "scaling": "scalar"},
        {"solver": "fista", "continuation": True},
        {"solver": "fista", "step": 1.0},
        {"solver": "ista", "step": 1.0},
    ],
    ids=str,
)
def test_each_solver_ends_there(fistas, options):
    found = solve(iterations=800, tolerance=1e-5, **options)
    assert found.summary["objective"] == pytest.approx(fistas.summary["objective"], rel=2e-3)


@pytest.mark.parametrize("solver", ["admm", "ipa", "ipa-vr"])
def test_a_first_iterate_that_the_threshold_clears_is_not_taken_for_the_end(fistas, solver):
    assert not solve(solver=solver, iterations=1).values.any()
    assert relative_error(solve(solver=solver).values, fistas.values) < 0.2


def test_continuation_does_not_stop_before_the_weight_is_its_own():
    options = {"mask": KNOWN, "prior": "wavelet", "tolerance": 0.1}
    assert distrecon.inpaint(PHOTO, solver="fista", **options).summary["iterations"] == 1
    found = distrecon.inpaint(PHOTO, **options).summary
    assert (found["parameters"]["solver"], found["parameters"]["continuation"]) == ("fista", True)
    pull = found["parameters"]["weight"] / np.ptp(PHOTO)
    assert found["iterations"] == pytest.approx(np.log(pull / 0.1) / np.log(0.85), abs=3)


def test_the_search_does_not_stall_where_the_objective_is_nearly_flat():
    options = {"mask": KNOWN, "prior": "wavelet", "iterations": 1500, "tolerance": 0}
    learned, plain = (
        distrecon.inpaint(PHOTO, solver=solver, **options).summary["objective"]
        for solver in ("sgp-learned", "fista")
    )
    assert learned == pytest.approx(plain, rel=3e-5)


def test_the_pde_ripples_near_there(fistas):
    found = solve(solver="pde")
    assert found.summary["objective"] == pytest.approx(fistas.summary["objective"], rel=0.01)


def test_backtracking_halves_a_step_that_is_too_long():
    step = solve(solver="ista", step=1.0, iterations=50).summary["parameters"]["step"]
    assert 0.5 < step * np.linalg.norm(A, 2) ** 2 < 4


NETWORKS = {
    "untrained": StepNetwork("diagonal").requires_grad_(False).forward,
    "random": lambda seen: (4 * torch.randn(seen.gradient.shape)).exp(),
    "uphill": lambda seen: torch.full(seen.gradient.shape, -50.0),
    "huge": lambda seen: torch.full(seen.gradient.shape, 1e30),
    "still": lambda seen: torch.zeros(seen.gradient.shape),
    "nan": lambda seen: torch.full(seen.gradient.shape, torch.nan),
    "one infinity": lambda seen: 1 / seen.gradient.abs().sub(seen.gradient.abs().max()).abs(),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_with_any_network_the_objective_never_rises_and_ends_at_fistas(monkeypatch, fistas, name):
    monkeypatch.setattr(StepNetwork, "forward", lambda _, seen: NETWORKS[name](seen))
    step, values = SOLVERS["sgp-learned"].step, []

    def watched(solver, problem, state):
        state = step(solver, problem, state)
        values.append(value(problem, state.x) + problem.penalty(state.x))
        return state

    monkeypatch.setattr(SOLVERS["sgp-learned"], "step", watched)
    found = solve(solver="sgp-learned", iterations=400, tolerance=0)
    assert (np.diff(values) <= 0).all()
    assert values[-1] == pytest.approx(fistas.summary["objective"], rel=1e-5)
    assert relative_error(found.values, fistas.values) < 0.005


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-6, 0), (65535, 3e4)])
def test_twenty_learned_steps_come_far_nearer_than_fistas_at_any_scale(scale, offset):
    def inpaint(solver, iterations):
        options = {"solver": solver, "iterations": iterations, "tolerance": 0, "prior": "wavelet"}
        return distrecon.inpaint(scale * PHOTO + offset, mask=KNOWN, **options).values

    optimum = inpaint("fista", 1000)
    learned, plain = (relative_error(inpaint(s, 20), optimum) for s in ("sgp-learned", "fista"))
    assert learned < 0.7 * plain


@pytest.mark.parametrize("shape", [(1, 9), (3, 2), (17, 5), (2, 13, 31)], ids=str)
def test_the_network_takes_any_shape(shape):
    image = GENERATOR.random(shape, np.float32)
    known = np.arange(image.size).reshape(shape) % 3 > 0
    learned, plain = (
        distrecon.inpaint(image, mask=known, prior="wavelet", solver=solver, sigma=0.1, tolerance=0)
        for solver in ("sgp-learned", "fista")
    )
    assert learned.summary["objective"] == pytest.approx(plain.summary["objective"], rel=1e-3)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": "tv"}, "choose from wavelet"),
        ({"solver": "sgp", "prior": "cnn"}, "cannot take the prior cnn"),
        ({"loss": "l1"}, "cannot take"),
        ({"weights": SHIPPED / "cnn.safetensors"}, "for the network 'cnn'"),
        ({"weights": SHIPPED / "stepsize-scalar.safetensors", "scaling": "diagonal"}, "are scalar"),
    ],
)
def test_what_cannot_work_is_refused(options, words):
    with pytest.raises(distrecon.InputError, match=words):
        solve(**{"solver": "sgp-learned", **options})
