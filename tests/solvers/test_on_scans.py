"""The solvers, priors and losses together, on simulated beads."""

import itertools
from pathlib import Path

import numpy as np
import pytest
import tifffile

import distrecon
from distrecon.solvers import SOLVERS
from tests.born_reference import predict, small_model
from tests.scans import in_memory, relative_error


@pytest.fixture(scope="module")
def dataset(beads, tmp_path_factory):
    return distrecon.import_scan(beads, tmp_path_factory.mktemp("solvers") / "d.zarr")["path"]


@pytest.fixture(scope="module")
def truth(beads):
    return distrecon.read_volume(Path(beads).with_name("truth.ome.zarr")).values


def test_admm_fista_and_ipa_vr_reach_the_same_volume_with_tv(dataset):
    volumes = [
        distrecon.reconstruct(dataset, prior="tv", tolerance=0, **options).volume.values
        for options in (
            {"solver": "admm", "iterations": 300},
            {"solver": "fista", "iterations": 700},
            {"solver": "ipa-vr", "iterations": 400, "block_size": 4, "minibatch": 3},
        )
    ]
    assert max(itertools.starmap(relative_error, itertools.combinations(volumes, 2))) < 0.02


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": solver, "iterations": 120} for solver in SOLVERS),
        *({"solver": solver, "prior": "cnn", "iterations": 30} for solver in ("fista", "red")),
        {"prior": "beltrami"},
        {"prior": "quadratic"},
        {"prior": "cnn"},
        {"prior": "dncnn", "iterations": 15},
        {"prior": "icnn", "iterations": 15},
        {"loss": "l1", "solver": "pdhg", "iterations": 120},
        {"loss": "l1", "solver": "ipa"},
        {"loss": "l1", "solver": "admm"},
    ],
    ids=str,
)
def test_the_defaults_fit_the_frames_and_find_the_beads(dataset, truth, options):
    found = distrecon.reconstruct(dataset, **options)
    assert found.summary["fit_explained"] > 0.7
    assert relative_error(found.volume.values, truth) < 0.7


@pytest.mark.parametrize("prior", ["beltrami", "quadratic"])
def test_the_pde_and_ipa_vr_reach_the_same_volume(dataset, prior):
    wave = distrecon.reconstruct(dataset, prior=prior, solver="pde")
    split = distrecon.reconstruct(dataset, prior=prior, tolerance=3e-4)
    assert wave.summary["stop_reason"] == "tolerance"
    assert wave.summary["objective"] == pytest.approx(split.summary["objective"], rel=1e-3)
    assert relative_error(wave.volume.values, split.volume.values) < 0.02


def test_a_network_stays_stable_under_a_weak_weight_and_short_steps(dataset, truth):
    options = {"solver": "fista", "strength": 0.02, "iterations": 150, "tolerance": 0}
    plain, learned = (
        relative_error(distrecon.reconstruct(dataset, prior=p, **options).volume.values, truth)
        for p in ("none", "cnn")
    )
    assert learned < plain


def test_a_warm_start_is_ahead_after_three_iterations(dataset):
    cold, warm = (
        distrecon.reconstruct(dataset, solver="fista", iterations=3, warm_start=start).summary
        for start in (False, True)
    )
    assert 1 - warm["fit_explained"] < (1 - cold["fit_explained"]) / 2


def test_l1_ignores_hot_pixels_and_dust_that_spoil_l2(beads, truth, tmp_path):
    folder, generator = Path(beads).parent, np.random.default_rng(0)
    (tmp_path / "images").mkdir()
    for name in ("scan.toml", "leds.csv"):
        (tmp_path / name).write_bytes((folder / name).read_bytes())
    for path in sorted(folder.glob("images/*.tif")):
        frame = tifffile.imread(path)
        factors = generator.choice([1, 0.2, 1.8], frame.shape, p=[0.97, 0.015, 0.015])
        tifffile.imwrite(tmp_path / "images" / path.name, (frame * factors).astype(frame.dtype))
    clean, l2, l1 = (
        relative_error(distrecon.reconstruct(scan, loss=loss).volume.values, truth)
        for scan, loss in ((beads, "l2"), (tmp_path, "l2"), (tmp_path, "l1"))
    )
    assert l1 < 1.25 * clean
    assert l1 < 0.75 * l2


@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_what_blocks_keep_gives_the_same_volume_from_disk(dataset, loss):
    options = {"solver": "ipa-vr", "loss": loss, "minibatch": 2, "iterations": 8}
    kept, partly, spilled = (
        distrecon.reconstruct(dataset, cache=cache, **options).volume.values
        for cache in (None, "300kB", 0)
    )
    assert np.array_equal(kept, partly)
    assert np.array_equal(kept, spilled)


@pytest.mark.parametrize("slices", [1, 2])
def test_batch_solvers_read_periodic_frames_once_and_agree_with_ipa_vr(monkeypatch, slices):
    model = small_model((24, 24), slices, 8, pixel_um=0.2)
    frames = 1 + predict(model.geometry, 1e-3 * np.random.default_rng(0).random(model.volume_shape))
    keys = {"pixel_um": 0.2, "z_um": model.geometry.z_um.model_dump()}
    scan = in_memory(frames, np.array(model.geometry.illumination_na), **keys)
    options = {"periodic": True, "prior": "tv", "iterations": 400, "tolerance": 0}
    expected = distrecon.reconstruct(scan, solver="ipa-vr", **options).volume.values
    monkeypatch.setattr("distrecon.losses.least_squares.LeastSquares.add_gradient", None)
    for batch in ({"solver": "admm"}, {"solver": "fista", "iterations": 900}):
        found = distrecon.reconstruct(scan, **options | batch).volume.values
        assert relative_error(found, expected) < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
def test_blank_frames_give_an_empty_volume(solver):
    found = distrecon.reconstruct(in_memory(np.full((12, 16, 16), 100.0)), solver=solver)
    assert (found.summary["stop_reason"], found.volume.values.any()) == ("no_signal", False)
