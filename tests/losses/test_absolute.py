import numpy as np
import pytest
import torch

import distrecon
from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.numerics import arrays
from tests.born_reference import dense_matrix, small_model, whole_operator
from tests.dense import Plain, block_of, robust_prox
from tests.scans import relative_error


@pytest.mark.parametrize("kind", [distrecon.MatrixOperator, Plain])
def test_repeated_calls_reach_the_prox_of_a_matrix(kind):
    generator = np.random.default_rng(0)
    a, y, v = (generator.normal(size=size) for size in ((9, 12), 9, 12))
    frames, point = torch.tensor(y).float()[None, None], torch.tensor(v).float()[None, None, None]
    term = AbsoluteDeviations(block_of(kind(a)), frames, weight=2, delta=0.7)
    for _ in range(100):
        term.proximal_map(point).add_step(point, 0.1, step := torch.zeros_like(point))
    assert relative_error(step.flatten(), robust_prox(a, y, v, 0.1 * 2 * 0.7) - v) < 1e-3


def test_repeated_calls_reach_the_prox_of_the_born_model_with_a_bad_pixel():
    model, gamma = small_model((6, 8), 2, 3), 2e-3
    frames, v = torch.randn(3, 6, 8), 0.02 * torch.randn(model.volume_shape)
    frames[1, 2, 3] = torch.nan
    term, z = AbsoluteDeviations(whole_operator(model), frames, weight=1, delta=0.3), v
    for _ in range(300):
        total = arrays.zeros(model.basis.shape)
        term.proximal_map(model.basis.analyse(z)).add_step(model.basis.analyse(v), gamma, total)
        z = v + model.basis.synthesise(total)
    seen = ~frames.isnan().flatten().numpy()
    a, y = dense_matrix(model)[seen], frames.flatten().double().numpy()[seen]
    expected = robust_prox(a, y, v.flatten().double().numpy(), gamma * 0.3)
    assert relative_error(z.flatten(), expected) < 5e-3


def test_the_value_is_the_sum_of_the_deviations():
    y = torch.tensor([[[3.0, -4.0, torch.nan]]])
    term = AbsoluteDeviations(block_of(Plain(np.eye(3))), y, weight=2, delta=0.5)
    assert term.assess(torch.ones(1, 1, 1, 3))[0] == pytest.approx(2 * 0.5 * (2 + 5))
