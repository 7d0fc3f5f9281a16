"""Simulated scans of a user's volume, against closed forms and the reconstructions' own models."""

import numpy as np
import pytest
import tifffile

import distrecon
from distrecon.modalities.common.simulation.sample import refined
from distrecon.modalities.ct.simulation.voxel_phantom import fine_line_integrals
from tests.processes import as_json
from tests.scans import relative_error


def blob(shape, centre, width):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - centre
    return np.exp(-np.square(offsets).sum(-1) / (2 * width**2)).astype(np.float32)


@pytest.fixture
def sample(tmp_path):
    """A blob off every axis of symmetry, as a camera's integers."""
    values = 500 + 3000 * blob((24, 32, 32), (9, 12, 20), 2.5)
    tifffile.imwrite(path := tmp_path / "sample.tif", values.astype(np.uint16))
    return path


@pytest.mark.parametrize("degrees", [0, 30, 45, 90, 200])
def test_the_line_integrals_of_a_gaussian_are_a_gaussian(degrees):
    angle, width = np.radians(degrees), 3
    found = fine_line_integrals(refined(blob((1, 48, 48), (0, 19.5, 29.5), width)), angle, 48, 24.2)
    offsets = np.arange(48) - (24.2 + 6 * np.cos(angle) + 4 * np.sin(angle))
    expected = np.sqrt(2 * np.pi) * width * np.exp(-(offsets**2) / (2 * width**2))
    assert relative_error(found[0], expected) < 0.005


@pytest.mark.parametrize(
    ("modality", "options", "shape", "most"),
    [
        ("ct", {"frames": 60}, (1, 24, 38, 38), 0.06),
        ("odt", {"frames": 24}, (2, 24, 38, 38), 0.2),
        ("idt", {"frames": 24}, (2, 6, 32, 32), 0.6),
    ],
)
def test_a_scan_of_a_volume_reconstructs_to_its_truth(sample, modality, options, shape, most):
    flags = (f"--{name}={value}" for name, value in options.items())
    made = as_json("simulate", modality, "-o", sample.parent / "s", "--sample", sample, *flags)
    truth = distrecon.read_volume(made["truth"]).values
    assert (truth.shape, truth.min()) == (shape, 0)
    assert relative_error(distrecon.reconstruct(made["scan"]).volume.values, truth) < most


def test_given_sizes_cut_out_the_middle_or_pad_it(sample):
    made = distrecon.simulate_odt(sample.parent / "s", sample=sample, size=40, slices=8, frames=2)
    truth = distrecon.read_volume(made["truth"])["delta_n"]
    assert np.unravel_index(truth.argmax(), truth.shape) == (1, 16, 24)
    assert truth.max() == pytest.approx(0.02)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.ones((3, 9, 9)), {}, "blank"),
        (np.full((3, 9, 9), np.nan), {}, "NaN or infinite"),
        (np.ones(9), {}, "2 to 4 axes"),
        (np.eye(9), {"shapes": 3}, "shapes is for the built-in sample"),
        (np.pad([[[1.0]]], (0, 31)), {}, "None of the sample lies in the view"),
        (None, {}, "no such image"),
    ],
)
def test_an_unfit_sample_is_refused(tmp_path, values, options, words):
    if values is not None:
        np.save(tmp_path / "v.npy", values)
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.simulate_ct(tmp_path / "s", sample=tmp_path / "v.npy", **options)
    assert not (tmp_path / "s").exists()


def test_a_scan_does_not_replace_the_folder_that_holds_its_sample(tmp_path):
    made = distrecon.simulate_ct(tmp_path / "s", size=16, slices=2, frames=4)
    with pytest.raises(distrecon.InputError, match="holds the input"):
        distrecon.simulate_ct(tmp_path / "s", sample=made["truth"], overwrite=True)


def test_a_tiny_sample_is_padded(tmp_path):
    np.save(tmp_path / "v.npy", np.eye(2))
    made = distrecon.simulate_odt(tmp_path / "s", sample=tmp_path / "v.npy", frames=2)
    assert made["parameters"]["size"] == 16
