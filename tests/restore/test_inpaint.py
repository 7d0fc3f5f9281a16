import numpy as np
import pytest
import scipy.interpolate
import skimage.data
import torch
from PIL import Image

import distrecon
from distrecon.priors.protocols import PriorUse
from distrecon.solvers import SOLVERS
from tests import variational
from tests.pictures import scratches
from tests.variational import ENERGIES

CLEAN = skimage.data.camera()[100:180, 190:286] / np.float32(255)
COLOUR = skimage.data.astronaut()[60:124, 180:244] / np.float32(255)
KNOWN = np.random.default_rng(0).random(CLEAN.shape) < 0.5
HOLED = np.where(KNOWN, CLEAN, 1)


def interpolation_error(method):
    places = np.indices(CLEAN.shape)
    filled = scipy.interpolate.griddata(np.argwhere(KNOWN), CLEAN[KNOWN], tuple(places), method)
    return np.nanstd(filled - CLEAN)


def test_with_no_options_it_beats_linear_interpolation():
    assert (distrecon.inpaint(HOLED, mask=KNOWN).values - CLEAN).std() < interpolation_error(
        "linear"
    )


@pytest.mark.parametrize(
    "options",
    [
        *(
            {"solver": name, "prior": "beltrami"}
            for name, solver in SOLVERS.items()
            # The wavelet optimum does not beat it. test_sgp.py holds solvers to that optimum.
            if solver.traits.prior_use not in (None, PriorUse.WAVELET)
        ),
        *({"prior": prior} for prior in ENERGIES),
        {"prior": "dncnn", "iterations": 10},
    ],
    ids=str,
)
def test_every_solver_and_prior_beats_the_nearest_neighbour(options):
    found = distrecon.inpaint(HOLED, mask=KNOWN, **options)
    assert (found.values - CLEAN).std() < 0.95 * interpolation_error("nearest")


def test_beltrami_equals_an_independent_minimiser():
    clean, known = CLEAN[:20, 30:54], np.ones((20, 24), bool)
    known[5:12, 3:15] = False

    def energy(u):
        misfit = (u - torch.from_numpy(clean))[torch.from_numpy(known)]
        return 2500 * misfit.square().sum() + variational.beltrami(u, 1)

    found = distrecon.inpaint(clean * known, mask=known, fidelity=5000, tolerance=1e-6)
    assert np.abs(found.values - variational.minimiser(energy, clean)).max() < 1e-3


def test_beltramis_waves_die_down_in_scratches(measured):
    picture = np.asarray(Image.open(measured("images-grey") / "Set12/01.png")) / np.float32(255)
    known = scratches(picture.shape)
    found = distrecon.inpaint(picture * known, mask=known, prior="beltrami", iterations=1000)
    assert found.summary["stop_reason"] == "tolerance"


def test_what_lies_under_the_mask_has_no_effect_and_nan_needs_no_mask():
    masked = distrecon.inpaint(HOLED, mask=KNOWN, solver="pde")
    marked = distrecon.inpaint(np.where(KNOWN, CLEAN, np.nan), solver="pde")
    assert np.array_equal(masked.values, marked.values)


def test_without_noise_the_known_pixels_are_kept_exactly():
    found = distrecon.inpaint(HOLED, mask=KNOWN, sigma=0, solver="pde")
    assert np.array_equal(found.values[KNOWN], CLEAN[KNOWN])


def test_the_noise_is_found_between_the_holes_and_removed():
    noisy = HOLED + 0.08 * np.random.default_rng(1).standard_normal(CLEAN.shape)
    found = distrecon.inpaint(noisy, mask=KNOWN, solver="pde")
    assert found.summary["parameters"]["sigma"] == pytest.approx(0.08, rel=0.2)
    assert (found.values - CLEAN)[KNOWN].std() < 0.06


@pytest.mark.parametrize("clean", [COLOUR, np.stack([COLOUR[..., 0]] * 5)], ids=np.shape)
def test_one_picture_masks_all_channels_and_slices(tmp_path, clean):
    known = KNOWN[:64, :64]
    Image.fromarray(known).convert("RGB").save(tmp_path / "mask.png")
    holed = clean * (known[..., None] if clean is COLOUR else known)
    found = distrecon.inpaint(holed, mask=tmp_path / "mask.png", solver="pde")
    assert (found.values - clean).std() < 0.05


def test_each_colour_may_have_a_mask_of_its_own():
    known = np.indices(COLOUR.shape).sum(0) % 3 == 0
    found = distrecon.inpaint(COLOUR * known, mask=known, solver="pde")
    assert (found.values - COLOUR).std() < 0.05


def test_one_known_pixel_fills_the_picture():
    known = np.zeros(CLEAN.shape)
    known[3, 4] = 1
    assert (distrecon.inpaint(CLEAN, mask=known).values == CLEAN[3, 4]).all()


@pytest.mark.parametrize(
    ("mask", "words"), [(np.ones(CLEAN.shape), "no zero"), (KNOWN * CLEAN, "several levels")]
)
def test_a_doubtful_mask_is_remarked_on(mask, words):
    assert words in distrecon.inpaint(CLEAN, mask=mask, solver="pde").summary["notes"][0]


@pytest.mark.parametrize(
    ("image", "mask", "words"),
    [
        (HOLED, KNOWN.T, "mask is 96 × 80, and The image is 80 × 96"),
        (HOLED, np.stack([KNOWN] * 2), "2 × 80 × 96"),
        (HOLED, 0 * KNOWN, "no pixel as known"),
        (HOLED, np.where(KNOWN, 1, np.nan), "NaN"),
        (HOLED, None, "with --mask"),
        (np.where(KNOWN, np.nan, 1), KNOWN, "no finite pixel where the mask"),
    ],
)
def test_bad_input_is_refused_and_writes_nothing(tmp_path, image, mask, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.inpaint(image, tmp_path / "out.tif", mask=mask)
    assert not any(tmp_path.iterdir())
