import numpy as np
import pytest
import torch

import distrecon

SAMPLED = np.random.default_rng(0).random((8, 9)) < 0.4


def test_it_gives_numpys_samples_with_their_adjoint_and_inverse():
    operator, x = distrecon.PartialFourier(SAMPLED), torch.randn(8, 9)
    expected = np.fft.fft2(x.numpy(), norm="ortho")[SAMPLED]
    assert np.allclose(operator.forward(x), np.c_[expected.real, expected.imag], atol=1e-5)
    y = torch.randn(len(expected), 2)
    assert np.isclose((operator.forward(x) * y).sum(), (x * operator.adjoint(y)).sum(), rtol=1e-4)
    stretched = y + 3 * operator.forward(operator.adjoint(y))
    assert np.allclose(operator.solve(stretched, 3), y, atol=1e-5)


@pytest.mark.parametrize("sampled", [np.zeros((4, 4)), np.ones(4)])
def test_a_pattern_that_marks_nothing_in_a_picture_is_refused(sampled):
    with pytest.raises(distrecon.InputError, match="marks at least one"):
        distrecon.PartialFourier(sampled)


def test_a_picture_of_another_size_is_refused():
    with pytest.raises(distrecon.InputError, match="one size"):
        distrecon.solve([distrecon.PartialFourier(SAMPLED)], [np.ones((SAMPLED.sum(), 2))], (9, 8))
