"""Whole reconstructions of samples that scatter more than once."""

import pytest

import distrecon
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
