import numpy as np
import pytest
import torch

from distrecon.losses.proximal.conjugate_gradients import REDUCTION, InnerIterations
from tests.dense import Plain, block_of


@pytest.mark.parametrize("gamma", [0.01, 1.0, 30.0])
def test_the_error_is_within_its_bound_and_falls_from_call_to_call(gamma):
    generator = np.random.default_rng(0)
    a, y, v = (generator.normal(size=size) for size in ((40, 60), 40, 60))
    exact = np.linalg.solve(np.eye(60) + gamma * a.T @ a, v + gamma * a.T @ y) - v
    frames, point = torch.tensor(y).float()[None, None], torch.tensor(v).float()[None, None, None]
    inner, bound = InnerIterations(block_of(Plain(a)), {}), np.linalg.norm(y - a @ v)
    for _ in range(2):
        inner.add_prox_step(point, frames, gamma, step := torch.zeros_like(point))
        bound *= REDUCTION
        assert np.linalg.norm(step.flatten().numpy() - exact) <= np.sqrt(gamma) * bound / 2
