import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import torch

import distrecon
from distrecon.operators.imaging.blur import Blur
from distrecon.solvers import SOLVERS
from tests.variational import ENERGIES

SCENE = skimage.data.camera()[80:192, 170:300] / np.float32(255)
INSIDE = np.s_[16:-16, 16:-17]
SHARP = SCENE[INSIDE]
STREAK = np.array([[0, 0, 0, 1, 3, 4], [1, 2, 2, 0, 0, 0], [2, 0, 0, 0, 0, 0]]) / 15


def noisy(clean, sigma=0.005):
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


def gain_db(found, spoilt, sharp=SHARP):
    return 10 * np.log10(np.square(spoilt - sharp).mean() / np.square(found.values - sharp).mean())


BLURRED = noisy(scipy.ndimage.gaussian_filter(SCENE, 1.5)[INSIDE])


@pytest.mark.parametrize("sides", [(1, 3, 6), (3, 4, 1)], ids=str)
def test_the_operator_is_scipys_convolution_with_its_adjoint_and_inverse(sides):
    kernel, (x, y) = torch.rand(sides), torch.randn(2, 1, 5, 8, 9)
    blur = Blur(kernel, x.shape[1:])
    expected = scipy.ndimage.convolve(x[0].numpy(), kernel.numpy(), mode="wrap")
    assert np.allclose(blur.forward(x), expected, atol=1e-5)
    assert np.isclose((blur.forward(x) * y).sum(), (x * blur.adjoint(y[0])).sum(), rtol=1e-4)
    assert np.allclose(blur.solve(x + 0.3 * blur.product(x), 0.3), x, atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": solver} for solver in SOLVERS),
        *({"prior": prior} for prior in (*ENERGIES, "cnn")),
        {"solver": "pde", "prior": "tv"},
    ],
    ids=str,
)
def test_every_solver_and_prior_sharpens_a_part_of_a_larger_scene(options):
    assert gain_db(distrecon.deblur(BLURRED, blur_sigma=1.5, **options), BLURRED) > 2


def test_the_pde_and_fista_reach_the_same_picture():
    wave, split = (
        distrecon.deblur(
            BLURRED, blur_sigma=1.5, solver=solver, tolerance=1e-5, iterations=900
        ).values
        for solver in ("pde", "fista")
    )
    assert (wave - split).std() < 0.05 * (wave - BLURRED).std()


@pytest.mark.parametrize("mode", ["reflect", "wrap", "nearest"])
def test_a_lopsided_kernel_is_undone_whatever_lay_beyond_the_edges(tmp_path, mode):
    blurred = noisy(scipy.ndimage.convolve(SHARP, STREAK, mode=mode))
    np.save(tmp_path / "psf.npy", 40 * STREAK)
    found = distrecon.deblur(blurred, kernel=tmp_path / "psf.npy")
    assert gain_db(found, blurred) > 8
    assert "scaled to sum to 1" in found.summary["notes"][0]


def test_colour_and_stacks_work_on_any_scale():
    colour = skimage.data.astronaut()[60:124, 180:244] * np.float32(1e-9)
    blurred = scipy.ndimage.gaussian_filter(colour, (1.5, 1.5, 0))
    assert gain_db(distrecon.deblur(blurred, blur_sigma=1.5), blurred, colour) > 4
    stack = 4e4 + 900 * np.stack([SHARP[z : z + 32, :32] for z in range(0, 16, 2)])
    blurred = scipy.ndimage.uniform_filter(stack, 3)
    assert gain_db(distrecon.deblur(blurred, kernel=np.ones((3, 3, 3))), blurred, stack) > 4


def test_nan_pixels_get_no_weight_and_are_counted():
    holed = BLURRED.copy()
    holed[30, 40:43] = np.nan
    found = distrecon.deblur(holed, blur_sigma=1.5)
    assert gain_db(found, BLURRED) > 2
    assert "3 pixels" in found.summary["notes"][0]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "either --blur-sigma or --kernel"),
        ({"blur_sigma": 1, "kernel": STREAK}, "either --blur-sigma or --kernel"),
        ({"kernel": np.array([[1, -2, 1]])}, "sums to zero"),
        ({"kernel": np.zeros((3, 3))}, "sums to zero"),
        ({"kernel": np.full((3, 3), np.nan)}, "NaN"),
        ({"kernel": np.ones((200, 3))}, "200 × 3, which does not fit"),
        ({"kernel": np.ones((3, 3, 3))}, "does not fit"),
        ({"kernel": "absent.tif"}, "no such image"),
        ({"blur_sigma": 1e6}, "counts pixels"),
        ({"blur_sigma": 0}, "blur_sigma"),
        ({"blur_sigma": 1, "solver": "pde", "prior": "cnn"}, "choose from tv, beltrami, quadratic"),
        ({"blur_sigma": 1, "prior": "cnn", "fidelity": 9}, "fidelity and beta are for"),
        ({"blur_sigma": 1, "solver": "admm", "damping": 9}, "cannot take damping"),
        ({"blur_sigma": 1, "damping": "strong"}, "a number above 0, or nesterov"),
        ({"blur_sigma": 1, "fidelity": 9, "strength": 2}, "drop one"),
        ({"blur_sigma": 1, "solver": "pde", "step": 1}, "longest that is stable"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(tmp_path, options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.deblur(BLURRED, tmp_path / "out.tif", **options)
    assert not any(tmp_path.iterdir())
