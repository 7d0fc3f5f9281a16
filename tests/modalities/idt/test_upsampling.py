"""Dark-field and aliased frames add resolution on a grid that is finer than the camera's."""

import numpy as np
import pytest
import scipy.fft
import torch

import distrecon
from distrecon.modalities.idt.importing.background import mask_hot_pixels
from tests import thin_target
from tests.measured import blood_smear, pupils_of_the_smear
from tests.scans import relative_error

LEDS = thin_target.board(0.2)
NA = np.hypot(*LEDS.T)
IS_DARK = NA > thin_target.NA


@pytest.fixture(scope="module")
def cells(tmp_path_factory):
    target = thin_target.cells(40)
    path = tmp_path_factory.mktemp("thin") / "cells.zarr"
    return distrecon.import_scan(thin_target.scan(target, LEDS), path)["path"], target


def error_of(run, target):
    found = thin_target.log_transmission(run.volume)
    return relative_error(found - found.mean(), target - target.mean())


def test_a_star_is_resolved_to_near_the_limit_with_unknown_exposures_and_stray_light():
    star, exposures = thin_target.star(56, 32), np.select([NA > 0.15, IS_DARK], [60, 10], 1)
    scan = thin_target.scan(star, LEDS, exposures=exposures, dark_level=100, stray=2e-4)
    run = distrecon.reconstruct(scan, upsample=4)
    period = thin_target.finest_period_um(thin_target.log_transmission(run.volume), star, 32)
    assert period < 1.2 * thin_target.WAVELENGTH_UM / (thin_target.NA + NA.max())
    assert run.volume.voxel_um[1:] == (thin_target.PIXEL_UM / 4,) * 2
    leds = [led for led in run.summary["calibration"]["leds"] if led["brightness"] > 2]
    inner, outer = np.quantile([led["brightness"] for led in leds], [0.1, 0.9])
    assert outer / inner == pytest.approx(6, rel=0.15)


def test_dark_frames_that_are_mostly_zero_counts_still_add_detail():
    target = thin_target.cells(40)
    scan = thin_target.scan(target, LEDS, photons=500)
    assert (scan["frames"][NA > 0.15] == 0).mean() > 0.4
    every, bright = (
        distrecon.reconstruct(scan, upsample=4, max_na=na, quick_epochs=8, iterations=4)
        for na in (None, 0.1)
    )
    assert every.summary["frames_used"] > 3 * bright.summary["frames_used"]
    assert error_of(every, target) < error_of(bright, target)


def test_dark_field_and_aliased_frames_add_detail_in_three_dimensions(tmp_path):
    sample = {"size": 48, "slices": 3, "beads": 16, "diameter_um": 0.5, "contrast": 0.03}
    made = distrecon.simulate_idt(tmp_path / "s", **sample, frames=18, dark_field=12, undersample=2)
    truth, coarse = distrecon.read_volume(made["truth"]).values, distrecon.reconstruct(made["scan"])
    born, both = (distrecon.reconstruct(made["scan"], upsample=2, model=m) for m in ("born", None))
    assert any("--upsample 2" in note for note in coarse.summary["notes"])
    assert (both.summary["parameters"]["model"], both.summary["frames_used"]) == ("multislice", 30)
    errors = [relative_error(run.volume.values, truth) for run in (both, born)]
    assert errors[0] < errors[1] < relative_error(coarse.volume.values, truth[..., ::2, ::2])


@pytest.mark.parametrize("options", [{"regions": "1x2"}, {"solver": "ipa", "prior": "wavelet"}])
def test_regions_and_other_solvers_give_the_sample_on_the_finer_grid(cells, options):
    run = distrecon.reconstruct(cells[0], upsample=4, iterations=6, quick_epochs=6, **options)
    assert error_of(run, cells[1]) < 0.4


@pytest.mark.parametrize("pixel_um", [1.6, 3.5])
def test_the_thin_model_is_the_multislice_model_of_one_slice_but_for_the_obliquity(pixel_um):
    """The larger pixels alias even the field."""
    keys = thin_target.scan(thin_target.cells(20), leds := LEDS[NA < 0.14][::4])
    keys = {**keys, "pixel_um": pixel_um, "z_um": {"start": 3, "stop": 3, "step": 1}}
    x = (0.02 * torch.rand(2, 1, 80, 80)).requires_grad_()
    results = []
    for model in ("thin", "multislice"):
        frames = distrecon.operator(keys, model=model, upsample=4)(x)
        results.append([frames.detach(), *torch.autograd.grad(frames.square().sum(), x)])
    assert len(frames) > (np.hypot(*leds.T) < 0.1).sum()
    for thin, multislice in zip(*results, strict=True):
        assert relative_error(thin.numpy(), multislice.numpy()) < 0.02


def test_the_upsampled_born_operator_has_its_adjoint(cells):
    a = distrecon.operator(cells[0], model="born", upsample=3)
    x, y = torch.randn(a.volume_shape), torch.randn(a.frames_shape)
    assert a.volume_shape == (2, 1, 120, 120)
    assert float((a(x) * y).sum()) == pytest.approx(float((x * a.adjoint(y)).sum()), rel=1e-3)


def test_a_grid_that_does_not_suit_the_light_gets_a_clear_answer(cells):
    def notes(upsample):
        return " ".join(distrecon.plan(cells[0], upsample=upsample, model="thin")["notes"])

    assert "With --upsample 2 it could use" in notes(1)
    assert "--upsample" not in notes(2)
    near = np.count_nonzero((NA > 1.02 * thin_target.NA) & (NA < 1.1 * thin_target.NA))
    assert f"leaves out {near} near the pupil's edge" in notes(2)
    assert "cannot support --upsample 3" in notes(3)
    with pytest.raises(distrecon.InputError, match=r"cannot support --upsample 9: .* --upsample 2"):
        notes(9)


@pytest.mark.parametrize("name", ["bloodsmear", "blood_aberration"])
def test_a_blood_smear_has_detail_beyond_its_objective(measured, name):
    """Two runs on disjoint halves of the dark-field frames agree on it."""
    scan, spectra = blood_smear(measured("fpm-bloodsmear"), name), []
    for first in (25, 26):
        left_out = list(range(first, 225, 2))
        run = distrecon.reconstruct(
            scan, upsample=3, crop="48:96,48:96", exclude=left_out, iterations=4, quick_epochs=10
        )
        assert run.summary["frames_used"] > 110
        spectra.append(scipy.fft.dctn(run.volume["delta_n"][0]))
    na = np.hypot(*np.indices((144, 144))) * scan["wavelength_um"] / (2 * 48 * 1.845)
    beyond = (na > 0.21) & (na < 0.3)  # bright-field frames end at twice the objective's 0.1
    assert np.corrcoef([each[beyond] for each in spectra])[0, 1] > 0.7
    if name == "blood_aberration":
        theirs, ours = pupils_of_the_smear(measured("fpm-bloodsmear"), run.summary["calibration"])
        assert relative_error(ours, theirs) < 0.25


def test_given_exposures_are_divided_out_and_hot_pixels_get_no_weight():
    target, exposures = thin_target.cells(24), np.where(IS_DARK, 6.0, 2.0)
    plain, longer = (thin_target.scan(target, LEDS, 1e6, each) for each in (2.0, exposures))
    longer["frames"][NA > 0.15, 5, 7] += 4e6
    expected, found = (
        distrecon.operator(keys, upsample=2).frames[:].numpy()
        for keys in (plain, {**longer, "exposures": exposures.tolist()})
    )
    assert np.isnan(found).sum() == np.isnan(found[:, 5, 7]).sum() == (NA > 0.15).sum()
    assert np.nanmax(abs(found - expected)) < 0.01
    with pytest.raises(distrecon.InputError, match="one number above zero for each of the 64"):
        distrecon.plan({**plain, "exposures": [1, 2]})


def test_an_earlier_calibration_does_not_impose_its_exposures(cells):
    options = {"upsample": 2, "iterations": 1, "quick_epochs": 0}
    first = distrecon.reconstruct(cells[0], **options)
    longer = thin_target.scan(cells[1], LEDS, exposures=np.where(IS_DARK, 5, 1))
    second = distrecon.reconstruct(longer, calibration=first, **options)
    before, after = (
        np.median([led["brightness"] for led in run.summary["calibration"]["leds"]])
        for run in (first, second)
    )
    assert after / before == pytest.approx(5, rel=0.1)


def test_a_sample_with_steps_of_several_radians_does_not_run_away():
    target = thin_target.cells(32)
    target = target.real + 3.2j * target.imag
    run = distrecon.reconstruct(thin_target.scan(target, LEDS), upsample=2, iterations=8)
    assert run.summary["fit_explained"] > 0.95
    assert abs(thin_target.log_transmission(run.volume).real).max() < 8


def test_the_upsampled_born_solve_settles(cells):
    run = distrecon.reconstruct(cells[0], upsample=2, model="born", iterations=50, tolerance=0)
    assert run.summary["history"][-1]["change"] < 0.005


def test_a_dark_patch_in_a_dark_field_frame_is_not_taken_for_hot_pixels():
    frame = np.random.default_rng(0).normal(100, 5, (64, 64))
    frame[10:20, 10:20] = 2
    frame[15, 15] = frame[40, 40] = 1000
    assert mask_hot_pixels(frame, level=1000) == 2
    assert np.argwhere(np.isnan(frame)).tolist() == [[15, 15], [40, 40]]
