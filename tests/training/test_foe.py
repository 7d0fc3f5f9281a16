import numpy as np
import pytest
import torch

import distrecon
from distrecon.feedback import Notes
from distrecon.io.images import read_images
from distrecon.priors.experts import energy
from distrecon.priors.experts.weights import ExpertWeights
from distrecon.training import bilevel
from distrecon.training.examples import volume_examples
from distrecon.training.generated import generate_volumes
from distrecon.training.spectral_scans import stack_scan, turning_scan
from tests.processes import as_json
from tests.scans import relative_error

SCANS = {"ct": turning_scan, "idt": lambda x, generator: stack_scan(x, 4, generator)}


@pytest.fixture(scope="module")
def volumes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    for number, volume in enumerate(generate_volumes(3, seed=5)):
        np.save(folder / f"{number}.npy", 700 * volume + 100)
    return folder


@pytest.mark.parametrize("task", SCANS)
def test_a_scans_inverse_undoes_its_normal_equations(task):
    scan, x = SCANS[task](torch.rand(5, 16, 16), np.random.default_rng(1)), torch.randn(5, 16, 16)
    gamma = 10 / scan.scales.curvature
    assert relative_error(scan.inverse(gamma)(x + gamma * scan.normal(x)), x) < 1e-3


def test_the_derivative_by_a_weight_equals_its_finite_difference(volumes, monkeypatch):
    monkeypatch.setattr(bilevel, "_ADJOINT_STEPS", 60)
    truth = torch.from_numpy(np.load(volumes / "1.npy")[30:36, 20:36, 20:36].copy())
    scan, shipped = turning_scan(truth / 700, np.random.default_rng(0)), ExpertWeights.read()

    def solved(factor):
        levels = energy.fitted_levels(shipped.state, (1, 1, 1))
        scaled = [each._replace(convex=factor * each.convex) for each in levels]
        with torch.no_grad():
            return scaled, bilevel.solve(scaled, shipped.architecture.stiffness, scan, 150)

    levels, at = solved(factor := torch.tensor(0.5, requires_grad=True))
    energy.slope(levels, at.x, at.adjoint).backward()
    difference = (solved(0.52)[1].error - solved(0.48)[1].error) / 0.04
    assert -float(factor.grad) == pytest.approx(difference, rel=0.15)


def test_training_on_a_users_volumes_improves_their_scans(volumes, tmp_path):
    made = distrecon.simulate_ct(tmp_path / "s", sample=volumes / "1.npy", slices=6, frames=30)
    truth, errors = distrecon.read_volume(made["truth"]).values, []
    for steps in (1, 80):
        distrecon.train_foe(volumes, weights := tmp_path / f"w{steps}", steps=steps)
        found = distrecon.reconstruct(made["scan"], prior="foe", weights=weights)
        errors.append(relative_error(found.volume.values, truth))
    assert errors[1] < 0.97 * errors[0]


def test_a_resumed_run_equals_an_unbroken_one(volumes, tmp_path, monkeypatch):
    def stop(stage, done, total):
        if (stage, done) == ("Training", 2):
            raise KeyboardInterrupt

    monkeypatch.setattr("distrecon.training.loop._SAVE_SECONDS", 0)
    distrecon.train_foe(volumes, tmp_path / "whole", steps=4, task="idt")
    with pytest.raises(KeyboardInterrupt):
        distrecon.train_foe(volumes, tmp_path / "w", steps=4, task="idt", progress=stop)
    run = distrecon.train_foe(volumes, tmp_path / "w", steps=4, task="idt", resume=True)
    assert run["resumed_from"] == 2
    whole, resumed = (ExpertWeights.read(tmp_path / name).state for name in ("whole", "w"))
    assert all(torch.allclose(whole[name], resumed[name], atol=1e-6) for name in whole)


def test_without_volumes_the_command_generates_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("distrecon.training.examples._GENERATED_VOLUMES", 2)
    run = as_json("train", "foe", "-o", tmp_path / "w", "--steps=1")
    assert run["recipe"]["picture_count"] == 2


def test_blank_slices_keep_their_place_in_a_volume(tmp_path):
    volume = np.random.default_rng(0).random((20, 32, 32))
    volume[8:11] = 0
    np.save(tmp_path / "gap.npy", volume)
    images = read_images(str(tmp_path / "gap.npy"), Notes())
    (fitted,) = volume_examples(images, (12, 32), 0, Notes()).fitted
    assert np.flatnonzero(np.ptp(fitted, (1, 2)) == 0).tolist() == [8, 9, 10]


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (np.eye(100), "has 1 slice where a 3D prior needs 12"),
        (np.ones((12, 20, 40)), "has 20 × 40 pixels and so is smaller than 32 × 32"),
        (np.ones((12, 40, 40)), "is blank"),
        (np.append(np.nan, np.arange(19199.0)).reshape(12, 40, 40), "has 1 NaN or infinite value"),
    ],
)
def test_an_unfit_volume_is_refused_with_its_own_fault(tmp_path, values, words):
    np.save(tmp_path / "unfit.npy", values)
    with pytest.raises(distrecon.InputError, match=f"unfit.npy {words}"):
        distrecon.train_foe(tmp_path / "unfit.npy", tmp_path / "w")
