import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image

import distrecon

ROOT = Path(__file__).parents[1]


def run_example(name, monkeypatch, capsys, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    runpy.run_path(str(ROOT / "examples" / name))
    return [float(number) for number in re.findall(r"\d\.\d+", capsys.readouterr().out)]


def test_from_arrays_finds_the_beads(monkeypatch, capsys):
    largest, explained = run_example("from_arrays.py", monkeypatch, capsys)
    assert 0.008 < largest < 0.013
    assert explained > 0.8


def test_compare_with_truth_prints_the_error(beads, tmp_path, monkeypatch, capsys):
    distrecon.reconstruct(beads, tmp_path / "v.zarr")
    truth = Path(beads).with_name("truth.ome.zarr")
    assert (
        0.02
        < run_example("compare_with_truth.py", monkeypatch, capsys, tmp_path / "v.zarr", truth)[0]
        < 0.4
    )


def test_compressive_sensing_needs_the_l1_loss(monkeypatch, capsys):
    l2, l1 = run_example("compressive_sensing.py", monkeypatch, capsys)
    assert l1 < 0.15 < 0.5 < l2


def run_from_gallery(name, folder, monkeypatch, capsys, *arguments):
    monkeypatch.chdir(folder)
    numbers = run_example(f"gallery/{name}.py", monkeypatch, capsys, *arguments)
    plt.close("all")
    assert np.asarray(Image.open(folder / f"{name}.png")).std() > 0
    return numbers


def test_the_own_solver_comes_near_the_default_one(tmp_path, monkeypatch, capsys):
    own, default = run_from_gallery("own_solver", tmp_path, monkeypatch, capsys)
    assert own < 1.2 * default < 0.2


def test_the_unrolled_network_learns(tmp_path, monkeypatch, capsys):
    _, untrained, trained = run_from_gallery("unrolled_network", tmp_path, monkeypatch, capsys)
    assert trained < 0.5 * untrained


def test_lsqr_finds_the_sample(tmp_path, monkeypatch, capsys):
    assert run_from_gallery("scipy_lsqr", tmp_path, monkeypatch, capsys)[0] < 0.15


def test_the_time_lapse_follows_its_bubble(tmp_path, monkeypatch, capsys):
    first, *later = run_from_gallery("time_lapse", tmp_path, monkeypatch, capsys)
    assert max(later) < 1.2 * first < 0.2


def test_three_modalities_draws_its_picture(tmp_path, monkeypatch, capsys):
    run_example("three_modalities.py", monkeypatch, capsys, tmp_path / "p.png", 24)
    assert Image.open(tmp_path / "p.png").size == (1200, 230)
