import numpy as np
import pytest
import torch

import distrecon
from distrecon.priors.experts import energy
from distrecon.priors.experts.weights import ExpertWeights
from distrecon.training import bilevel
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
    monkeypatch.setattr("distrecon.training.experts._GENERATED_VOLUMES", 2)
    run = as_json("train", "foe", "-o", tmp_path / "w", "--steps=1")
    assert run["recipe"]["picture_count"] == 2


def test_a_picture_is_refused(tmp_path):
    np.save(tmp_path / "flat.npy", np.eye(100))
    with pytest.raises(distrecon.InputError, match="smaller than 12 slices of 32 × 32"):
        distrecon.train_foe(tmp_path / "flat.npy", tmp_path / "w")
