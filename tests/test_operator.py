"""The public operators: every model of every modality goes through the same tests."""

import copy
import gc
import pickle
import tempfile
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import distrecon
from distrecon import InputError
from distrecon.forward import kernels
from distrecon.modalities import MODALITIES, all_models

FOURIER = ("ct", "fourier")
KINDS = {("cone" if m == "general" else modality, m): kind for modality, m, kind in all_models()}
KINDS["slice", "thin"] = KINDS.pop(("idt", "thin"))
KINDS |= {("scanned", m): kind for m, kind in MODALITIES["odt"].variants[0].models.items()}
MODELS = [FOURIER, *KINDS]
LINEAR = [FOURIER, *(names for names, kind in KINDS.items() if kind.is_linear)]
SIMULATIONS = {
    "ct": {"size": 33, "slices": 3, "frames": 24, "pixel_um": 50, "offset": 1.5},
    "cone": {"size": 27, "slices": 19, "frames": 24, "offset": 1.5, "geometry": "cone"},
    "idt": {"size": 40, "slices": 5, "frames": 8, "beads": 2, "contrast": 0.003},
    "slice": {"size": 40, "slices": 1, "frames": 8, "beads": 4, "diameter_um": 0.7},
    "odt": {"size": 24, "slices": 24, "frames": 12, "contrast": 0.004},
    "scanned": {"size": 20, "frames": 8, "contrast": 0.004, "illumination_na": 0.9},
}
"""The simulators share no code with the models."""
VARIANTS = {"cone": "ct", "scanned": "odt", "slice": "idt"}
CT = {"modality": "ct", "frame_shape": (2, 41), "angles_deg": [0, 30, 45, 100]}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("operator"), {}
    for name, options in SIMULATIONS.items():
        simulate = getattr(distrecon, f"simulate_{VARIANTS.get(name, name)}")
        made[name] = simulate(folder / name, photons=1e8, **options)
        made[name]["dataset"] = distrecon.import_scan(made[name]["scan"], folder / name / "d.zarr")
    return made


def choosing(model):
    return {"projector": model} if model == FOURIER[1] else {"model": model}


def opened(scans, modality, model, **options):
    a = distrecon.operator(scans[modality]["dataset"]["path"], **choosing(model), **options)
    return a, torch.from_numpy(distrecon.read_volume(scans[modality]["truth"]).values)


def noise_like(values, seed=0):
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(values.shape, dtype=values.dtype, generator=generator)


def dot(first, second):
    return float((first.conj() * second).real.double().sum())


def explained(predicted, frames):
    seen = ~frames.isnan()
    return 1 - float((predicted - frames)[seen].abs().square().mean() / frames[seen].var())


def assert_close(found, expected, tolerance=1e-5):
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize(("modality", "model"), MODELS)
def test_the_truth_gives_the_simulated_frames(scans, modality, model):
    a, truth = opened(scans, modality, model)
    assert (a.volume_shape, a.frames_shape) == (truth.shape, a.frames.shape)
    # IDT's frames are simulated from round beads, of which the truth has only a few thick slices.
    assert explained(a(truth), a.frames) > (0.7 if modality == "idt" else 0.9)


@pytest.mark.parametrize(("modality", "model"), MODELS)
def test_a_result_predicts_the_frames_as_well_as_its_run_says(scans, modality, model):
    options = {**choosing(model), "prior": "tv", "iterations": 6}
    result = distrecon.reconstruct(scans[modality]["dataset"]["path"], **options)
    a, _ = opened(scans, modality, model)
    share = explained(a(result.volume.values), a.frames)
    assert share == pytest.approx(result.summary["fit_explained"], abs=0.02)


@pytest.mark.parametrize(("modality", "model"), LINEAR)
def test_the_adjoint_is_the_transpose(scans, modality, model):
    a, truth = opened(scans, modality, model)
    x = noise_like(truth)
    y = a(x) + a(x).std() * noise_like(a.frames, 1)
    assert dot(a(x), y) == pytest.approx(dot(x, a.adjoint(y)), rel=1e-4)
    assert_close(torch.from_numpy(a.as_scipy() @ x.numpy().ravel()), a(x).ravel())
    assert_close(torch.from_numpy(a.as_scipy().H @ y.numpy().ravel()), a.adjoint(y).ravel())
    y.requires_grad_()
    assert_close(torch.autograd.grad(a.adjoint(y), y, x)[0], a(x))


@pytest.mark.parametrize(("modality", "model"), MODELS)
def test_gradients_match_finite_differences_and_store_at_most_the_volume(scans, modality, model):
    a, truth = opened(scans, modality, model)
    x, weights, stored = (5 * truth).requires_grad_(), noise_like(a.frames), []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: stored.append(t) or t, lambda t: t):
        frames = a(x)
    (gradient,) = torch.autograd.grad(frames, x, weights)
    step = 0.1 * truth.max() * (gradient / gradient.abs().max() + 0.1 * noise_like(truth))
    difference = (a(5 * truth + step) - a(5 * truth - step)) / 2
    assert dot(gradient, step) == pytest.approx(dot(difference, weights), rel=0.01)
    assert sum(each.numel() for each in stored) <= x.numel()


@pytest.mark.parametrize(("modality", "model"), MODELS)
def test_batches_subsets_and_blocks_equal_single_calls(scans, modality, model, monkeypatch):
    a, truth = opened(scans, modality, model)
    batch = torch.stack([truth, -2 * truth.flip(-1)]).requires_grad_()
    weights, some = noise_like(frames := a(batch)), [5, 0, -1]
    (gradients,) = torch.autograd.grad(frames, batch, weights)
    assert_close(a.subset(some)(truth), frames[0, some].detach(), 1e-4)
    assert torch.equal(a.subset(some).frames.nan_to_num(), a.frames[some].nan_to_num())
    monkeypatch.setattr(kernels, "_BLOCK_VALUES", 3 * a.frames[0].numel())
    in_blocks, x = pickle.loads(pickle.dumps(a)), batch[1].detach().requires_grad_()
    assert_close(in_blocks(x).detach(), frames[1].detach(), 1e-4)
    assert_close(torch.autograd.grad(in_blocks(x), x, weights[1])[0], gradients[1], 1e-4)


@pytest.mark.parametrize("modality", SIMULATIONS)
def test_a_geometry_alone_gives_the_scans_operator(scans, modality):
    measured, truth = opened(scans, modality, None, exclude=[1])
    file = Path(scans[modality]["scan"])
    keys = tomllib.loads(file.read_text())
    for name in ("frames", "phase", "amplitude", "flats", "darks", "background"):
        keys.pop(name, None)
    geometry = scans[modality]["dataset"]["geometry"]
    keys |= {name: geometry[name] for name in ("centre", "angles_deg") if name in geometry}
    keys |= {"illumination": geometry["illumination_na"]} if "illumination" in keys else {}
    a = distrecon.operator(keys | {"frame_shape": measured.frames_shape[1:]}, exclude=[1])
    assert_close(a(truth), measured(truth))
    assert a.frame_numbers[:2] == (0, 2)
    with pytest.raises(InputError, match="a geometry alone"):
        a.frames  # noqa: B018


def test_a_disc_gives_its_chords_in_the_volumes_unit():
    a = distrecon.operator(CT | {"pixel_um": 200, "frame_shape": (2, 82)}, bin=2)
    across = 0.4 * (np.arange(41) - 20)  # mm
    disc = np.clip((6 - np.hypot(across, across[:, None])) / 0.4 + 0.5, 0, 1)
    frames = a(0.1 * disc[None, None])
    assert frames.dtype == torch.float64
    places = across[:, None] + np.linspace(-0.19, 0.19, 20)  # within each pixel
    chords = 0.2 * np.sqrt(np.maximum(36 - places**2, 0)).mean(1)
    assert_close(frames, torch.from_numpy(chords).expand(4, 1, 41), 0.02)


def test_scipy_solves_for_complex_frames(scans):
    a, _ = opened(scans, "odt", "rytov")
    x = scipy.sparse.linalg.lsqr(a.as_scipy(), a.frames.numpy().ravel(), iter_lim=8)[0]
    assert explained(a(x.real.reshape(a.volume_shape)), a.frames) > 0.95


def test_a_raw_scan_is_imported_for_as_long_as_it_is_needed(scans, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    some = copy.deepcopy(distrecon.operator(scans["ct"]["scan"]).subset(slice(2)))
    gc.collect()
    assert_close(some.frames.nan_to_num(), opened(scans, "ct", None)[0].frames[:2].nan_to_num())
    del some
    gc.collect()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("given", "found"),
    [
        (torch.zeros(2, 41, 41), r"shape \(2, 41, 41\)"),
        (np.zeros((1, 2, 41, 41), int), "int64"),
        (np.zeros((1, 2, 41, 41), complex), "complex128"),
        (torch.zeros(1, 2, 41, 41, device="meta"), "on meta"),
        ("volume.zarr", "a str"),
    ],
)
def test_a_wrong_volume_is_refused_with_what_was_expected(given, found):
    with pytest.raises(InputError, match=rf"real .* \(1, 2, 41, 41\).* cpu.*{found}"):
        distrecon.operator(CT)(given)


def test_other_mistakes_are_refused(scans):
    a, _ = opened(scans, "idt", "multislice")
    for call, words in (
        (lambda: a.adjoint(a.frames), "not linear"),
        (a.as_scipy, "not linear"),
        (lambda: a.subset([8]), "0 to 7"),
        (lambda: a.subset([]), "0 to 7"),
        (lambda: a.subset([0.5]), "0 to 7"),
        (lambda: distrecon.operator(CT, prior="tv"), "no option 'prior'"),
        (lambda: distrecon.operator(CT | {"frame_shape": 41}), "frame_shape"),
        (lambda: distrecon.operator(CT | {"frames": np.ones((4, 2, 41))}), "only frames"),
    ):
        with pytest.raises(InputError, match=words):
            call()
