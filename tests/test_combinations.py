from pathlib import Path

import pytest

import distrecon
from distrecon.modalities import MODALITIES
from tests import combinations

TINY = {
    "idt": (
        distrecon.simulate_idt,
        {"size": 16, "slices": 1, "frames": 4, "beads": 1, "photons": 1e7},
    ),
    "ct": (distrecon.simulate_ct, {"size": 16, "slices": 1, "frames": 8}),
    "odt": (distrecon.simulate_odt, {"size": 16, "slices": 1, "frames": 6}),
}


@pytest.fixture(scope="module")
def datasets(tmp_path_factory):
    folder, paths = tmp_path_factory.mktemp("tiny"), {}
    for name, (simulate, options) in TINY.items():
        scan = simulate(folder / name, **options)["scan"]
        paths[name] = distrecon.import_scan(scan, folder / f"{name}.zarr")["path"]
    return paths


def case(scan, solver, prior, loss):
    """CI has no time for the models that are not the default, nor for all of BM3D's cases."""
    is_default = scan[1] == next(iter(MODALITIES[scan[0]].models))
    is_quick = is_default and (prior != "bm3d" or (scan[0], loss) == ("ct", "l2"))
    name, marks = "-".join([*scan, solver, prior, loss]), () if is_quick else pytest.mark.thorough
    return pytest.param(scan, solver, prior, loss, id=name, marks=marks)


@pytest.mark.parametrize(
    ("scan", "solver", "prior", "loss"), [case(*each) for each in combinations.EVERY]
)
def test_each_combination_fits_the_frames_or_is_refused_with_a_remedy(
    datasets, scan, solver, prior, loss
):
    options = {"model": scan[1], "solver": solver, "prior": prior, "loss": loss, "iterations": 2}
    if combinations.refusal(scan, solver, prior, loss):
        with pytest.raises(distrecon.InputError, match=r"(cannot take|needs) .* [Cc]hoose"):
            distrecon.reconstruct(datasets[scan[0]], **options)
    else:
        run = distrecon.reconstruct(datasets[scan[0]], block_size=4, **options).summary
        assert 0 < run["fit_explained"] <= 1


def test_the_manual_has_the_same_table():
    written = (Path(__file__).parents[1] / "docs" / "combinations.md").read_text()
    assert written == combinations.page() + "\n"
