"""Whole reconstructions of samples that scatter more than once."""

import pytest

import distrecon
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.planning.planner import make_plan
from distrecon.settings.runs import Settings
from tests.scans import in_memory, relative_error

STRONG = {"size": 64, "slices": 7, "frames": 18, "beads": 1, "diameter_um": 2.6, "contrast": 0.07}


@pytest.fixture(scope="module")
def strong(tmp_path_factory):
    folder = tmp_path_factory.mktemp("simulated") / "bead"
    places = distrecon.simulate_idt(folder, **STRONG, dark_field=6, seed=3)
    return places["scan"], distrecon.read_volume(places["truth"]).values


def test_born_warns_of_a_dense_bead_and_multislice_finds_it_with_dark_field_too(strong):
    scan, truth = strong
    born, multislice = (distrecon.reconstruct(scan, model=name) for name in ("born", "multislice"))
    assert "use --model multislice" in born.summary["notes"][-1]
    assert multislice.summary["frames_used"] == born.summary["frames_used"] + 6
    errors = [relative_error(each.volume.values, truth) for each in (multislice, born)]
    assert errors[0] < 0.7 * errors[1]


def test_weak_beads_raise_no_warning(beads):
    assert distrecon.reconstruct(beads).summary["notes"] == []


def test_the_direct_solver_names_the_linear_model():
    with pytest.raises(distrecon.InputError, match=r"needs a linear model\. Choose --model born"):
        distrecon.reconstruct(in_memory(), model="multislice", solver="direct")


def test_too_large_a_gamma_is_halved_until_the_run_settles(strong):
    run = distrecon.reconstruct(strong[0], model="multislice", gamma=0.016).summary
    assert run["stop_reason"] == "tolerance"
    assert run["parameters"]["gamma"] in (0.004, 0.002, 0.001)


def test_a_dense_bead_is_not_taken_for_a_wider_pupil(strong):
    found = distrecon.reconstruct(strong[0], iterations=1).summary["calibration"]
    assert found["objective_na"] > 1.05 * 0.65
    assert not found["applied"]


def test_the_fields_are_kept_only_where_there_is_room_and_the_volume_is_the_same(beads):
    options = {"model": "multislice", "quick_epochs": 1, "iterations": 2}
    plan = make_plan(open_source(beads, Notes()), Settings(**options))
    least = plan.memory.peak - plan.model.optional_bytes(plan.load.block_frames)
    tight = make_plan(open_source(beads, Notes()), Settings(**options, memory=least))
    assert (plan.model.keeps_fields, tight.model.keeps_fields) == (True, False)
    runs = [distrecon.reconstruct(beads, **options, memory=each) for each in (None, least)]
    assert relative_error(*(run.volume.values for run in runs)) < 1e-4
