"""Whole reconstructions through the public functions."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import distrecon
from distrecon.modalities.common.simulation.beads import Bead
from distrecon.modalities.common.simulation.propagation import bead_layers
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.simulation import intensities
from tests.scans import LEDS, OPTICS, counts, in_memory, relative_error, ring

CLEAR = Bead((3.0, 5.0, 13.0), 1.25, delta_n=0.008)
ABSORBING = Bead((-2.0, 11.0, 6.0), 1.25, kappa=0.004)


def two_beads(leds, photons=2e4):
    optics = {**OPTICS, "z_um": {"start": -6, "stop": 7, "step": 1}}
    geometry = IdtGeometry(**optics, illumination_na=leds.tolist())
    light = np.stack(
        list(
            intensities(geometry, bead_layers([CLEAR, ABSORBING], geometry.wavelength_um), (64, 80))
        )
    )
    return in_memory(np.random.default_rng(0).poisson(photons * light), leds, **optics)


RINGS = np.concatenate([ring(0.49, 16), ring(0.3, 8)])


@pytest.mark.parametrize(
    ("leds", "options"),
    [
        (RINGS, {}),
        (ring(0.5, 24), {"iterations": 150, "tolerance": 0}),
        (RINGS, {"minibatch": 2, "selection": "iid"}),
        (RINGS, {"crop": "4:,6:75"}),
    ],
    ids=["defaults", "ring on the rim, long run", "random blocks", "cropped"],
)
def test_beads_appear_in_their_channel_at_their_place_with_their_value(leds, options):
    volume = distrecon.reconstruct(two_beads(leds), **options).volume
    places = (
        np.moveaxis(np.indices(volume.values.shape[1:]), 0, -1) * volume.voxel_um + volume.origin_um
    )
    for bead, own, other in ((CLEAR, "delta_n", "kappa"), (ABSORBING, "kappa", "delta_n")):
        true = getattr(bead, own)
        bright = volume[own] > volume[own].max() / 2
        np.testing.assert_allclose(places[bright].mean(0), bead.centre_um, atol=0.3)
        core = np.linalg.norm(places - bead.centre_um, axis=-1) < 0.7
        assert 0.6 * true < volume[own][core].mean() < 1.2 * true
        assert abs(volume[other][core].mean()) < 0.1 * true


def test_the_default_prior_beats_no_prior_on_a_dim_scan(tmp_path):
    scan = distrecon.simulate_idt(
        tmp_path / "s", size=64, slices=9, frames=24, beads=3, photons=500
    )
    truth = distrecon.read_volume(scan["truth"]).values
    tv, none = (distrecon.reconstruct(scan["scan"], prior=p).volume.values for p in ("tv", "none"))
    assert relative_error(tv, truth) < 0.45 < 1 < relative_error(none, truth)


def test_the_result_does_not_depend_on_the_cameras_gain():
    dim, bright = (
        distrecon.reconstruct(in_memory(gain * counts()), iterations=5) for gain in (1e-6, 1e6)
    )
    assert relative_error(dim.volume.values, bright.volume.values) < 1e-4


def test_held_out_frames_do_not_touch_the_volume():
    changed = counts()
    changed[[1, 5, 9]] = changed[[1, 5, 9], ::-1]
    first, second = (
        distrecon.reconstruct(in_memory(f), holdout=4, iterations=3, relaxation=1)
        for f in (counts(), changed)
    )
    assert np.array_equal(first.volume.values, second.volume.values)
    assert first.summary["held_out"] == ["frames[1]", "frames[5]", "frames[9]"]
    assert first.summary["holdout_explained"] < 0 < first.summary["fit_explained"]  # pure noise


def test_the_seed_decides_a_random_run(beads):
    a, b, c = (distrecon.reconstruct(beads, minibatch=1, iterations=6, seed=s) for s in (1, 1, 2))
    assert np.array_equal(a.volume.values, b.volume.values)
    assert not np.array_equal(a.volume.values, c.volume.values)


def test_the_reported_parameters_repeat_the_run(beads):
    first = distrecon.reconstruct(beads, iterations=4, strength=2)
    options = {
        k: v for k, v in first.summary["parameters"].items() if k in distrecon.Settings.model_fields
    }
    assert np.array_equal(
        distrecon.reconstruct(beads, **options).volume.values, first.volume.values
    )
    weight = distrecon.reconstruct(beads, iterations=1).summary["parameters"]["weight"]
    assert first.summary["parameters"]["weight"] == pytest.approx(2 * weight)


@pytest.mark.parametrize("shape", [(12, 33, 31), (12, 17, 129), (1, 24, 24), (3, 1, 40), (2, 2, 2)])
@pytest.mark.parametrize("slices", [1, 2])
def test_any_size_works(tmp_path, shape, slices):
    scan = in_memory(counts(shape), LEDS[: shape[0]], z_um={"start": 1, "stop": slices, "step": 1})
    result = distrecon.reconstruct(scan, tmp_path / "v.zarr", iterations=3)
    assert result.volume.values.shape == (2, slices, *shape[1:])
    assert np.isfinite(result.volume.values).all()
    assert np.array_equal(distrecon.read_volume(tmp_path / "v.zarr").values, result.volume.values)


def test_bad_pixels_hardly_change_the_volume():
    scan = two_beads(RINGS)
    clean = distrecon.reconstruct(scan, iterations=15).volume.values
    frames = scan["frames"].astype("f4")
    for value, seed in ((np.nan, 1), (0, 2), (65535, 3)):
        frames[np.random.default_rng(seed).random(frames.shape) < 0.003] = value
    damaged = distrecon.reconstruct({**scan, "frames": frames}, iterations=15).volume.values
    assert relative_error(damaged, clean) < 0.03


def test_blank_frames_stop_cleanly_with_an_empty_volume(tmp_path):
    result = distrecon.reconstruct(
        in_memory(np.full((12, 20, 20), 777)), tmp_path / "v.zarr", holdout=3
    )
    assert (result.summary["stop_reason"], result.summary["iterations"]) == ("no_signal", 0)
    assert not result.volume.values.any()


@pytest.mark.parametrize(("pixel_um", "aliased"), [(0.25, False), (0.26, True)])
def test_aliased_frames_get_a_warning(pixel_um, aliased):
    notes = distrecon.reconstruct(in_memory(pixel_um=pixel_um), iterations=1).summary["notes"]
    assert any("aliased" in note for note in notes) == aliased


def test_the_algaes_shaded_frames_are_named_and_the_rest_reconstruct(measured):
    folder = measured("idt-algae")
    run = distrecon.reconstruct(folder / "scan.toml", crop="200:296,100:196", iterations=10).summary
    left_out = {frame["name"] for frame in run["left_out"]}
    assert {"img_y22_x17.tif", "img_y17_x22.tif", "img_y20_x13.tif"} <= left_out
    assert 10 <= len(left_out) <= 28
    assert all(name in " ".join(run["notes"]) for name in left_out)
    assert run["fit_explained"] > 0.85


def test_the_blood_smear_reconstructs_from_its_bright_field_frames(measured, tmp_path):
    shutil.copy(Path(__file__).parents[2] / "examples/bloodsmear.toml", tmp_path)
    (tmp_path / "bloodsmear_green.mat").symlink_to(
        measured("fpm-bloodsmear") / "bloodsmear_green.mat"
    )
    run = distrecon.reconstruct(tmp_path / "bloodsmear.toml", holdout=8).summary
    left_out = {frame["index"] for frame in run["left_out"]}
    assert left_out.isdisjoint(range(9))
    assert left_out >= {11, 13, 15, 17, *range(25, 225)}
    assert run["holdout_explained"] > 0.6
