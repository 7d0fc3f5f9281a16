import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.restoration import denoise_tv_chambolle

from distrecon.priors.total_variation import TotalVariation
from tests.scans import relative_error


def test_on_cubic_voxels_it_equals_scikit_image():
    x = torch.rand(2, 6, 9, 11)
    found = TotalVariation(iterations=2000)(x, np.sqrt(0.1))
    expected = [denoise_tv_chambolle(c, 0.1, eps=0, max_num_iter=4000) for c in x.double().numpy()]
    assert relative_error(found, expected) < 1e-3


def test_on_thick_voxels_it_equals_brute_force_minimisation():
    noisy = torch.rand(1, 3, 4, 4)

    def energy(flat):
        x = flat.reshape(3, 4, 4)
        steps = [np.diff(x, axis=a, append=x.take([-1], a)) * s for a, s in enumerate((0.25, 1, 1))]
        lengths = np.sqrt(np.square(steps).sum(0) + 1e-9)
        return np.sum((x - noisy[0].numpy()) ** 2) / 2 + 0.06 * lengths.sum()

    best = scipy.optimize.minimize(energy, noisy.double().numpy().ravel(), method="BFGS").x
    found = TotalVariation((2.0, 0.5, 0.5), iterations=2000)(noisy, np.sqrt(0.06))
    assert relative_error(found.ravel(), best) < 2e-3


@pytest.mark.parametrize(("axis", "expected"), [(1, 6 * 8 / 4), (2, 4 * 8), (3, 4 * 6)])
def test_a_step_costs_its_physical_area(axis, expected):
    x = torch.zeros(1, 4, 6, 8)
    x.narrow(axis, 0, 2).fill_(1)
    assert TotalVariation((2.0, 0.5, 0.5)).value(x) == pytest.approx(expected)


@given(st.tuples(st.integers(1, 2), st.integers(1, 7), st.integers(1, 9), st.integers(2, 40)))
def test_numba_equals_torch_from_a_warm_start(shape):
    prior, x = TotalVariation((3.0, 1.0, 1.0)), torch.randn(shape)
    fast, plain = prior.warm_start(x), prior.warm_start(x)
    for _ in range(2):
        assert relative_error(prior(x, 0.6, fast), prior.prox_with_torch(x, 0.36, plain)) < 1e-5
    assert relative_error(fast, plain) < 1e-5


def test_no_noise_changes_nothing():
    x = torch.randn(2, 3, 4, 5)
    assert torch.equal(TotalVariation()(x, 0), x)
