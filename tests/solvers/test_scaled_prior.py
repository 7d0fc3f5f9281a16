from types import SimpleNamespace

import pytest
import torch

from distrecon.solvers.scaled_prior import ScaledPrior


@pytest.mark.parametrize(("sigma", "pull"), [(3, 0.9), (2, 0.8), (1, 0.8 / 4), (0, 0)])
def test_below_the_least_sigma_the_pull_falls_with_its_square(sigma, pull):
    trained = SimpleNamespace(least_sigma=0.5, full_scale=0.0)
    shrink = ScaledPrior(trained, lambda x, sigma: x / (1 + sigma**2), contrast=4).denoise
    x = torch.arange(6.0).reshape(1, 1, 2, 3)
    assert torch.allclose(x - shrink(x, sigma), 0.95 * pull * x)
