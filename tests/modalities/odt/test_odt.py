"""Whole reconstructions of ODT scans."""

import numpy as np
import pytest
import torch

import distrecon
from distrecon.modalities.common.optics import phase_caution
from tests import cylinder
from tests.measured import fdtd, hl60
from tests.scans import relative_error

UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 360, 40))
AT = (0.6, -1.5)


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "cell"
    places = distrecon.simulate_odt(folder, size=32, frames=24, contrast=0.04)
    return places["scan"], distrecon.read_volume(places["truth"])


@pytest.mark.parametrize(
    "options",
    [{}, {"solver": "direct"}, {"model": "born"}, {"model": "multislice"}, {"solver": "fista"}],
    ids=str,
)
def test_a_weak_cylinder_off_the_axis_has_its_index_and_place(options):
    result = distrecon.reconstruct(cylinder.scan(0.001, UNEVEN, AT), **options)
    (delta_n,) = result.volume["delta_n"]
    assert delta_n[cylinder.section(AT, 2.5) == 1].mean() == pytest.approx(0.001, rel=0.03)
    assert relative_error(delta_n, 0.001 * cylinder.section(AT)) < (0.3 if options else 0.13)
    assert result.summary["notes"] == []


@pytest.mark.parametrize(
    ("delta_n", "model", "better"), [(0.02, "born", "rytov"), (0.1, "rytov", "multislice")]
)
def test_too_large_a_phase_names_the_model_to_use(delta_n, model, better):
    result = distrecon.reconstruct(cylinder.scan(delta_n, UNEVEN), model=model, solver="direct")
    assert f"use --model {better}" in result.summary["notes"][-1]


def test_a_simulated_cell_lies_on_its_truths_grid_and_each_method_improves_on_the_last(cell):
    scan, truth = cell
    volumes = [
        distrecon.reconstruct(scan, **options).volume
        for options in ({"solver": "direct"}, {}, {"model": "multislice"})
    ]
    errors = [relative_error(volume.values, truth.values) for volume in volumes]
    assert errors == sorted(errors, reverse=True)
    assert errors[1] < 0.25
    assert (volumes[0].voxel_um, volumes[0].origin_um) == (truth.voxel_um, truth.origin_um)


def test_slabs_a_crop_and_binning_keep_the_values(cell):
    scan, _ = cell
    whole = distrecon.reconstruct(scan).volume.values
    assert relative_error(distrecon.reconstruct(scan, regions="2x1").volume.values, whole) < 0.05
    part = distrecon.reconstruct(scan, crop="4:28,0:32").volume.values
    assert relative_error(part, whole[:, 4:28]) < 0.1
    binned = distrecon.reconstruct(scan, bin=2).volume.values
    assert relative_error(binned, whole.reshape(2, 16, 2, 16, 2, 16, 2).mean((2, 4, 6))) < 0.15


def test_blank_fields_give_an_empty_volume():
    scan = {**cylinder.scan(0, [0, 120, 240]), "frames": np.ones((3, 2, 16), complex)}
    for model in ("rytov", "multislice"):
        result = distrecon.reconstruct({**scan, "distance_um": 0}, model=model)
        assert result.summary["stop_reason"] == "no_signal"
        assert not result.volume.values.any()


@pytest.mark.parametrize("model", ["rytov", "multislice"])
def test_a_scan_can_be_planned(cell, model):
    planned = distrecon.plan(cell[0], model=model)
    assert planned["shape"] == [2, 32, 32, 32]
    assert planned["seconds"] > 0


def test_the_full_wave_phantom_is_found_and_better_by_multislice(measured):
    scan, truth = fdtd(measured("odt-odtbrain"), 5)
    rytov, multislice = (
        relative_error(distrecon.reconstruct(scan, model=model).volume["delta_n"][0], truth)
        for model in (None, "multislice")
    )
    assert multislice < rytov < 0.165


def test_the_measured_cell_has_plausible_indices_and_beats_backpropagation(measured, tmp_path):
    data = distrecon.import_scan(hl60(measured("odt-odtbrain"), tmp_path), tmp_path / "d.zarr")
    ours, direct = (
        distrecon.reconstruct(data["path"], bin=2, holdout=8, solver=solver)
        for solver in ("ipa-vr", "direct")
    )
    low, high = np.quantile(1.335 + ours.volume["delta_n"][25:45, 25:45, 25:45], [0.01, 0.99])
    assert 1.34 < low < high < 1.38
    assert ours.summary["holdout_explained"] > direct.summary["holdout_explained"]


def test_the_warning_on_the_phase_never_gives_the_limit_itself_as_too_much():
    assert phase_caution(torch.full((9,), 0.72), 0.7, "born", "rytov") is None
    assert "up to 0.8 rad" in phase_caution(torch.full((9,), 0.78), 0.7, "born", "rytov")
