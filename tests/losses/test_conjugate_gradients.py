import numpy as np
import pytest
import torch

from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.proximal.conjugate_gradients import REDUCTION
from tests.dense import Plain, block_of


@pytest.mark.parametrize("gamma", [0.01, 1.0, 30.0])
def test_the_error_is_within_its_bound_and_falls_from_call_to_call(gamma):
    generator = np.random.default_rng(0)
    a, y, v = (generator.normal(size=size) for size in ((40, 60), 40, 60))
    exact = np.linalg.solve(np.eye(60) + gamma * a.T @ a, v + gamma * a.T @ y) - v
    frames, point = torch.tensor(y).float()[None, None], torch.tensor(v).float()[None, None, None]
    term, bound = LeastSquares(block_of(Plain(a)), frames, weight=1), np.linalg.norm(y - a @ v)
    for _ in range(2):
        term.proximal_map(point).add_step(point, gamma, step := torch.zeros_like(point))
        bound *= REDUCTION
        assert np.linalg.norm(step.flatten().numpy() - exact) <= np.sqrt(gamma) * bound / 2
