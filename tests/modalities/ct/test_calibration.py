"""The geometry of CT scans as it is measured from their frames."""

import numpy as np
import pytest
import scipy.ndimage

import distrecon
from tests import spheres
from tests.measured import holed_disc, walnut

SHAPE = 40, 48
SPHERES = spheres.spheres_for(40)
TURN = {"angles_deg": np.arange(40) * 9.0}
CONE = spheres.cone(48) | TURN


def noisy_scan(keys, shifts=None, shape=SHAPE):
    """Return a scan that gives neither its centre nor its tilt."""
    scan = spheres.scan_of(SPHERES, keys, shape, shifts)
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-scan["frames"]))
    known = {key: value for key, value in scan.items() if key not in ("centre", "axis_tilt_deg")}
    return known | {"frames": -np.log(counts / 1e4)}


def direct(scan, **options):
    return distrecon.reconstruct(scan, solver="direct", **options)


def kinds(result):
    return [doubt["kind"] for doubt in result.summary["doubts"]]


def binned(scan, factor):
    """Return a cone-beam scan with larger pixels, to keep a test short."""
    frames = scan["frames"].reshape(len(scan["frames"]), -1, scan["frames"].shape[-1])
    views, rows, columns = frames.shape
    boxes = frames.reshape(views, -(-rows // factor), -1, columns // factor, factor)
    size = factor * scan["detector_pixel_um"]
    return scan | {"frames": boxes.mean((2, 4)), "detector_pixel_um": size}


@pytest.mark.parametrize(
    ("keys", "shape"), [(CONE, SHAPE), (TURN | {"lamino_deg": 25}, SHAPE), (TURN, (40, 64))]
)
def test_a_planted_offset_and_tilt_are_found_and_undone(keys, shape):
    centre = (shape[1] - 1) / 2 + 5
    tilt_deg = 2 if keys is TURN else 1  # a parallel beam's is undone only if it blurs
    result = direct(noisy_scan(keys | {"centre": centre, "axis_tilt_deg": tilt_deg}, shape=shape))
    assert result.summary["calibration"]["centre"] == pytest.approx(centre, abs=0.2)
    assert result.summary["calibration"]["axis_tilt_deg"] == pytest.approx(tilt_deg, abs=0.1)
    assert "Turned the frames upright" in str(result.summary["notes"])
    assert spheres.errors(SPHERES, result.volume["mu"])[1] < 0.25
    assert not kinds(result)


def test_negated_angles_are_corrected_or_on_request_only_doubted():
    scan = noisy_scan(CONE) | {"angles_deg": -TURN["angles_deg"]}
    assert (result := direct(scan)).summary["calibration"]["direction"] == "reversed"
    assert spheres.errors(SPHERES, result.volume["mu"])[1] < 0.25
    assert kinds(direct(scan, calibrate="none")) == ["angles"]


def test_a_forgotten_or_negated_slope_of_laminography_is_doubted():
    scan = noisy_scan(CONE | {"lamino_deg": 30})
    for slope, advice in ((0, "lamino_deg"), (-30, "lamino_deg = 30.")):
        (doubt,) = direct(scan | {"lamino_deg": slope}).summary["doubts"]
        assert advice in doubt["message"]


def test_a_wrong_centre_is_doubted():
    assert kinds(direct(noisy_scan(CONE | {"centre": 26.5}), centre=23.5)) == ["axis"]


@pytest.mark.parametrize("keys", [CONE, TURN], ids=["cone", "parallel"])
def test_shifted_frames_are_doubted_and_then_aligned(keys):
    theta, shifts = np.radians(TURN["angles_deg"]), np.random.default_rng(1).normal(0, 1.5, (40, 2))
    moves = np.c_[np.ones(40), np.cos(theta), np.sin(theta)]  # of the whole sample or the axis
    shifts -= moves @ np.linalg.lstsq(moves, shifts)[0]
    (doubt,) = direct(scan := noisy_scan(keys, shifts)).summary["doubts"]
    assert (doubt["kind"], "--align" in doubt["message"]) == ("axis", True)
    result = direct(scan, align=True)
    assert abs(result.summary["calibration"]["shifts"] - shifts).max() < 0.25
    assert spheres.errors(SPHERES, result.volume["mu"])[0] < 0.02
    assert not kinds(result)


def test_the_walnut_finds_its_axis_and_its_direction(measured):
    scan = walnut(measured("ct-walnut-cone"), slice(0, 240, 8))
    result = direct(scan | {"angles_deg": -scan["angles_deg"]}, bin=4)
    assert result.summary["calibration"]["centre"] == pytest.approx(127.5, abs=0.25)
    assert result.summary["calibration"]["direction"] == "reversed"
    assert not kinds(result)


def test_from_few_views_the_walnut_predicts_others_four_times_better_than_by_fdk(measured):
    scan = binned(walnut(measured("ct-walnut-cone"), slice(0, 240, 12)), 8) | {"centre": 15.5}
    fdk, default = (
        1 - distrecon.reconstruct(scan, holdout=4, **options).summary["holdout_explained"]
        for options in ({"solver": "direct"}, {})
    )
    assert default < fdk / 4


def test_the_disc_shows_its_holes_from_sixty_degrees(measured):
    mu = distrecon.reconstruct(binned(holed_disc(measured("ct-htc-fan")), 8)).volume["mu"][0]
    around = scipy.ndimage.grey_closing(mu, 15)
    for hole in [(20, 27), (28, 29), (24, 42), (36, 47), (37, 14), (44, 28), (53, 44)]:
        assert mu[hole] < 0.8 * around[hole]
        assert around[hole] > 0.02  # per millimetre, which is acrylic


def test_the_needles_misfit_falls_to_a_third_once_it_is_aligned(measured):
    path = measured("et-needle")
    stack = np.fromfile(path / "HAADF.mrc", "<i2", offset=1024 + 131072).astype(np.float32)
    frames = stack.reshape(77, 32, 8, 32, 8).mean((2, 4)) - np.median(stack)
    scan = {"modality": "ct", "frames": frames, "angles_deg": str(path / "HAADF.rawtlt")}
    scan |= {"values": "attenuation", "axis": "horizontal"}
    raw, aligned = (direct(scan, align=each) for each in (False, True))
    assert 1 - aligned.summary["fit_explained"] < (1 - raw.summary["fit_explained"]) / 3
    assert kinds(raw)
    assert not kinds(aligned)
