import contextlib
import json
import os
import pty
import subprocess
import sys

import numpy as np
import pytest
import typer.main
from PIL import Image

import distrecon
from distrecon.cli import app
from distrecon.settings import DeblurSettings, DenoiseSettings, RestoreSettings
from distrecon.training.denoiser import DenoiserTraining
from tests.processes import as_json, invoke


def test_the_commands_chain_from_simulation_to_export(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scan = as_json("simulate", "idt", "-o", "s", "--size", 32, "--slices", 3, "--frames", 12)
    assert as_json("info", scan["scan"])["shape"] == [12, 32, 32]
    assert as_json("import", scan["scan"], "-o", "d.zarr")["frames_usable"] == 12
    assert "Regions: 1x1" in invoke("plan", "d.zarr", "-o", "v.ome.zarr").stdout
    run = as_json("reconstruct", "d.zarr", "-o", "v.ome.zarr", "--holdout", 4, "--iterations", 5)
    assert (run["iterations"], run["stop_reason"]) == (5, "iterations")
    assert min(run["seconds"], run["objective"], run["holdout_explained"]) > 0
    assert run["peak_memory_bytes"] > 10**8
    assert all(run["parameters"][key] for key in ("gamma", "weight", "block_size", "minibatch"))
    assert as_json("info", "v.ome.zarr")["parameters"] == run["parameters"]
    assert Image.open(run["preview"]).width > 500
    assert as_json("export", "v.ome.zarr", "-o", "v.npy")["shape"] == [2, 3, 32, 32]
    same = distrecon.reconstruct("s/scan.toml", holdout=4, iterations=5)
    assert np.array_equal(np.load("v.npy"), same.volume.values)
    for path, line in (
        ("s", "kind: scan"),
        ("d.zarr", "frames: 12"),
        ("v.ome.zarr", "delta_n, kappa"),
    ):
        assert line in invoke("info", path).stdout


def test_trained_weights_serve_restore_and_reconstruct(scan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (80, 80), np.uint8)).save("a.png")
    assert "2 steps" in invoke("train", "denoiser", "a.png", "-o", "w", "--steps", 2).stdout
    run = as_json("restore", "denoise", "a.png", "-o", "b.png", "--weights", "w")
    assert run["parameters"]["sigma"] == pytest.approx(12**-0.5, rel=0.1)  # of uniform noise
    assert "as given" in invoke("restore", "denoise", "a.png", "-o", "c.tif", "--sigma", 0.1).stdout
    options = "--prior", "cnn", "--weights", "w", "--iterations", 1, "--residual"
    assert "residual is" in invoke("reconstruct", scan.toml, "-o", "v.zarr", *options).stdout


def test_deblur_and_inpaint_take_files_and_report_what_they_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", np.random.default_rng(0).random((20, 30)))
    np.save("mask.npy", np.indices((20, 30)).sum(0) % 5)
    options = "--solver", "pde", "--fidelity", 900, "--scheme", "first-order", "--damping", 7
    run = as_json("restore", "inpaint", "a.npy", "-o", "b.npy", "--mask", "mask.npy", *options)
    assert [run["parameters"][key] for key in ("prior", "beta", "damping")] == ["beltrami", 1, 7]
    shown = invoke("restore", "deblur", "a.npy", "-o", "c.tif", "--blur-sigma", 1, *options).stdout
    assert "λ = 900" in shown


def test_the_command_line_and_python_have_the_same_options():
    commands = typer.main.get_command(app).commands
    shared = {"source", "image", "images", "resume", "output", "overwrite", "wait", "as_json"}
    shared |= {"mask", "kernel", "settings", "more_sources"}
    for command, record in (
        *((commands[name], distrecon.Settings) for name in ("reconstruct", "plan", "submit")),
        (commands["simulate"].commands["idt"], distrecon.IdtSimulation),
        (commands["restore"].commands["denoise"], DenoiseSettings),
        (commands["restore"].commands["deblur"], DeblurSettings),
        (commands["restore"].commands["inpaint"], RestoreSettings),
        (commands["train"].commands["denoiser"], DenoiserTraining),
    ):
        assert {option.name for option in command.params} - shared == set(record.model_fields)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--solver", "ipaa"], "did you mean 'ipa'"),
        (["--prior", "zzz"], "tv, beltrami, quadratic, cnn, dncnn, wavelet, icnn, bm3d, none"),
        (["--solver", "fista", "--loss", "l1"], "choose from ipa, ipa-vr, admm"),
        (["--solver", "direct", "--prior", "tv"], "cannot take a prior"),
        (["--solver", "direct", "--strength", 0], "above 0"),
        (["--solver", "admm", "--minibatch", 2], "cannot take minibatches"),
        (["--solver", "red", "--residual"], "cannot take residual"),
        (["--solver", "sgd", "--gamma", 1], "cannot take gamma"),
        (["--step", 1], "choose from fista, sgd, red"),
        (["--loss", "l1", "--warm-start"], "outliers"),
        (["--prior", "tv", "--weights", "w"], "for the priors foe, cnn, dncnn"),
        (["--prior", "tv", "--precision", "bfloat16"], "for the priors cnn, dncnn"),
        (["--crop", "1:2"], "R0:R1,C0:C1"),
        (["--crop", "0:99,0:9"], "rows 0:32"),
        (["--crop", "0:9,9:9"], "columns 9:9"),
        (["--holdout", 1], "holdout"),
        (["--holdout", 99], "0 of 12"),
        (["--max-na", 0.1], "least usable NA is 0.2"),
        (["--iterations", 0], "iterations"),
        (["--strength", -1], "strength"),
        (["--gamma", "nan"], "gamma"),
        (["--block-size", 0], "block_size"),
        (["--selection", "best"], "'epoch' or 'iid'"),
        (["--workers", -1], "workers"),
        (["--workers", 0, "--cluster", "auto"], "drop one"),
        (["--cluster", "nonsense"], "HOST:PORT"),
        (["--cluster", "http://127.0.0.1:8265"], "distrecon submit"),
        (["--regions", "4"], "like 2x3"),
        (["--regions", "1x9"], "40 columns are too few"),
        (["--regions", "1x2", "--periodic"], "periodic"),
        (["--checkpoint-every", -1], "checkpoint_every"),
        (["--memory", "lots"], "2GB"),
        (["--device", "tpu"], "cpu"),
    ],
)
def test_a_bad_option_exits_2_with_one_message(scan, tmp_path, options, words):
    result = invoke("reconstruct", scan.toml, "-o", tmp_path / "v.zarr", "--json", *options)
    assert result.exit_code == 2
    assert result.stderr.count("Error:") == 1
    assert words in result.stderr
    assert words in json.loads(result.stdout)["error"]
    assert list(tmp_path.iterdir()) == [scan.path]


def test_a_run_that_diverges_exits_1_and_writes_nothing(scan, tmp_path, monkeypatch):
    monkeypatch.setattr("distrecon.engines.local.LocalEngine.denoise", lambda _, x, sigma: 3 * x)
    result = invoke("reconstruct", scan.toml, "-o", tmp_path / "v.zarr", "--iterations", 8)
    assert (result.exit_code, result.stdout) == (1, "")
    assert "diverged" in result.stderr
    assert list(tmp_path.iterdir()) == [scan.path]


def test_a_full_disk_exits_1_with_the_cause(scan, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("distrecon.pipeline.destinations.write_volume", full)
    result = invoke("reconstruct", scan.toml, "-o", tmp_path / "v.zarr", "--iterations", 1)
    assert result.exit_code == 1
    assert "No space left" in result.stderr
    assert "again with --resume" in result.stderr


def test_names_stay_text_in_a_terminal_and_in_the_preview(scan, tmp_path):
    (scan.path / "images/[bold]\x1b[2J.txt").touch()
    scan.set(frames="images")
    ours, theirs = pty.openpty()
    line = ["reconstruct", scan.toml, "-o", tmp_path / r"$\bad{$ [red].zarr", "--iterations=2"]
    environment = {**os.environ, "TERM": "xterm", "COLUMNS": "200"}
    with subprocess.Popen(
        [sys.executable, "-m", "distrecon", *line], stderr=theirs, env=environment
    ) as run:
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
            while chunk := terminal.read(4096):
                shown += chunk
    assert run.returncode == 0
    assert rb"[bold]\x1b[2J.txt" in shown
    assert b"Reconstructing" in shown
    assert "━".encode() in shown


def test_help_imports_nothing_heavy():
    code = (
        "import sys, distrecon.cli; print({'torch', 'numpy', 'ray', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
