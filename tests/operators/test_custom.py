import pickle

import numpy as np
import pytest
import ray.cloudpickle
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
import torch

import distrecon
from distrecon.planning.resources import ClusterResources
from distrecon.planning.user_operators import plan_custom
from distrecon.settings import CustomSettings
from tests.dense import Plain
from tests.scans import relative_error

A = np.random.default_rng(0).normal(size=(5, 6))
Y = np.ones(5)

RANDOM = np.random.default_rng(1)
TALL = RANDOM.normal(size=(24, 6))
COMPLEX = TALL + 1j * RANDOM.normal(size=(24, 6))
TRUTH, NOISE = RANDOM.uniform(0.05, 0.3, 6), RANDOM.normal(size=24)
TENSOR = torch.tensor(TALL).float()
EXACT = {"prior": "none", "iterations": 60, "tolerance": 1e-5}


class Skewed(Plain):
    def adjoint(self, y):
        return 2 * super().adjoint(y)


class InPlaceMask:
    def __init__(self, known):
        self.known = known

    def forward(self, x):
        return x.mul_(self.known)

    adjoint = forward


class Physics(torch.nn.Module):
    """Like deepinv's: it wants a batch, adds noise in `forward`, and has a rough adjoint."""

    def __init__(self, matrix, axes=(1, 1, 2, 3)):
        super().__init__()
        self.matrix, self.axes = as_single(matrix), axes

    def forward(self, x):
        return self.A(x) + torch.randn(len(self.matrix))

    def A(self, x):  # noqa: N802
        assert x.shape == self.axes
        return (self.matrix @ x.flatten().to(self.matrix))[None, None]

    def A_adjoint(self, y):  # noqa: N802
        return (y[0, 0] @ self.matrix.conj() + 0.3 * y[0, 0, :6]).reshape(self.axes)


class ForComplexUnknowns:
    """Its `solve` is right for complex unknowns, and so is wrong for real ones."""

    def __init__(self, matrix):
        self.matrix = matrix

    def forward(self, x):
        return self.matrix @ x.numpy().ravel()

    def adjoint(self, y):
        return self.matrix.conj().T @ y.numpy()

    def solve(self, y, gamma):
        return np.linalg.solve(np.eye(len(y)) + gamma * self.matrix @ self.matrix.conj().T, y)


class Transmission(torch.nn.Module):
    def forward(self, x):
        return torch.exp(-TENSOR @ x.flatten())

    def adjoint(self, y):
        raise distrecon.InputError("This model has no adjoint.")


def as_single(matrix):
    return torch.tensor(matrix).to(torch.complex64 if np.iscomplexobj(matrix) else torch.float32)


def as_function(matrix):
    tensor = as_single(matrix)
    return lambda x: tensor @ x.flatten().to(tensor)


KINDS = [
    np.asarray,
    scipy.sparse.csr_array,
    scipy.sparse.linalg.aslinearoperator,
    lambda matrix: torch.tensor(matrix).to_sparse(),
    Physics,
    ForComplexUnknowns,
    as_function,
]


@pytest.mark.parametrize("matrix", [TALL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("kind", KINDS)
def test_every_linear_kind_gives_least_squares(kind, matrix):
    y = matrix @ TRUTH + 0.3 * NOISE
    y[3] = np.nan
    a, known = np.delete(matrix, 3, 0), np.delete(y, 3)
    expected = np.linalg.lstsq(np.vstack([a.real, a.imag]), np.r_[known.real, known.imag])[0]
    found = distrecon.solve(kind(matrix), y, (2, 3), **EXACT)
    assert relative_error(found.values.ravel(), expected) < 2e-3


@pytest.mark.parametrize(
    ("shape", "axes"),
    [((3, 1, 2), (1, 1, 3, 1, 2)), ((3, 1, 2), (1, 3, 1, 2)), ((3, 1, 1, 2), (1, 3, 1, 2))],
)
def test_a_physics_gets_the_axes_that_it_wants(shape, axes):
    found = distrecon.solve(Physics(TALL, axes), TALL @ TRUTH, shape, **EXACT)
    assert relative_error(found.values.ravel(), TRUTH) < 1e-3


def test_partial_fourier_takes_complex_measurements():
    operator, picture = distrecon.PartialFourier(np.ones((2, 3))), TRUTH.reshape(2, 3)
    found = distrecon.solve(operator, np.fft.fft2(picture, norm="ortho").ravel(), (2, 3), **EXACT)
    assert relative_error(found.values, picture) < 1e-3


@pytest.mark.parametrize(
    ("operator", "model", "solver"),
    [
        (Transmission(), lambda x: np.exp(-TALL @ x), "ipa-vr"),
        (Transmission(), lambda x: np.exp(-TALL @ x), "admm"),
        (lambda x: TENSOR @ x + 5, lambda x: TALL @ x + 5, "fista"),
        (lambda x: torch.exp(1j * (TENSOR @ x)), lambda x: np.exp(1j * TALL @ x), "ipa-vr"),
    ],
)
def test_a_nonlinear_block_beside_a_linear_one_gives_least_squares(operator, model, solver):
    measured = [model(TRUTH) + 0.05 * NOISE, A[:2] @ TRUTH]
    measured[0][3] = np.nan

    def misfit(x):
        both = np.delete(np.r_[model(x) - measured[0], A[:2] @ x - measured[1]], 3)
        return np.r_[both.real, both.imag]

    expected = scipy.optimize.least_squares(misfit, TRUTH).x
    found = distrecon.solve([operator, Plain(A[:2])], measured, (6,), solver=solver, **EXACT)
    assert relative_error(found.values, expected) < 5e-3


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_nonlinearity_is_found_in_any_unit(unit):
    with torch.no_grad():
        found = distrecon.solve(
            lambda x: torch.tanh(TENSOR @ x / unit), np.tanh(TALL @ TRUTH), (6,), **EXACT
        )
    assert relative_error(found.values / unit, TRUTH) < 1e-3


@pytest.mark.parametrize(("loss", "outlier"), [("l2", 0), ("l1", 5)])
def test_intensities_are_solved_from_a_guess(loss, outlier):
    forward, y = as_function(COMPLEX), abs(COMPLEX @ TRUTH) ** 2
    y[0] += outlier
    options = {"initial": np.full(6, 0.2), "loss": loss, **EXACT}
    found = distrecon.solve(lambda x: forward(x).abs() ** 2, y, (6,), **options)
    assert relative_error(found.values, TRUTH) < (0.03 if outlier else 1e-3)


def test_a_plan_of_every_kind_can_be_sent_to_a_worker():
    operators = [*(kind(TALL) for kind in KINDS), Transmission()]
    measured = [np.zeros(24, np.float32)] * len(operators)
    plan = plan_custom(
        operators, measured, CustomSettings(shape=(2, 3)), ClusterResources.in_process()
    )
    model, x = pickle.loads(ray.cloudpickle.dumps(plan)).model, torch.tensor(TRUTH).float()
    for block, expected in enumerate([*[TALL @ TRUTH] * len(KINDS), np.exp(-TALL @ TRUTH)]):
        misfit = model.operator([block], x.device).compare(x, torch.zeros(1, 1, 24)).misfit
        assert relative_error(misfit.ravel(), expected) < 1e-5


@pytest.mark.parametrize("shape", [(4, 9), (9, 4)])
def test_a_matrixs_solve_equals_numpys(shape):
    a, y = torch.randn(shape), torch.randn(shape[0])
    expected = np.linalg.solve(np.eye(shape[0]) + 3 * (a @ a.T).numpy(), y.numpy())
    assert relative_error(distrecon.MatrixOperator(a).solve(y, 3), expected) < 1e-4


def test_an_operator_sees_its_own_shapes_and_may_work_in_place():
    truth, known = torch.zeros(20, 24), torch.rand(20, 24) < 0.6
    truth[5:15, 8:20] = 1
    found = distrecon.solve([InPlaceMask(known)], [truth * known], (20, 24), prior="tv")
    assert relative_error(found.values, truth) < 0.2


def test_blocks_of_different_sizes_can_be_held_out():
    generator = np.random.default_rng(0)
    matrices, x = (
        [generator.normal(size=(rows, 6)) for rows in (9, 4, 7, 5)],
        generator.normal(size=6),
    )
    operators, measured = list(map(distrecon.MatrixOperator, matrices)), [a @ x for a in matrices]
    found = distrecon.solve(operators, measured, (6,), prior="none", holdout=4)
    assert found.summary["holdout_explained"] > 0.99


@pytest.mark.parametrize(
    ("operators", "measurements", "options", "words"),
    [
        (Plain(A), [Y, Y], {}, "2 arrays of measurements for 1 operator"),
        ([A, A], Y, {}, "5 arrays of measurements for 2 operators"),
        ([], [], {}, "0 operators"),
        ([None], [Y], {}, "Operator 0: it is of the type NoneType. Give a matrix"),
        (A, None, {}, "real or complex numbers"),
        (scipy.sparse.eye(5), Y, {}, "5 columns"),
        (scipy.sparse.linalg.LinearOperator(A.shape, A.dot), Y, {}, "needs rmatvec"),
        (1j * A, Y, {}, "the measurements are real"),
        (1j * A, 1j * Y, {"loss": "poisson"}, "needs counts"),
        (lambda x: x.reshape(2, 3), np.ones((3, 2)), {}, r"measurements' shape \(3, 2\)"),
        (lambda x: torch.tensor(A) @ x, Y, {}, r"float32 tensor of shape \(6,\)"),
        (lambda x: x[:5].to("meta"), Y, {}, "on the device cpu"),
        (lambda x: None, Y, {}, "type NoneType. It must return"),
        (lambda x: A @ x.numpy(), Y, {}, "no adjoint, and torch cannot"),
        (lambda x: np.exp(A @ x.numpy()), Y, {}, "not linear, and torch cannot"),
        (lambda x: x[:5] + x[:5].detach(), Y, {}, "detached"),
        (lambda x: x[:5] + torch.randn(5), Y, {}, "different results"),
        (lambda x: x[:5].log(), Y, {}, "not finite at the start"),
        (lambda x: x[:5] ** 2, Y, {}, "derivative is zero.*`initial`"),
        (Transmission(), NOISE, {"loss": "poisson"}, "not linear, and the loss poisson"),
        (Transmission(), NOISE, {"solver": "direct"}, "not linear, and the solver direct"),
        ([Plain(A), Skewed(A)], [Y, Y], {}, "Operator 1: its adjoint"),
        ([Plain(A)], [Y[:4]], {}, "4 real numbers were expected"),
        ([distrecon.MatrixOperator(A[:, :4])], [Y], {}, "4 columns"),
        ([Plain(A)], [1j * Y], {}, "imaginary"),
        ([Plain(A)], [np.inf * Y], {}, "finite"),
        ([Plain(A)], [Y], {"crop": "0:1,0:1"}, "unknown key 'crop'"),
    ],
)
def test_a_faulty_problem_is_refused(operators, measurements, options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.solve(operators, measurements, (6,), **options)
