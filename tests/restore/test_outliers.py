"""Salt and pepper, with the l1 loss."""

import numpy as np
import pytest
import scipy.ndimage
import skimage.data

import distrecon
from tests.scans import relative_error

CLEAN = skimage.data.camera()[100:180, 190:286] / np.float32(255)
COLOUR = skimage.data.astronaut()[60:124, 180:244] / np.float32(255)


def peppered(clean, share):
    generator = np.random.default_rng(0)
    hit = generator.random(clean.shape) < share
    return np.where(hit, generator.integers(2, size=clean.shape), clean).astype(np.float32)


@pytest.mark.parametrize("share", [0.05, 0.25, 0.45])
@pytest.mark.parametrize("clean", [CLEAN, COLOUR], ids=np.shape)
def test_with_no_further_options_icnn_beats_the_best_median_filter(clean, share):
    noisy = peppered(clean, share)
    medians = (scipy.ndimage.median_filter(noisy, side, axes=(0, 1)) for side in (3, 5, 7))
    found = distrecon.denoise(noisy, prior="icnn", loss="l1")
    assert (found.values - clean).std() < min((each - clean).std() for each in medians)


def test_after_100_iterations_it_is_within_two_percent_of_its_end_at_any_scale():
    noisy, options = peppered(CLEAN, 0.25), {"prior": "icnn", "loss": "l1", "tolerance": 0}
    early = distrecon.denoise(4000 * noisy + 100, iterations=100, **options).values
    final = distrecon.denoise(noisy, iterations=600, **options).values
    assert relative_error((early - 100) / 4000, final) < 0.02


def test_it_does_not_stop_while_only_the_dual_variable_moves():
    found = distrecon.denoise(peppered(CLEAN, 0.1), prior="tv", loss="l1")
    assert (found.values - CLEAN).std() < 0.07
