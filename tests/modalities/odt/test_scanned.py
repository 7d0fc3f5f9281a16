"""ODT of a sample that stands still under scanned illumination."""

import math
import signal

import numpy as np
import pytest
import scipy.ndimage
import torch

import distrecon
from distrecon import InputError
from distrecon.feedback import SilentNotes
from distrecon.modalities.odt.scanned.model import ScannedModel
from distrecon.modalities.sources import open_source
from distrecon.priors import PRIORS
from tests.mie import OPTICS, Sphere, ring
from tests.scans import relative_error

BEAD = Sphere(0.8, 0.02, (0.3, 1.7, 2.1))
DEPTHS = {"z_um": {"start": -1.0, "stop": 1.5, "step": 0.125}}


@pytest.fixture(scope="module")
def scan():
    return BEAD.scan(32, ring(12, 0.9))


def direct(scan, **options):
    return distrecon.reconstruct(scan, solver="direct", **options)


@pytest.fixture(scope="module")
def plain(scan):
    return direct(scan).volume.values


def carriers(scan):
    places = np.indices(scan["frames"].shape[1:]) * OPTICS["pixel_um"] / OPTICS["wavelength_um"]
    return np.exp(1j * math.tau * np.tensordot(scan["illumination"], places, 1))


@pytest.mark.parametrize(
    ("sphere", "na", "optics"),
    [
        (Sphere(1.1, 0.02, (0, 2, 1.9)), 0.9, {}),
        (Sphere(1.8, 0.03, (0.3, 3, 3.2)), 0.5, {"objective_na": 0.8, "pixel_um": 0.2}),
    ],
)
def test_the_default_recovers_a_sphere_from_its_mie_field(sphere, na, optics):
    scan = sphere.scan(32, ring(12, na), **optics)
    found = distrecon.reconstruct(scan)
    assert sphere.contrast_in(found.volume) == pytest.approx(1, abs=0.1)
    assert sphere.error_of(found.volume) < 0.6 * sphere.error_of(direct(scan).volume)
    assert found.summary["doubts"] == []


def test_the_default_improves_on_the_direct_solution_of_a_textured_sample(tmp_path):
    texture = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(24,) * 3), 1.5)
    ball = np.linalg.norm(np.indices(texture.shape) - 11.5, axis=0) < 10
    np.save(tmp_path / "ball.npy", ball * (3 + texture / texture.std()).clip(0))
    options = {"sample": tmp_path / "ball.npy", "frames": 12, "illumination_na": 0.9}
    made = distrecon.simulate_odt(tmp_path / "ball", **options)
    truth = distrecon.read_volume(made["truth"]).values
    found, first = distrecon.reconstruct(made["scan"]), direct(made["scan"])
    errors = [relative_error(each.volume.values, truth) for each in (found, first)]
    assert errors[0] < 0.7 * errors[1]


# The multi-slice model takes the obliquity of the illumination for that of the scattered light.
@pytest.mark.parametrize(("model", "error"), [("rytov", 0.07), ("born", 0.07), ("multislice", 0.1)])
def test_each_model_predicts_the_mie_field_of_a_weak_sphere(model, error):
    sphere = BEAD._replace(delta_n=0.003)
    scan = sphere.scan(32, ring(5, 0.7)) | DEPTHS
    a, grid = distrecon.operator(scan, model=model), direct(scan).volume
    delta_n = sphere.truth_on(grid)
    predicted = a(torch.tensor(np.stack([delta_n, 0 * delta_n]), dtype=torch.float32))
    assert (predicted - a.frames).norm() < error * a.frames.norm()


@pytest.mark.parametrize("gamma", [1e-3, 10])
def test_the_proximal_map_meets_its_optimality_condition(scan, gamma):
    model = ScannedModel(open_source(scan, SilentNotes()).geometry, (slice(0, 9), slice(0, 14)))
    operator = model.operator([0, 1, 1, 5, 8], torch.device("cpu"))  # one direction comes twice
    generator = torch.Generator().manual_seed(0)
    v = torch.randn(model.basis.shape, generator=generator)
    frames = torch.randn(operator.frames_shape, generator=generator)
    fitted = operator.fit(v, frames, gamma, step := torch.zeros_like(v))
    operator.add_adjoint(gamma * (frames - fitted), pull := torch.zeros_like(v))
    assert (fitted - operator.forward(v + step)).norm() < 1e-3 * fitted.norm()
    assert (step - pull).norm() < 1e-2 * step.norm()


@pytest.fixture(scope="module")
def cylinder(tmp_path_factory):
    """A dataset with frames of one row, which are quick to solve."""
    sphere = Sphere(0.9, 0.02, (0, 1.9, 2))
    fan = np.stack([np.zeros(9), np.linspace(-0.9, 0.9, 9)], 1)
    scan = sphere.scan(32, fan)
    scan["frames"] = np.exp(np.log(scan["frames"]).sum(1, keepdims=True) / 10)
    return distrecon.import_scan(scan, tmp_path_factory.mktemp("fan") / "d.zarr")["path"]


@pytest.mark.parametrize(
    "options",
    [
        *({"prior": name} for name in PRIORS if name not in ("bm3d", "dncnn")),
        {"loss": "l1"},
        {"solver": "fista"},
        {"model": "born"},
        {"model": "multislice"},
    ],
    ids=str,
)
def test_priors_and_other_choices_fit_the_frames_within_the_constraint(cylinder, options):
    found = distrecon.reconstruct(cylinder, nonnegative=True, iterations=3, **options)
    assert found.summary["fit_explained"] > 0.9
    assert found.volume.values.min() >= 0


def test_a_stopped_run_resumes_to_the_volume_of_an_unbroken_one(cylinder, tmp_path):
    def stop(stage, done, total):
        if (stage, done) == ("Reconstructing", 3):
            signal.raise_signal(signal.SIGTERM)

    options, output = {"iterations": 5, "tolerance": 0}, tmp_path / "v.zarr"
    with pytest.raises(SystemExit):
        distrecon.reconstruct(cylinder, output, progress=stop, **options)
    resumed = distrecon.reconstruct(cylinder, output, resume=True, **options)
    unbroken = distrecon.reconstruct(cylinder, **options)
    assert resumed.summary["resumed_from"] == 4
    assert np.array_equal(resumed.volume.values, unbroken.volume.values)


def test_a_cropped_and_binned_sphere_stays_in_its_place(scan):
    volume = direct(scan | DEPTHS, crop="2:28,4:32", bin=2).volume
    weights = np.where(volume["delta_n"] > 0.4 * BEAD.delta_n, volume["delta_n"], 0)
    middle = volume.origin_um + np.multiply(volume.voxel_um, scipy.ndimage.center_of_mass(weights))
    assert volume.shape == (2, 21, 13, 14)
    assert middle == pytest.approx(BEAD.centre_um, abs=0.05)


def test_fields_in_focus_elsewhere_are_refocused(scan, plain):
    behind = BEAD._replace(centre_um=(-0.4, *BEAD.centre_um[1:])).scan(32, scan["illumination"])
    refocused = direct(behind | {"distance_um": 0.7}).volume.values
    assert relative_error(refocused, plain) < 0.1


def test_a_carrier_that_the_illumination_explains_is_removed_with_a_note(scan, plain):
    found = direct(scan | {"frames": 1j * scan["frames"] * carriers(scan)})
    assert relative_error(found.volume.values, plain) < 0.03
    assert "still had the tilt" in " ".join(found.summary["notes"])


def test_any_other_carrier_is_refused(scan):
    with pytest.raises(InputError, match="phase ramp"):
        direct(scan | {"frames": scan["frames"] * carriers(scan).conj()})


def test_a_turned_table_raises_a_doubt_whose_advice_restores_it(scan):
    turned = scan["illumination"][:, ::-1] * (1, -1)
    (doubt,) = direct(scan | {"illumination": turned}).summary["doubts"]
    assert doubt["kind"] == "illumination"
    assert doubt["message"].endswith("swap na_row and na_col, and then negate na_row.")


def test_conjugated_fields_raise_a_doubt(scan):
    doubts = direct(scan | {"frames": scan["frames"].conj()}).summary["doubts"]
    assert "conjugate the fields" in doubts[0]["message"]


@pytest.mark.parametrize(
    ("keys", "options", "words"),
    [
        ({"angles_deg": [0] * 12}, {}, "angles_deg is for a sample that turns"),
        ({"objective_na": None}, {}, "objective_na is missing"),
        ({"illumination": None}, {}, "Add illumination"),
        ({"objective_na": 1.4}, {}, "for an oil objective give 1.31"),
        ({"objective_na": 0.8}, {}, "NA of 0.9, but only 0.8 passes"),
        ({"illumination": ring(11, 0.9)}, {}, "11 LEDs, but .* 12 frames"),
        ({}, {"centre": 15}, "--centre is for odt scans of another geometry"),
    ],
)
def test_what_cannot_work_is_refused(scan, keys, options, words):
    given = {key: value for key, value in (scan | keys).items() if value is not None}
    with pytest.raises(InputError, match=words):
        distrecon.plan(given, **options)
