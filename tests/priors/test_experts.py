import itertools

import numpy as np
import pytest
import scipy.ndimage
import tifffile
import torch

import distrecon
from distrecon.numerics import batches, krylov
from distrecon.priors.experts import energy
from distrecon.priors.experts.gradient import Gradient, gradient_of
from distrecon.priors.experts.prior import FieldOfExperts, scale_faces
from distrecon.priors.experts.weights import ExpertWeights
from tests.scans import relative_error

SHIPPED = ExpertWeights.read()
shapes = pytest.mark.parametrize("shape", [(7, 13, 70), (1, 9, 9), (2, 1, 5), (3, 16, 16)])
voxels = pytest.mark.parametrize("voxel_um", [(1, 1, 1), (2.5, 1, 1)])


def by_autograd(levels, x):
    point = x.detach().requires_grad_()
    return torch.autograd.grad(energy.value(levels, point), point)[0]


def on_the_cpu(levels, x):
    gradient_of(levels, x)(x, 1.0, total := torch.zeros_like(x))
    return total


def plain_value(state, x):
    """Return h for cubic voxels, by SciPy's filters."""
    total, cell = 0, 1
    for filters, pooling, convex, concave in zip(
        *map(state.get, energy.Level._fields[1:]), strict=True
    ):
        kernels = filters.double().view(-1, 3, 3, 3)
        responses = np.array([scipy.ndimage.correlate(x, each, mode="nearest") for each in kernels])
        sizes = pooling.numpy() @ responses.reshape(len(kernels), -1) ** 2
        total += (
            cell
            * (
                convex.numpy() @ (np.sqrt(1 + sizes) - 1) + concave.numpy() @ np.log1p(sizes) / 2
            ).sum()
        )
        for axis in range(3):
            x = scipy.ndimage.correlate1d(
                x, np.array([1, 3, 3, 1]) / 8, axis, mode="nearest", origin=-1
            )
        x, cell = x[::2, ::2, ::2], 8 * cell
    return total


def test_the_value_is_that_of_the_formula():
    weak = {name: each / (1 + 99 * name.startswith("con")) for name, each in SHIPPED.state.items()}
    x = 30 * torch.randn(9, 21, 140)
    found = energy.value(energy.fitted_levels(weak, (1, 1, 1)), x)
    assert float(found) == pytest.approx(plain_value(weak, x.double().numpy()), rel=1e-4)


@shapes
@voxels
def test_the_kernel_gives_the_gradient_that_autograd_does(shape, voxel_um):
    levels, x = energy.fitted_levels(SHIPPED.state, voxel_um), 10 * torch.randn(shape)
    assert relative_error(on_the_cpu(levels, x), by_autograd(levels, x)) < 1e-5
    with batches.limited_to(10**5):
        Gradient(levels, x)(x, 1.0, plain := torch.zeros_like(x))
    assert relative_error(plain, by_autograd(levels, x)) < 1e-5
    direction = torch.randn(shape)
    along = float((on_the_cpu(levels, x) * direction).sum())
    assert float(energy.slope(levels, x, direction)) == pytest.approx(along, rel=1e-3, abs=1e-3)


@shapes
@voxels
def test_the_curvature_stays_within_what_the_steps_allow(shape, voxel_um):
    levels = energy.fitted_levels(SHIPPED.state, voxel_um)
    roots = scale_faces(torch.ones(shape), 0.5**0.5)
    largest = krylov.largest_eigenvalue(
        lambda x: 1000 * roots * on_the_cpu(levels, roots * x / 1000), torch.randn(shape), 20
    )
    assert largest < 4 / 3  # the limit of Nesterov's steps


@pytest.mark.parametrize("weight", [0.3, 10, 100])
def test_repeated_calls_end_where_the_proximal_problem_is_stationary(weight):
    prior, noisy = FieldOfExperts(SHIPPED), 20 * torch.randn(2, 4, 12, 12)
    state = prior.warm_start(noisy)
    for _ in range(150):
        x = prior(noisy, weight**0.5, state)
    levels = energy.fitted_levels(SHIPPED.state, (1, 1, 1))
    pull = torch.stack([by_autograd(levels, channel) for channel in x])
    assert relative_error(weight * pull, noisy - x) < 0.01


def scan_of(folder, sample, **options):
    np.save(folder / "sample.npy", sample)
    made = distrecon.simulate_ct(folder / "scan", sample=folder / "sample.npy", **options)
    dataset = distrecon.import_scan(made["scan"], folder / "d.zarr")["path"]
    return dataset, distrecon.read_volume(made["truth"]).values


@pytest.fixture(scope="module")
def textured(tmp_path_factory):
    noise = np.random.default_rng(0).normal(size=(6, 36, 36))
    sample = np.tanh(12 * scipy.ndimage.gaussian_filter(noise, 1.5))
    return scan_of(tmp_path_factory.mktemp("textured"), sample, frames=24, photons=3000)


def test_the_solvers_settle_on_one_volume(textured):
    dataset, truth = textured
    runs = {"ipa-vr": 150, "admm": 150, "fista": 600}
    found = [
        distrecon.reconstruct(dataset, solver=solver, iterations=count, tolerance=0)
        for solver, count in runs.items()
    ]
    assert max(run.summary["history"][-1]["change"] for run in found) < 1e-4
    for first, second in itertools.combinations(found, 2):
        assert relative_error(first.volume.values, second.volume.values) < 0.01
    direct = distrecon.reconstruct(dataset, solver="direct").volume.values
    assert relative_error(found[0].volume.values, truth) < 0.6 * relative_error(direct, truth)


@pytest.mark.parametrize("solver", ["ipa-vr", "ipa", "admm", "fista", "red"])
@pytest.mark.parametrize("strength", [0.1, 10])
def test_each_solver_is_stable_on_a_stack_of_long_voxels(beads, solver, strength):
    options = {"solver": solver, "strength": strength, "iterations": 60, "tolerance": 0}
    run = distrecon.reconstruct(beads, prior="foe", crop="8:40,8:40", **options).summary
    changes = [epoch["change"] for epoch in run["history"]]
    assert changes[-1] < min(0.02, changes[5] / 2)


def test_the_physical_scale_does_not_matter():
    noise = np.random.default_rng(0).normal(size=(2, 5, 24, 24))
    noisy = 10 * scipy.ndimage.gaussian_filter(noise[0], 2) + 0.1 * noise[1]
    found = [distrecon.denoise(s * noisy, prior="foe").values / s for s in (1, 1e-6, -3e4)]
    assert max(relative_error(each, found[0]) for each in found) < 1e-3
    clean, by_tv = noisy - 0.1 * noise[1], distrecon.denoise(noisy, prior="tv").values
    assert relative_error(found[0], clean) < relative_error(by_tv, clean)


def test_patches_leave_no_seams(textured, monkeypatch):
    whole = distrecon.reconstruct(textured[0], iterations=12, tolerance=0).volume.values
    monkeypatch.setattr("distrecon.priors.experts.prior._PATCH", (3, 16, 24))
    parts = distrecon.reconstruct(textured[0], iterations=12, tolerance=0).volume.values
    assert 0 < abs(parts - whole).max() < 0.02 * whole.max()


@pytest.mark.parametrize(
    ("options", "prior"),
    [({}, "foe"), ({"solver": "red"}, "foe"), ({"loss": "poisson"}, "foe")]
    + [({"prior": "tv"}, "tv"), ({"loss": "l1"}, "tv")]
    + [({"solver": name}, "tv") for name in ("pdhg", "pde", "sgp", "subgradient")],
)
def test_it_is_the_default_of_ct_for_the_solvers_that_can_take_it(textured, options, prior):
    run = distrecon.reconstruct(textured[0], iterations=1, **options).summary
    assert run["parameters"]["prior"] == prior
    assert run["objective"] > 0


def test_a_uniform_cylinder_comes_out_without_structure(tmp_path):
    places = np.arange(60) - 29.5
    cylinder = np.tile((26 - np.hypot(places[:, None], places)).clip(0, 1), (8, 1, 1))
    dataset, truth = scan_of(tmp_path, cylinder, frames=90)
    inside = scipy.ndimage.binary_erosion(truth[0, 0] > 0.999 * truth.max(), iterations=4)
    found, direct = (
        distrecon.reconstruct(dataset, **options).volume["mu"][:, inside]
        for options in ({}, {"solver": "direct"})
    )
    assert found.mean() == pytest.approx(truth.max(), rel=0.01)
    assert found.std() < 0.2 * direct.std()
    assert abs(found - found.mean())[1:-1].max() < direct.std()  # the outer slices keep specks


def test_a_scan_of_pure_noise_comes_out_without_structure():
    counts = np.random.default_rng(0).poisson(5000, (110, 8, 64))
    scan = {"modality": "ct", "frames": counts[:90], "flats": counts[90:], "centre": 31.5}
    scan["angles_deg"] = np.arange(90) * 2.0
    found, direct = (
        distrecon.reconstruct(scan, **options).volume["mu"][:, 12:-12, 12:-12]
        for options in ({}, {"solver": "direct"})
    )
    assert abs(found).max() < direct.std()


@pytest.mark.parametrize("name", ["concrete_neutron-bin16.tif", "brain_mni152_t1.tif"])
def test_it_beats_total_variation_at_any_strength_on_a_real_volume(measured, tmp_path, name):
    volume = tifffile.imread(measured("volumes") / name)
    dataset, truth = scan_of(tmp_path, volume, slices=12, frames=96, photons=2000)
    learned, *others = (
        relative_error(distrecon.reconstruct(dataset, **options).volume.values, truth)
        for options in ({}, *({"prior": "tv", "strength": s} for s in (0.5, 0.7, 1, 1.4, 2)))
    )
    assert 0 < np.argmin(others) < len(others) - 1
    assert 20 * np.log10(min(others) / learned) > 0.2


def test_a_missing_wedge_is_filled_sooner_than_with_the_usual_gamma(tmp_path):
    made = distrecon.simulate_ct(tmp_path / "s", size=64, slices=2, frames=48, span_deg=120)
    truth, default = (
        distrecon.read_volume(made["truth"]).values,
        distrecon.reconstruct(made["scan"]),
    )
    usual = distrecon.reconstruct(made["scan"], gamma=default.summary["parameters"]["gamma"] / 4)
    errors = [relative_error(run.volume.values, truth) for run in (default, usual)]
    assert errors[0] < 0.8 * errors[1]


def test_the_shipped_weights_come_from_generated_volumes_in_under_three_hours():
    assert (SHIPPED.recipe["task"], SHIPPED.recipe["picture_count"]) == ("ct", 384)
    assert SHIPPED.recipe["seconds"] < 3 * 3600


@pytest.mark.parametrize("name", ["pooling", "convex", "filters"])
def test_weights_that_would_not_smooth_are_refused(tmp_path, beads, name):
    state = {**SHIPPED.state, name: -SHIPPED.state[name] * (name != "filters")}
    ExpertWeights(SHIPPED.architecture, state, {}).write(tmp_path / "w")
    with pytest.raises(distrecon.InputError, match=f"{name}.*train foe"):
        distrecon.reconstruct(beads, weights=tmp_path / "w")  # which imply foe
