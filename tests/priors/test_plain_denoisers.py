import numpy as np
import pytest
import torch

import distrecon
from distrecon.api.denoiser import denoiser
from distrecon.priors import NO_PRIOR, PRIORS
from tests.scans import relative_error

ROWS, COLUMNS = np.mgrid[:24, :24]
CLEAN = 1.0 * (np.hypot(ROWS - 11, COLUMNS - 10) < 7) - 0.5 * (COLUMNS > 18)
NOISY = CLEAN + np.random.default_rng(0).normal(0, 0.1, CLEAN.shape)


@pytest.mark.parametrize("name", [name for name in PRIORS if name != NO_PRIOR])
def test_each_prior_lowers_the_error_alike_in_any_unit(name):
    small, large = (denoiser(name)(unit * NOISY, unit * 0.1) / unit for unit in (1e-8, 1e6))
    assert relative_error(small, CLEAN) < 0.95 * relative_error(NOISY, CLEAN)
    assert relative_error(small, large) < 1e-3


def test_it_gives_what_denoise_gives_and_takes_integers_as_they_are():
    counts = (1000 * NOISY).astype(np.int16)
    expected = distrecon.denoise(counts.astype(float), prior="tv", sigma=100).values
    assert relative_error(denoiser("tv")(counts, 100), expected) < 1e-6


@pytest.mark.parametrize("shape", [(2, 3, 8, 9), (2, 1, 3, 8, 9)])
def test_each_batch_entry_has_its_own_sigma_and_the_input_is_kept(shape):
    x, denoise = torch.randn(shape, dtype=torch.float64, requires_grad=True), denoiser("tv")
    before = x.detach().clone()
    found = denoise(x, torch.tensor([0, 0.5]).view(2, 1, 1, 1))
    assert found.dtype == x.dtype
    assert torch.equal(x, before)
    assert torch.allclose(found[0], before[0])
    assert torch.equal(found[1, -1], denoise(before[1, -1], 0.5))
    assert found[1].std() < 0.9 * before[1].std()


def test_thick_slices_are_smoothed_less_along_z():
    stripes = np.ones((6, 8, 8)) * (np.arange(6) % 2)[:, None, None]
    thin, thick = (denoiser("tv", voxel_um=(z, 1, 1))(stripes, 0.2) for z in (1, 10))
    assert relative_error(thick, stripes) < 0.3 * relative_error(thin, stripes)


@pytest.mark.parametrize(
    ("x", "sigma", "words"),
    [
        (np.ones(5), 1, r"shape \(5,\). Give \(y, x\)"),
        (np.ones((0, 4)), 1, "no empty axis"),
        ("a.tif", 1, "a tensor or an array"),
        (torch.ones(4, 4, dtype=torch.complex64), 1, "complex64, but must be real"),
        (np.full((4, 4), np.nan), 1, "NaN"),
        (np.ones((2, 1, 4, 4)), [1, 2, 3], "a batch of 2"),
        (np.ones((4, 4)), -1, "negative"),
        (np.ones((4, 4)), None, "standard deviation"),
    ],
)
def test_wrong_arguments_are_told_what_was_expected(x, sigma, words):
    with pytest.raises(distrecon.InputError, match=words):
        denoiser("tv")(x, sigma)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("median", {}, "The priors are foe, tv"),
        ("tv", {"solver": "admm"}, "takes weights, precision, voxel_um"),
        ("tv", {"voxel_um": (1, 1)}, "three positive lengths"),
        ("tv", {"precision": "bfloat16"}, "precision is for the priors"),
    ],
)
def test_wrong_options_are_refused(name, options, words):
    with pytest.raises(distrecon.InputError, match=words):
        denoiser(name, **options)
