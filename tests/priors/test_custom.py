import functools

import numpy as np
import pytest
import scipy.ndimage
import torch
from torch import nn
from torch.nn import functional

import distrecon
from distrecon.priors.custom import CustomPrior
from distrecon.priors.patches import PatchedDenoiser
from distrecon.solvers.scaled_prior import ScaledPrior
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


def smooth(x, sigma):
    """Smooth in proportion to σ over the local range, which no offset or unit changes."""
    mean = functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
    spread = functional.max_pool2d(x, 3, 1, 1) + functional.max_pool2d(-x, 3, 1, 1)
    return torch.lerp(x, mean, sigma / (sigma + spread))


class Clipping(nn.Module):
    def __init__(self, low=0, high=1):
        super().__init__()
        self.value_range = low, high

    def forward(self, x, sigma):
        assert x.shape[:2] == (1, 1)
        return smooth(x.clamp(*self.value_range), sigma).clamp(*self.value_range)


def with_attributes(function, **attributes):
    vars(copy := functools.partial(function)).update(attributes)
    return copy


@pytest.mark.parametrize(("ndim", "shapes"), [(2, [(1, 1, 4, 5)] * 6), (3, [(1, 1, 3, 4, 5)] * 2)])
def test_a_function_gets_the_axes_that_it_asks_for(ndim, shapes):
    seen, x = [], torch.randn(2, 3, 4, 5)
    double = with_attributes(lambda x: seen.append(x.shape) or 2 * x, ndim=ndim)
    assert torch.equal(PatchedDenoiser(CustomPrior(double))(x, 1.0), 2 * x)
    assert seen == shapes


@pytest.mark.parametrize(("unit", "value_range"), [(1e-6, (0, 1)), (1e4, (0, 1)), (1, (-1, 255))])
def test_a_denoiser_that_clips_solves_as_one_that_does_not_in_any_unit(unit, value_range):
    truth = torch.zeros(16, 16)
    truth[2:7, 3:9], truth[9:14, 6:13] = 1, -1
    noisy = truth + 0.2 * torch.randn(16, 16)

    def solve(prior, unit):
        operators, measured = [distrecon.MatrixOperator(torch.eye(256))], [unit * noisy.flatten()]
        options = {"prior": prior, "noise": 0.2 * unit, "solver": "admm", "iterations": 5}
        return distrecon.solve(operators, measured, (16, 16), **options).values / unit

    found = solve(Clipping(*value_range), unit)
    assert relative_error(found, solve(with_attributes(smooth, ndim=2), 1)) < 1e-4
    assert relative_error(found, truth) < 0.95 * relative_error(noisy, truth)


def test_all_patches_share_one_mapping_and_what_exceeds_the_range_is_kept():
    x = torch.randn(1, 2, 8, 1100) * torch.linspace(0.01, 0.5, 1100)
    x[0, 0, 4, 20] = 1000
    (module := Clipping()).halo = 1
    prior = CustomPrior(module)
    found = ScaledPrior(prior, PatchedDenoiser(prior), contrast=1.0).denoise(x, 0.1)
    assert found[0, 0, 4, 20] == pytest.approx(1000, abs=1)
    assert relative_error(found[..., 30:], smooth(x, 0.1)[..., 30:]) < 1e-5


@pytest.mark.parametrize(
    "wrong", [{"ndim": 4}, {"value_range": (1, 0)}, {"value_range": 1}, {"value_range": (0, 1, 2)}]
)
def test_a_wrong_attribute_is_named(wrong):
    with pytest.raises(distrecon.InputError, match=f"prior's {next(iter(wrong))} is"):
        CustomPrior(with_attributes(smooth, **wrong))
