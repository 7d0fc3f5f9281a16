"""The accelerated PDE on pictures, where its energy and its limits have closed forms."""

import math

import numpy as np
import pytest
import scipy.fft
import skimage.data
import tifffile
import torch
from skimage.restoration import denoise_tv_chambolle

import distrecon
from distrecon.priors.variational.wave import DataGradient, Wave
from distrecon.solvers.pde_schemes import SCHEMES
from tests import variational
from tests.variational import ENERGIES

GENERATOR = np.random.default_rng(0)
CLEAN = skimage.data.camera()[100:220:4, 180:340:4] / 255
NOISY = (CLEAN + 0.1 * GENERATOR.standard_normal(CLEAN.shape)).astype(np.float32)
STACK = GENERATOR.random((5, 9, 18), np.float32)

schemes = pytest.mark.parametrize("scheme", SCHEMES)


def papers_limit(scheme, z, a):
    return {
        "gradient-descent": 2 / z,
        "first-order": math.sqrt(4 / z + (a / z) ** 2) + a / z,
        "second-order": 2 / math.sqrt(z),
        "semi-implicit": 2 / math.sqrt(3 * z),
    }[scheme]


def growth(scheme, name, share):
    """Step a faint checkerboard at this share of the limit, with no solver to refuse it."""
    x = start = 1e-4 * (torch.arange(33 * 33).reshape(1, 1, 33, 33) % 2 - 0.5)
    wave, rules, move = Wave(ENERGIES[name](), 1.0, 1.0), SCHEMES[scheme], 0 * x
    momentum, gain = rules.factors(share * rules.limit(1 + wave.stiffness(x), 0.3), 0.3)
    for _ in range(250):
        at = x + rules.looks_ahead * momentum * move
        x, move, _ = wave.advance(x, move, at, DataGradient(0 * x, is_target=True), momentum, gain)
    return float(x.norm() / start.norm())


@schemes
@pytest.mark.parametrize("name", ENERGIES)
def test_each_scheme_is_stable_just_below_its_limit(scheme, name):
    # Total variation goes on rippling, by about its unit.
    assert growth(scheme, name, 0.99) < (1e5 if name == "tv" else 0.1)


@pytest.mark.parametrize("scheme", ["gradient-descent", "first-order", "second-order"])
@pytest.mark.parametrize("name", ["quadratic", "beltrami"])
def test_a_sharp_limit_is_unstable_just_above(scheme, name):
    assert not growth(scheme, name, 1.02) < 100  # it may overflow


@schemes
@pytest.mark.parametrize("image", [NOISY, STACK], ids=np.shape)
def test_the_step_is_just_below_the_papers_limit_and_a_longer_one_is_refused(scheme, image):
    options = {"fidelity": 300, "beta": 2, "scheme": scheme, "iterations": 2}
    damping = 2 * math.sqrt(300 + 2 * math.pi**2)
    limit = papers_limit(scheme, 300 + 4 * image.ndim * 2 * max(image.shape) ** 2, damping)
    used = distrecon.denoise(image, **options).summary["parameters"]
    assert used["step_limit"] == pytest.approx(limit)
    assert 0.95 * limit < used["step"] < limit
    assert used["damping"] == (None if scheme == "gradient-descent" else pytest.approx(damping))
    assert distrecon.denoise(image, step=0.999 * limit, **options).summary["iterations"] == 2
    with pytest.raises(distrecon.InputError, match=f"above {limit:.6g}"):
        distrecon.denoise(image, step=1.001 * limit, **options)


@schemes
@pytest.mark.parametrize("image", [NOISY, STACK], ids=np.shape)
def test_the_quadratic_result_equals_the_closed_form(scheme, image):
    turns = np.meshgrid(*(np.arange(side) / side for side in image.shape), indexing="ij")
    laplacian = sum(2 - 2 * np.cos(np.pi * each) for each in turns) * max(image.shape) ** 2
    expected = scipy.fft.idctn(scipy.fft.dctn(image) * 500 / (500 + 1.5 * laplacian))
    options = {"prior": "quadratic", "fidelity": 500, "beta": 1.5, "tolerance": 1e-6}
    found = distrecon.denoise(image, scheme=scheme, **options)
    assert found.summary["stop_reason"] == "tolerance"
    assert np.abs(found.values - expected).max() < 3e-5


@pytest.mark.parametrize(
    "options",
    [
        *({"scheme": scheme} for scheme in SCHEMES),
        {"damping": 15},
        {"damping": "nesterov", "scheme": "semi-implicit"},
        {"solver": "admm"},
        {"solver": "fista"},
    ],
    ids=str,
)
def test_beltrami_equals_an_independent_minimiser(options):
    def energy(u):
        return 200 * (u - torch.from_numpy(NOISY)).square().sum() + variational.beltrami(u, 0.7)

    found = distrecon.denoise(NOISY, fidelity=400, beta=0.7, tolerance=1e-6, **options)
    expected = variational.minimiser(energy, NOISY)
    assert np.abs(found.values - expected).max() < 3e-4
    least = (float(energy(torch.from_numpy(expected))) - NOISY.size / 0.7) / 400
    assert found.summary["objective"] == pytest.approx(least, rel=1e-4)


@schemes
def test_tv_reaches_a_tight_tolerance_and_scikit_images_result(scheme):
    options = {"prior": "tv", "fidelity": 500, "scheme": scheme}
    found = distrecon.denoise(NOISY, tolerance=1e-5 if SCHEMES[scheme].is_wave else 3e-4, **options)
    expected = denoise_tv_chambolle(NOISY, 40 / 500, eps=0, max_num_iter=1000)
    assert found.summary["stop_reason"] == "tolerance"
    assert np.abs(found.values - expected).max() < 5e-3


def test_it_stops_at_the_first_largest_change_below_the_tolerance():
    count = distrecon.denoise(NOISY, fidelity=100, tolerance=1e-3).summary["iterations"]
    last = [
        distrecon.denoise(NOISY, fidelity=100, tolerance=0, iterations=count - back).values
        for back in (2, 1, 0)
    ]
    before, final = np.abs(np.diff(last, axis=0)).max(axis=(1, 2))
    assert final < 1e-3 < before


def test_it_does_not_stop_while_it_gathers_speed():
    found = distrecon.denoise(NOISY, fidelity=400, beta=300, tolerance=5e-4)
    assert (found.values - CLEAN).std() < 0.09


@pytest.mark.parametrize("scheme", ["first-order", "second-order"])
def test_the_papers_iteration_counts_come_out(measured, scheme):
    baboon = tifffile.imread(measured("images-grey") / "baboon.tif") / 255
    noisy = baboon + 0.1 * np.random.default_rng(0).standard_normal(baboon.shape)
    table = {0.2: (124, 60, 50), 1: (183, 85, 71), 5: (273, 122, 101)}
    for square, counts in table.items():
        for fidelity, count in zip((1000, 5000, 7000), counts, strict=True):
            options = {"fidelity": fidelity, "beta": square**0.5, "tolerance": 1e-4}
            found = distrecon.denoise(noisy, scheme=scheme, **options).summary["iterations"]
            assert found == pytest.approx(count, rel=0.1)


def test_the_default_damping_beats_the_others():
    best, *others = (
        distrecon.denoise(NOISY, fidelity=30, damping=damping, tolerance=1e-5).summary
        for damping in (None, 1.3, 130, "3/t")
    )
    assert all(other["iterations"] > 2 * best["iterations"] for other in others)
