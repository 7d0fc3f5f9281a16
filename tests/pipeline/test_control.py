"""The callback, the start, the absolute weight and a solver of the user's own, in one process."""

from typing import NamedTuple

import numpy as np
import pytest
import torch

import distrecon
from distrecon import InputError
from distrecon.solvers import Solver
from tests.cli.test_commands import as_json
from tests.own_solvers import Descent, Idle, stop_at
from tests.processes import as_flags
from tests.scans import in_memory

RUNS = {
    "ct": ({"size": 33, "slices": 6, "frames": 16, "pixel_um": 50}, "3x1"),
    "idt": ({"size": 48, "slices": 3, "frames": 8}, "1x2"),
    "odt": ({"size": 16, "slices": 8, "frames": 12}, "2x1"),
}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    folder, paths = tmp_path_factory.mktemp("control"), {}
    for name, (options, _) in RUNS.items():
        scan = getattr(distrecon, f"simulate_{name}")(folder / name, **options)["scan"]
        paths[name] = distrecon.import_scan(scan, folder / name / "d.zarr")["path"]
    return paths


def test_a_callback_sees_each_iterate_and_only_true_stops_it(scans):
    seen = []

    def watch(iteration, volume):
        seen.append((iteration, volume.values.copy()))
        volume.values[:] = 0
        return np.bool_(True) if iteration == 3 else ["a plot"]

    stopped = distrecon.reconstruct(scans["ct"], callback=watch, prior="tv", tolerance=0)
    limited = distrecon.reconstruct(scans["ct"], iterations=3, prior="tv", tolerance=0)
    assert [iteration for iteration, _ in seen] == [1, 2, 3]
    assert (stopped.summary["stop_reason"], stopped.summary["iterations"]) == ("callback", 3)
    assert np.array_equal(seen[-1][1], limited.volume.values)
    assert np.array_equal(stopped.volume, limited.volume)


@pytest.mark.parametrize("modality", RUNS)
def test_a_start_arrives_in_its_place_and_unit(scans, modality, tmp_path):
    first = distrecon.reconstruct(scans[modality], tmp_path / "v.zarr", solver="direct")
    values, idle = first.volume.values, {"solver": Idle(), "iterations": 1}
    for initial, regions in (
        (tmp_path / "v.zarr", "1x1"),
        (torch.from_numpy(values), "1x1"),
        (first, RUNS[modality][1]),
    ):
        found = distrecon.reconstruct(scans[modality], initial=initial, regions=regions, **idle)
        # IDT sets the median of each region's slices to zero.
        slack = 0.05 if modality == "idt" and regions != "1x1" else 1e-5
        np.testing.assert_allclose(found.volume.values, values, atol=slack * abs(values).max())


def test_a_crop_starts_from_its_part_of_a_whole_volume(scans):
    whole = distrecon.reconstruct(scans["ct"], solver="direct").volume
    options = {"solver": Idle(), "iterations": 1, "initial": whole}
    part = distrecon.reconstruct(scans["ct"], crop="2:5,:", **options).volume
    np.testing.assert_allclose(part.values, whole.values[:, 2:5], rtol=1e-5)
    with pytest.raises(InputError, match="same --bin"):
        distrecon.reconstruct(scans["ct"], bin=2, **options)


@pytest.mark.parametrize("prior", ["tv", "foe"])
def test_the_reported_weight_gives_the_same_volume_again(scans, prior):
    options = {"prior": prior, "iterations": 2}
    first = distrecon.reconstruct(scans["ct"], strength=0.4, **options)
    weight = first.summary["parameters"]["weight"]
    second = distrecon.reconstruct(scans["ct"], weight=weight, **options)
    assert second.summary["parameters"]["weight"] == weight
    assert second.summary["parameters"]["strength"] == pytest.approx(0.4)
    np.testing.assert_allclose(second.volume.values, first.volume.values, atol=1e-5)


def test_an_own_solver_equals_ista_through_a_resume(scans, tmp_path):
    def fail(iteration, _):
        if iteration == 3:
            raise KeyboardInterrupt

    options = {"prior": "tv", "iterations": 6, "tolerance": 0, "checkpoint_every": 1}
    given = scans["ct"], tmp_path / "v.zarr"
    with pytest.raises(KeyboardInterrupt):
        distrecon.reconstruct(*given, solver=Descent(), callback=fail, **options)
    with pytest.raises(InputError, match=r"was Descent\(share=1.0\).* is Descent\(share=0.5\)"):
        distrecon.reconstruct(*given, solver=Descent(0.5), resume=True, **options)
    resumed = distrecon.reconstruct(*given, solver=Descent(), resume=True, **options)
    ista = distrecon.reconstruct(scans["ct"], solver="ista", **options)
    assert resumed.summary["resumed_from"] == 3
    np.testing.assert_allclose(resumed.volume.values, ista.volume.values, atol=1e-4)


def test_solve_takes_a_start_a_weight_and_a_callback():
    matrix, seen = 2 * np.eye(6), []
    found = distrecon.solve(
        matrix, np.arange(6.0), (6,), initial=np.ones(6), solver=Idle(), callback=stop_at(1, seen)
    )
    assert np.array_equal(seen, [np.ones(6)])
    assert found.summary["stop_reason"] == "callback"
    # ½‖2x − y‖² + weight·TV(x) moves each side of an edge by weight / (4 · its length).
    edge = distrecon.solve(matrix, [0, 0, 0, 2, 2, 2], (6,), weight=1.2, tolerance=1e-6)
    np.testing.assert_allclose(edge.values, [0.1] * 3 + [0.9] * 3, atol=0.01)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"initial": np.zeros((6, 33, 33))}, r"\(6, 33, 33\), and the volume has \(1, 6, 33, 33\)"),
        ({"initial": np.full((1, 6, 33, 33), np.nan)}, "finite"),
        ({"initial": "missing.zarr"}, "missing.zarr"),
        ({"initial": np.zeros(1), "solver": "direct"}, "cannot take initial"),
        ({"weight": 1, "strength": 2}, "drop one"),
        ({"weight": 1, "prior": "none"}, "that of a prior"),
        ({"callback": 3}, r"f\(iteration, volume\)"),
        ({"solver": Descent}, r"give an instance, Descent\(\)"),
        ({"solver": object()}, "start and step"),
        ({"solver": Descent(), "step": 1}, "your own object"),
    ],
)
def test_a_wrong_option_is_refused(scans, options, words):
    with pytest.raises(InputError, match=words):
        distrecon.reconstruct(scans["ct"], **options)


class State(NamedTuple):
    x: torch.Tensor
    iteration: int
    extra: object = 0


@pytest.mark.parametrize(
    ("step", "words"),
    [
        (lambda s: s.x, "fields x and iteration"),
        (lambda s: State(s.x.numpy(), 1), "must be a tensor"),
        (lambda s: State(s.x + 1, 0), "add 1 in each step"),
        (lambda s: State(s.x.add_(1), 1), "in place"),
        (lambda s: State(s.x + 1, 1, s.x.sum()), "extra .* a checkpoint cannot hold"),
    ],
)
def test_a_solvers_mistake_is_named(scans, step, words):
    class Faulty(Solver):
        def start(self, problem):
            return State(problem.initial.clone(), 0)

        def step(self, problem, state):
            return step(state)

    with pytest.raises(InputError, match=words):
        distrecon.reconstruct(scans["ct"], solver=Faulty(), checkpoint_every=1)


def test_the_command_takes_a_weight_and_a_start(scans, tmp_path):
    first = distrecon.reconstruct(scans["ct"], tmp_path / "first.zarr", solver="direct")
    options = {"prior": "tv", "weight": 1e-3, "iterations": 2}
    expected = distrecon.reconstruct(scans["ct"], initial=first, **options).volume.values
    output = tmp_path / "v.zarr"
    start = f"--initial={tmp_path / 'first.zarr'}"
    as_json("reconstruct", scans["ct"], "-o", output, start, *as_flags(options))
    np.testing.assert_allclose(distrecon.read_volume(output).values, expected, atol=1e-6)


def test_one_periodic_slice_is_solved_by_admm_unless_a_solver_is_named():
    scan = in_memory(z_um={"start": 0, "stop": 0, "step": 1.5})

    def solver(**options):
        return distrecon.reconstruct(scan, iterations=1, **options).summary["parameters"]["solver"]

    assert solver(periodic=True) == "admm"
    assert solver(periodic=True, solver="ipa-vr") == solver() == "ipa-vr"


@pytest.mark.parametrize("solver", [Descent(), "ista"])
def test_small_steps_from_a_good_start_are_not_taken_for_convergence(scans, solver):
    run = distrecon.reconstruct(scans["ct"], solver=solver, prior="tv", iterations=4, tolerance=0.1)
    assert run.summary["stop_reason"] == "iterations"


def test_a_volume_that_fits_worse_than_none_is_doubted(scans):
    run = distrecon.reconstruct(scans["ct"], prior=lambda x: -x, iterations=4).summary
    assert [doubt["kind"] for doubt in run["doubts"]] == ["model"]
