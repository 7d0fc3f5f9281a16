"""The pupil and the LEDs are found from wave-propagated frames, and from measured ones."""

import functools
import math

import numpy as np
import pytest
import tifffile

import distrecon
from distrecon.modalities.common.pupil import ZERNIKE, Pupil
from tests.engines.test_checkpoints import interrupt
from tests.measured import YARDSTICK
from tests.scans import relative_error

SMALL = {"size": 96, "slices": 11}
FAULTS = {
    "astigmatism_cos": {"astigmatism_rad": 0.5},
    "coma_cos": {"coma_rad": 0.5},
    "spherical": {"spherical_rad": 0.5},
    "board": {"board_turn_deg": 3, "board_shift_na": 0.01},
    "none": {},
}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """Gives a microscope's scan, the default run on it, and that run's error."""

    @functools.cache
    def solve(fault):
        folder = tmp_path_factory.mktemp("microscope") / fault
        made = distrecon.simulate_idt(folder, **SMALL, **FAULTS[fault])
        run, truth = distrecon.reconstruct(made["scan"]), distrecon.read_volume(made["truth"])
        return made["scan"], run, relative_error(run.volume.values, truth.values)

    return solve


def test_the_zernike_terms_are_orthonormal_and_free_of_tilt():
    places = (np.arange(400) - 199.5) / 200
    y, x = (each[np.hypot(places[:, None], places) < 1] for each in np.meshgrid(places, places))
    terms = [Pupil.of(2, {name: 1}, 2).phase_at(2 * y, 2 * x) for name in ZERNIKE]
    terms = np.array([*terms, 2 * y, 2 * x])
    assert terms @ terms.T / len(x) == pytest.approx(np.eye(len(terms)), abs=0.01)


@pytest.mark.parametrize("fault", ["astigmatism_cos", "coma_cos", "spherical", "board"])
def test_a_faulty_microscope_is_measured_and_gives_nearly_a_perfect_ones_volume(solved, fault):
    _, run, error = solved(fault)
    found, is_board = run.summary["calibration"], fault == "board"
    expected = {name: 0.5 * (name == fault) for name in ZERNIKE}
    assert found["aberration_rad"] == pytest.approx(expected, abs=0.05)
    assert found["rotation_deg"] == pytest.approx(3 * is_board, abs=0.3)
    assert found["shift_na"] == pytest.approx([0, 0.01 * is_board], abs=0.006)
    assert error < 1.15 * solved("none")[2]


def test_a_perfect_microscope_is_left_as_it_is(solved):
    scan, run, _ = solved("none")
    plain = distrecon.reconstruct(scan, calibrate="none")
    assert not run.summary["calibration"]["applied"]
    assert plain.summary["calibration"] == {}
    assert np.array_equal(run.volume.values, plain.volume.values)


def test_leds_that_are_misplaced_one_by_one_are_found(tmp_path):
    simulation = distrecon.IdtSimulation(slices=7, frames=30, astigmatism_rad=0.3, jitter_na=0.01)
    made = distrecon.simulate_idt(tmp_path / "scan", **simulation.model_dump(exclude_unset=True))
    leds = distrecon.reconstruct(made["scan"], iterations=1).summary["calibration"]["leds"]
    given, real = (g.illumination_na for g in (simulation.geometry(), simulation.real_geometry()))
    places = np.array([[led["given_na"], led["na"]] for led in leds])
    rows = np.linalg.norm(places[:, :1] - given, axis=2).argmin(1)
    before, after = (places - np.array(real)[rows, None]).std(0).mean(1)
    assert after < 0.75 * before


def test_the_frames_that_are_held_out_take_no_part(tmp_path):
    made = distrecon.simulate_idt(tmp_path / "scan", **SMALL, coma_rad=0.5)
    options = {"holdout": 6, "iterations": 1}
    first = distrecon.reconstruct(made["scan"], **options).summary
    for name in first["held_out"]:
        path = tmp_path / "scan" / "images" / name
        tifffile.imwrite(path, np.roll(tifffile.imread(path), 1, 0))
    assert (
        distrecon.reconstruct(made["scan"], **options).summary["calibration"]
        == first["calibration"]
    )


@pytest.mark.parametrize("model", ["born", "multislice"])
def test_an_earlier_calibration_makes_each_operator_predict_the_frames(solved, model):
    scan, run, _ = solved("coma_cos")
    truth = distrecon.read_volume(f"{scan.removesuffix('scan.toml')}truth.ome.zarr").values
    given, found = (distrecon.operator(scan, model=model, calibration=each) for each in (None, run))
    before, after = (float((each(truth) - each.frames[:]).var()) for each in (given, found))
    assert after < 0.5 * before


def test_a_stored_calibration_serves_other_frames_and_is_shown_in_the_report(solved, tmp_path):
    scan, run, _ = solved("board")
    stored = distrecon.reconstruct(scan, tmp_path / "a.ome.zarr", iterations=1).summary
    again = distrecon.reconstruct(scan, calibration=stored["output"])
    assert np.array_equal(again.volume.values, run.volume.values)
    few = distrecon.reconstruct(scan, calibration=stored["output"], frames="0:48:8", iterations=1)
    assert few.summary["calibration"]["source"] == stored["output"]
    assert 'id="calibration"' in (tmp_path / "a.report.html").read_text()


def test_a_calibration_that_does_not_suit_is_refused(solved, beads, scan):
    _, run, _ = solved("board")
    with pytest.raises(distrecon.InputError, match=r"other optics: .*objective_na was 0\.65"):
        distrecon.plan(scan.toml, calibration=run)
    without = distrecon.reconstruct(beads, calibrate="none", iterations=1)
    with pytest.raises(distrecon.InputError, match="holds no calibration"):
        distrecon.reconstruct(beads, calibration=without)
    with pytest.raises(distrecon.InputError, match="drop one of them"):
        distrecon.reconstruct(beads, calibration=run, calibrate="none")


def test_a_resumed_run_keeps_its_calibration_and_does_not_search_again(solved, tmp_path):
    (scan, run, _), stages = solved("spherical"), set()
    interrupt(scan, output := tmp_path / "v.zarr")
    resumed = distrecon.reconstruct(scan, output, resume=True, progress=lambda s, *_: stages.add(s))
    assert "Calibrating" not in stages
    assert np.array_equal(resumed.volume.values, run.volume.values)


def test_the_calibration_does_not_depend_on_the_threads(solved, threads):
    scan, run, _ = solved("board")
    threads(3)
    again = distrecon.reconstruct(scan, iterations=1).summary["calibration"]
    assert again["aberration_rad"] == pytest.approx(
        run.summary["calibration"]["aberration_rad"], abs=2e-4
    )


def test_the_calibrated_algae_are_predicted_and_lose_their_halo(measured):
    run = distrecon.reconstruct(measured("idt-algae"), **YARDSTICK, nonnegative=True)
    assert 0.2 < math.hypot(*run.summary["calibration"]["aberration_rad"].values()) < 0.4
    assert (run.summary["frames_used"], len(run.summary["held_out"])) == (53, 8)
    assert run.summary["stop_reason"] == "tolerance"
    assert run.summary["holdout_explained"] > 0.905
    assert run.volume.values.min() == 0
    assert np.median(run.volume["delta_n"]) < 0.01 * run.volume["delta_n"].max()


@pytest.mark.parametrize(("options", "share"), [({}, 0.9), ({"regions": "2x1"}, 1)])
def test_beads_are_more_accurate_if_nothing_may_lie_below_the_medium(solved, options, share):
    scan, run, error = solved("none")
    truth = distrecon.read_volume(f"{scan.removesuffix('scan.toml')}truth.ome.zarr").values
    values = distrecon.reconstruct(scan, nonnegative=True, **options).volume.values
    assert values.min() >= 0 > run.volume.values.min()
    assert relative_error(values, truth) < share * error
