import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
from PIL import Image

import distrecon
from tests.scans import relative_error

GREY = skimage.data.camera()[100:228, 180:308] / np.float32(255)
COLOUR = skimage.data.astronaut()[60:156, 180:276] / np.float32(255)


def noisy(clean, sigma=0.1):
    return clean + sigma * np.random.default_rng(0).standard_normal(clean.shape, np.float32)


@pytest.mark.parametrize("prior", ["cnn", "dncnn", "bm3d", "tv", "beltrami"])
def test_each_prior_halves_noise_that_it_has_to_estimate(prior):
    found = distrecon.denoise(noisy(GREY), prior=prior)
    assert found.summary["sigma_estimated"]
    assert (found.values - GREY).std() < 0.05


def test_the_wavelet_prior_denoises_in_one_step_to_where_a_solver_ends():
    once = distrecon.denoise(noisy(GREY), prior="wavelet")
    solved = distrecon.denoise(noisy(GREY), prior="wavelet", solver="fista")
    assert (once.summary["iterations"], once.summary["notes"]) == (1, [])
    assert relative_error(once.values, solved.values) < 1e-4
    assert (once.values - GREY).std() < 0.07


@pytest.mark.parametrize("clean", [GREY, COLOUR, np.stack([GREY[:64], -GREY[64:]])], ids=np.shape)
@pytest.mark.parametrize("sigma", [0.03, 0.2])
def test_the_noise_is_estimated_within_a_tenth_on_any_scale(clean, sigma):
    clean = scipy.ndimage.uniform_filter(clean, 2)  # the photographs have noise of their own
    found = distrecon.denoise(5e3 * noisy(clean, sigma))
    assert found.summary["parameters"]["sigma"] == pytest.approx(5e3 * sigma, rel=0.1)
    assert (found.values / 5e3 - clean).std() < 0.75 * sigma


@pytest.mark.parametrize("solver", ["ipa", "ipa-vr", "admm", "fista", "sgd", "red"])
@pytest.mark.parametrize("prior", ["cnn", "tv"])
def test_every_solver_denoises(solver, prior):
    assert (distrecon.denoise(noisy(GREY), solver=solver, prior=prior).values - GREY).std() < 0.06


@pytest.mark.parametrize("shape", [(1, 50), (50, 1), (3, 2), (2, 1, 17)], ids=str)
@pytest.mark.parametrize("prior", ["tv", "beltrami", "quadratic"])
def test_the_pde_takes_any_size_and_keeps_the_mean(shape, prior):
    image = noisy(np.ones(shape))
    found = distrecon.denoise(image, prior=prior, sigma=0.1).values
    assert found.std() < image.std()
    assert found.mean() == pytest.approx(image.mean(), abs=1e-4)


def test_an_option_without_effect_is_remarked_on():
    options = {"prior": "tv", "beta": 2, "scheme": "gradient-descent", "damping": 3}
    damping, beta = distrecon.denoise(noisy(GREY), iterations=1, **options).summary["notes"]
    assert "--damping is not used" in damping
    assert "--beta is not used" in beta


def test_a_blank_border_does_not_hide_the_noise():
    found = distrecon.denoise(np.pad(noisy(GREY), 60), prior="none")
    assert found.summary["parameters"]["sigma"] == pytest.approx(0.1, rel=0.1)


def test_a_flat_image_is_left_as_it_is():
    found = distrecon.denoise(np.full((40, 40), 7.0))
    assert (found.values == 7).all()
    assert "no noise" in found.summary["notes"][0]


@pytest.mark.parametrize("prior", ["cnn", "beltrami"])
@pytest.mark.parametrize("clean", [GREY, COLOUR], ids=np.shape)
def test_pixels_that_are_not_finite_are_filled_in_and_counted(clean, prior):
    image = noisy(clean)
    image.flat[[500, 3001]] = np.nan, np.inf
    found = distrecon.denoise(image, prior=prior)
    assert (found.values - clean).std() < 0.05
    assert "2 pixels" in found.summary["notes"][0]


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("grey.png", (GREY * 255).astype(np.uint8)),
        ("deep.png", (GREY * 65535).astype(np.uint16)),
        ("clear.png", (np.dstack([COLOUR, GREY[:96, :96]]) * 255).astype(np.uint8)),
    ],
)
def test_a_picture_keeps_its_type_and_its_opacity(tmp_path, name, pixels):
    Image.fromarray(pixels).save(tmp_path / name)
    distrecon.denoise(tmp_path / name, tmp_path / "out.png", sigma=0)
    assert np.array_equal(np.asarray(Image.open(tmp_path / "out.png")), pixels)


@pytest.mark.parametrize(("ending", "read"), [("tif", tifffile.imread), ("npy", np.load)])
def test_a_stack_is_written_as_floats_and_not_clipped(tmp_path, ending, read):
    stack = 900 * noisy(np.stack([GREY, GREY, -GREY]))
    tifffile.imwrite(tmp_path / "in.tif", stack, photometric="minisblack")
    distrecon.denoise(tmp_path / "in.tif", tmp_path / f"out.{ending}")
    written = read(tmp_path / f"out.{ending}")
    assert written.dtype == np.float32
    assert relative_error(written, 900 * np.stack([GREY, GREY, -GREY])) < 0.1


@pytest.mark.parametrize(
    ("image", "output", "words"),
    [
        ("absent.png", "out.png", "no such image"),
        ("cut.png", "out.png", "cannot be read"),
        (np.ones(9), "out.png", "2 to 4 axes"),
        (np.ones((9, 9), complex), "out.png", "real numbers"),
        (np.full((9, 9), np.nan), "out.png", "no finite pixel"),
        (np.eye(3), "out.png", "Give --sigma"),
        (np.ones((2, 9, 9)), "out.png", "cannot hold a stack"),
        (GREY, "out.gif", "Rename it"),
        (GREY, "cut.png", "--overwrite"),
    ],
)
def test_bad_input_is_refused_and_loses_nothing(tmp_path, monkeypatch, image, output, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.png").write_bytes(b"\x89PNG\r\n")
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.denoise(image, output)
    assert [(p.name, p.read_bytes()) for p in tmp_path.iterdir()] == [("cut.png", b"\x89PNG\r\n")]
