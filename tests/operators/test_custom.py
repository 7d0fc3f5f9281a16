import numpy as np
import pytest
import torch

import distrecon
from tests.dense import Plain
from tests.scans import relative_error

A = np.random.default_rng(0).normal(size=(5, 6))
Y = np.ones(5)


class Skewed(Plain):
    def adjoint(self, y):
        return 2 * super().adjoint(y)


class InPlaceMask:
    def __init__(self, known):
        self.known = known

    def forward(self, x):
        return x.mul_(self.known)

    adjoint = forward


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
        (Plain(A), [Y], {}, "not a list"),
        ([Plain(A)], Y, {}, "5 arrays of measurements for 1 operator"),
        ([], [], {}, "0 operators"),
        ([A], [Y], {}, "MatrixOperator"),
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
