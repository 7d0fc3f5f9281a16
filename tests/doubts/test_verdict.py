"""What a run says of its misfit and its doubts, and the options that choose frames."""

import json

import numpy as np
import pytest
import scipy.ndimage
from typer.testing import CliRunner

import distrecon
from distrecon.cli import app
from tests import cylinder, discs, mistakes, scans
from tests.mistakes import BEAM, Spheres

SOUND = Spheres(rows=2, columns=48).scan()


def test_a_sound_scan_is_fitted_to_its_noise_in_every_frame():
    run = distrecon.reconstruct(SOUND, holdout=10).summary
    assert run["misfit_over_noise"] == pytest.approx(1, abs=0.3)
    assert [size is None for size in run["frame_misfits"]] == [n % 10 == 4 for n in range(60)]


def test_two_swapped_frames_are_named_by_their_misfit():
    scan = Spheres(rows=2, columns=48, views=300).scan()
    scan["frames"][[52, 203]] = scan["frames"][[203, 52]]
    (doubt,) = distrecon.reconstruct(scan, solver="direct", frames="1:").summary["doubts"]
    assert "--exclude 52,203." in doubt["message"]


def test_a_misfit_that_no_volume_can_remove_is_a_doubt_about_the_model(beads):
    scan, rng = mistakes.as_arrays(beads), np.random.default_rng(0)
    ripples = scipy.ndimage.gaussian_filter(rng.normal(size=scan["frames"].shape), (0, 2, 2))
    run = distrecon.reconstruct(scan | {"frames": scan["frames"] * (1 + 0.3 * ripples)}).summary
    assert [doubt["kind"] for doubt in run["doubts"]] == ["model"]
    assert run["misfit_over_noise"] > 2.5


def test_strict_exits_with_3_after_it_has_written_the_volume_and_the_doubt_comes_last(tmp_path):
    distrecon.import_scan(SOUND, dataset := tmp_path / "d.zarr")

    def run(*words):
        line = ["reconstruct", str(dataset), "-o", str(tmp_path / "v.zarr"), "--solver=direct"]
        return CliRunner().invoke(app, [*line, "--overwrite", *words])

    good = run("--strict")
    assert good.exit_code == 0
    assert "solved for the volume directly" in good.stdout
    assert "times the noise, which is good." in good.stdout
    lenient = run("--centre=27")
    assert lenient.exit_code == 0
    assert "taken to be at column 27" in lenient.stdout
    assert lenient.stdout.splitlines()[-1].startswith("Doubt (axis): ")
    strict = run("--centre=28", "--strict", "--json")
    assert strict.exit_code == 3
    assert distrecon.info(tmp_path / "v.zarr")["doubts"] == json.loads(strict.stdout)["doubts"]


def test_the_doubts_of_an_import_stay_with_its_dataset(tmp_path):
    distrecon.import_scan(SOUND | {"frames": 2 * BEAM - SOUND["frames"]}, tmp_path / "d.zarr")
    run = distrecon.reconstruct(tmp_path / "d.zarr", solver="direct", strict=True).summary
    assert [doubt["kind"] for doubt in run["doubts"]] == ["pixel-values"]


@pytest.mark.parametrize(
    ("scan", "per_frame"),
    [
        (discs.scan(discs.phantom(24), 24, np.arange(12) * 30.0, centre=11.5), "angles_deg"),
        (cylinder.scan(0.01, range(0, 360, 30)), "angles_deg"),
        (scans.in_memory(), "illumination"),
    ],
    ids=["ct", "odt", "idt"],
)
def test_chosen_frames_give_the_volume_of_a_scan_that_has_only_those(scan, per_frame, tmp_path):
    scan = scan | {key: np.array(scan[key]) for key in ("frames", per_frame)}
    scan["frames"] = scan["frames"].astype(np.result_type(scan["frames"], "f4"))
    scan["frames"][8] = np.nan
    kept, options = [1, 2, 6, 7, 8, 9], {"solver": "direct", "holdout": 4}
    alone = distrecon.reconstruct(
        scan | {k: scan[k][kept] for k in ("frames", per_frame)}, **options
    )
    distrecon.import_scan(scan, tmp_path / "d.zarr")
    for source, frames, exclude in (
        (scan, "1:10", "3, 4:6"),
        (tmp_path / "d.zarr", slice(1, 10), [3, range(4, 6)]),
    ):
        found = distrecon.reconstruct(source, frames=frames, exclude=exclude, **options)
        assert scans.relative_error(found.volume.values, alone.volume.values) < 1e-4
        assert (found.summary["frames"], found.summary["frames_used"]) == (12, 4)
        assert [frame["index"] for frame in found.summary["left_out"]] == [8]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"frames": "0:61"}, "has 60 frames"),
        ({"frames": "9:3"}, "start before its end"),
        ({"frames": "::0"}, "not a range"),
        ({"exclude": "60"}, "--exclude asks for 60"),
        ({"exclude": "3-7"}, "like 3,7,10:20"),
        ({"frames": "0:2", "exclude": [0, 1]}, "leave none"),
    ],
)
def test_a_choice_of_frames_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.plan(SOUND, **options)


def test_the_lobes_behind_a_cell_that_fills_the_field_are_warned_of(tmp_path):
    z, y, x = np.indices((40, 96, 96)) - np.array([19.5, 47.5, 47.5])[:, None, None, None]
    np.save(cell := tmp_path / "cell.npy", np.float32((z / 11) ** 2 + (y**2 + x**2) / 40**2 < 1))
    scan = distrecon.simulate_idt(tmp_path / "scan", sample=str(cell), frames=24)["scan"]
    run = distrecon.reconstruct(mistakes.as_arrays(scan) | {"background": np.ones((96, 96))})
    assert run.volume["delta_n"][-1, 48, 48] < -0.005
    assert "negative image" in " ".join(run.summary["notes"])


def test_a_direct_solution_from_too_few_views_advises_the_default_solver_which_then_fits():
    scan = discs.scan([(0, 0, 3, 0.1)], 128, [0, 45, 90, 135], rows=1) | {"centre": 63.5}
    direct = distrecon.reconstruct(scan, solver="direct").summary
    (doubt,) = direct["doubts"]
    assert "try the default solver" in doubt["message"]
    assert "--gamma" not in " ".join(direct["notes"])
    assert distrecon.reconstruct(scan).summary["fit_explained"] > 0.9
