import numpy as np
import pytest
import scipy.ndimage
import torch
from torch import nn

import distrecon
from distrecon.priors.custom import CustomPrior
from distrecon.priors.patches import PatchedDenoiser
from tests.scans import relative_error


class Scaled(nn.Module):
    def forward(self, x, sigma):
        assert x.shape[1] == 1
        return x * sigma


def test_a_module_gets_slices_in_evaluation_mode_and_is_left_as_it_was():
    module, x = nn.Sequential(nn.Dropout(), nn.Conv2d(1, 1, 1)), torch.randn(2, 3, 4, 5)
    found = PatchedDenoiser(CustomPrior(module))(x, 1.0)
    assert torch.allclose(found, x * module[1].weight + module[1].bias, atol=1e-6)
    assert module.training
    assert not found.requires_grad


def test_a_3d_module_gets_each_channel_as_a_volume():
    module, x = nn.Conv3d(1, 1, 3, padding=1), torch.randn(2, 3, 4, 5)
    found = PatchedDenoiser(CustomPrior(nn.Sequential(module)))(x, 1.0)
    assert torch.allclose(found, module(x[:, None])[:, 0], atol=1e-6)


@pytest.mark.parametrize("denoise", [Scaled(), lambda x, s: x.mul_(s), lambda x, s: x.numpy() * s])
def test_sigma_is_passed_and_the_input_is_kept(denoise):
    x = torch.ones(2, 1, 4, 5)
    assert torch.equal(CustomPrior(denoise)(x, 0.5), x / 2)


def test_a_halo_lets_a_function_work_in_patches():
    shapes, x = [], torch.randn(1, 2, 40, 1100)

    def blur(x):
        shapes.append(x.shape)
        return scipy.ndimage.uniform_filter(x.numpy(), (1, 1, 7, 7))

    whole = PatchedDenoiser(CustomPrior(blur))(x, 1.0)
    blur.halo = 3
    assert relative_error(PatchedDenoiser(CustomPrior(blur))(x, 1.0), whole) < 1e-6
    assert len(shapes) == 1 + 3


@pytest.mark.parametrize(
    ("denoise", "words"), [(lambda x: None, "NoneType"), (lambda x: x[0], "shape")]
)
def test_a_wrong_result_is_named(denoise, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.denoise(np.eye(8), prior=denoise, sigma=1)
