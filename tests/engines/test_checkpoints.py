import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
import zarr

import distrecon
from distrecon.io.checkpoints import CheckpointStore
from tests import cylinder, discs
from tests.scans import in_memory, relative_error

SHORT = {"block_size": 2, "minibatch": 2, "iterations": 9, "tolerance": 0}
BATCH = {"iterations": 9, "tolerance": 0}


@pytest.fixture
def data(tmp_path):
    return distrecon.import_scan(in_memory(), tmp_path / "d.zarr")["path"]


@pytest.fixture
def output(tmp_path):
    return tmp_path / "v.zarr"


def shelf_of(output):
    return Path(f"{output}.distrecon-work/checkpoint/0")


def interrupt(source, output, after=4, **options):
    """Press Ctrl-C, so that the run ends one iteration later."""

    def press(stage, done, total):
        if stage == "Reconstructing" and done == after:
            signal.raise_signal(signal.SIGINT)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="--resume"):
            distrecon.reconstruct(source, output, progress=press, **options)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize(
    "options",
    [
        SHORT,
        {**SHORT, "loss": "l1", "cache": 0, "selection": "iid", "residual": True},
        {**SHORT, "solver": "ipa", "prior": "cnn"},
        {**SHORT, "solver": "sgd"},
        {**SHORT, "solver": "red", "prior": "beltrami"},
        {**BATCH, "solver": "admm", "warm_start": True},
        {**BATCH, "solver": "fista", "periodic": True},
        {**BATCH, "solver": "pde", "scheme": "semi-implicit", "damping": "nesterov"},
        {**BATCH, "solver": "pdhg", "prior": "icnn", "cache": 0},
        {**BATCH, "solver": "sgp-learned"},
        {**BATCH, "solver": "direct"},
        {**SHORT, "model": "multislice", "cache": 0, "quick_epochs": 1},
    ],
    ids=lambda options: options.get("solver", options.get("loss", options.get("model", "default"))),
)
def test_a_run_that_is_interrupted_twice_ends_exactly_like_one_that_is_not(data, output, options):
    interrupt(data, output, after=3, **options)
    interrupt(data, output, after=4, resume=True, **options)
    resumed = distrecon.reconstruct(data, output, resume=True, **options)
    whole = distrecon.reconstruct(data, **options)
    assert resumed.summary["resumed_from"] == 5
    assert np.array_equal(resumed.volume.values, whole.volume.values)
    changes = [[epoch["change"] for epoch in run.summary["history"]] for run in (resumed, whole)]
    assert changes[0] == changes[1]
    assert not shelf_of(output).parents[1].exists()


@pytest.mark.parametrize(
    "scan",
    [
        discs.scan(discs.phantom(60), 40, rows=2, photons=1000),
        cylinder.scan(0.01, range(0, 360, 9)),
    ],
    ids=["ct of a wide sample", "odt"],
)
def test_a_raw_scan_resumes_exactly(scan, output):
    options = {**SHORT, "block_size": 9}
    interrupt(scan, output, **options)
    resumed = distrecon.reconstruct(scan, output, resume=True, **options)
    assert resumed.summary["resumed_from"] == 5
    assert np.array_equal(
        resumed.volume.values, distrecon.reconstruct(scan, **options).volume.values
    )


def test_a_resumed_run_keeps_its_chosen_strength_and_does_not_search_again(data, output):
    options, stages = {**SHORT, "strength": "auto"}, set()
    interrupt(data, output, **options)
    resumed = distrecon.reconstruct(
        data, output, resume=True, progress=lambda stage, *_: stages.add(stage), **options
    )
    whole = distrecon.reconstruct(data, **options)
    assert "Choosing the strength" not in stages
    assert resumed.summary["strength_search"] == whole.summary["strength_search"]
    assert np.array_equal(resumed.volume.values, whole.volume.values)


KILLED_WHILE_WRITING = """
import os, signal, sys, distrecon
from distrecon.io.checkpoints import CheckpointStore

write = CheckpointStore._write

def dying(shelf, name, parts):
    saved = shelf.saved()
    if saved and saved.iteration == 4 and name.endswith(sys.argv[3]):
        write(shelf, name, [memoryview(next(iter(parts)).tobytes()[:9])])
        os.kill(os.getpid(), signal.SIGKILL)
    return write(shelf, name, parts)

CheckpointStore._write = dying
distrecon.reconstruct(*sys.argv[1:3], checkpoint_every=2, **%r)
"""


@pytest.mark.parametrize("file", ["-drift", "state.json.partial"])
def test_a_driver_that_is_killed_while_it_writes_resumes_from_the_one_before(scan, output, file):
    line = [sys.executable, "-c", KILLED_WHILE_WRITING % SHORT, scan.toml, output, file]
    assert subprocess.run(line, check=False).returncode == -signal.SIGKILL
    resumed = distrecon.reconstruct(scan.toml, output, resume=True, **SHORT)
    assert resumed.summary["resumed_from"] == 4
    expected = distrecon.reconstruct(scan.toml, **SHORT).volume.values
    assert relative_error(resumed.volume.values, expected) < 1e-6


def test_a_checkpoint_writes_only_the_blocks_that_changed(data, output, monkeypatch):
    names, write = [], CheckpointStore.write
    monkeypatch.setattr(
        CheckpointStore, "write", lambda s, name, v: names.append(name) or write(s, name, v)
    )
    interrupt(data, output, checkpoint_every=1, **SHORT)
    assert sum("block" in name for name in names) == 5 * SHORT["minibatch"]
    assert sum("block" in path.name for path in shelf_of(output).iterdir()) == 6


def test_checkpoints_are_timed_by_default(data, output, monkeypatch):
    commits, commit = [], CheckpointStore.commit
    monkeypatch.setattr(
        CheckpointStore, "commit", lambda s, saved: commits.append(saved) or commit(s, saved)
    )
    now = [0]
    monkeypatch.setattr("distrecon.engines.checkpointer.monotonic", lambda: now[0])

    def tick(stage, done, total):
        now[0] += 25 * (stage == "Reconstructing")

    distrecon.reconstruct(data, output, progress=tick, **SHORT)
    assert [saved.iteration for saved in commits if not saved.finished] == [3, 6, 9]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"strength": 2}, "--strength was 1.0 and is 2.0"),
        ({"seed": 1}, "--seed was 0 and is 1"),
        ({"solver": "ipa"}, "--solver was ipa-vr and is ipa"),
        ({"minibatch": None}, "--minibatch was 2 and is 6"),
        ({"crop": "0:30,0:30"}, "--crop was 0:32,0:40"),
        ({"regions": "1x2"}, "--regions was 1x1"),
        ({"iterations": 3}, "at iteration 5, beyond --iterations 3"),
        ({"resume": False}, "Add --resume"),
    ],
)
def test_other_settings_are_refused_and_the_checkpoint_stays(data, output, change, words):
    interrupt(data, output, **SHORT)
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.reconstruct(data, output, **{**SHORT, "resume": True, **change})
    longer = {**SHORT, "iterations": 12, "memory": "3GB", "cache": 0}
    assert distrecon.reconstruct(data, output, resume=True, **longer).summary["resumed_from"] == 5


def test_other_data_are_refused_and_the_same_data_may_move(data, output, tmp_path):
    interrupt(data, output, **SHORT)
    moved = shutil.copytree(data, tmp_path / "moved.zarr")
    zarr.open_group(data)["frames"][3, 4, 5] += 1e-3
    for other in (data, in_memory(wavelength_um=0.51), in_memory(in_memory()["frames"][::-1])):
        with pytest.raises(distrecon.InputError, match="other data"):
            distrecon.reconstruct(other, output, resume=True, **SHORT)
    assert distrecon.reconstruct(moved, output, resume=True, **SHORT).summary["resumed_from"] == 5


def test_a_users_module_resumes_only_with_its_own_weights(data, output):
    options = {**SHORT, "prior": torch.nn.Conv2d(1, 1, 1, bias=False)}
    interrupt(data, output, **options)
    other = torch.nn.Conv2d(1, 1, 1, bias=False)
    with pytest.raises(distrecon.InputError, match="other weights"):
        distrecon.reconstruct(data, output, resume=True, **{**options, "prior": other})
    state = json.loads((path := shelf_of(output) / "state.json").read_text())
    state["run"]["weights"] = None  # as version 0.1 wrote it
    path.write_text(json.dumps(state))
    assert distrecon.reconstruct(data, output, resume=True, **options).summary["resumed_from"] == 5


def test_overwrite_starts_again_but_not_if_its_options_are_bad(data, output):
    interrupt(data, output, **SHORT)
    with pytest.raises(distrecon.InputError, match="needs about"):
        distrecon.reconstruct(data, output, overwrite=True, memory="1MB")
    assert (shelf_of(output) / "state.json").exists()
    assert "resumed_from" not in distrecon.reconstruct(data, output, overwrite=True).summary


def test_resume_with_no_checkpoint_starts_and_says_so(data, output):
    summary = distrecon.reconstruct(data, output, resume=True, **SHORT).summary
    assert "no checkpoint" in summary["notes"][-1]
    with pytest.raises(distrecon.InputError, match="needs the output"):
        distrecon.reconstruct(data, resume=True)


@pytest.mark.parametrize("pattern", ["*-x", "*-patch-0", "*-block-0-residual", "state.json"])
@pytest.mark.parametrize("damage", [lambda data: data[:-4], lambda data: b"\1\2" + data[2:]])
def test_a_damaged_checkpoint_is_refused(data, output, pattern, damage):
    interrupt(data, output, **SHORT)
    (file,) = shelf_of(output).glob(pattern)
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(distrecon.InputError, match=r"damaged.*--overwrite"):
        distrecon.reconstruct(data, output, resume=True, **SHORT)
    if pattern == "state.json":
        distrecon.reconstruct(data, output, overwrite=True, iterations=1)


def test_a_newer_checkpoint_is_refused(data, output):
    interrupt(data, output, **SHORT)
    state = shelf_of(output) / "state.json"
    state.write_text(json.dumps({**json.loads(state.read_text()), "version": 3}))
    with pytest.raises(distrecon.InputError, match=r"version 3.*Upgrade"):
        distrecon.reconstruct(data, output, resume=True, **SHORT)


def test_a_second_signal_does_not_wait(data, output):
    def press_twice(stage, done, total):
        if stage == "Reconstructing":
            os.kill(os.getpid(), signal.SIGTERM)
            os.kill(os.getpid(), signal.SIGTERM)
            pytest.fail("went on")

    with pytest.raises(SystemExit, match="143"):
        distrecon.reconstruct(data, output, progress=press_twice)
    assert not shelf_of(output).exists()


def test_the_advice_to_resume_allows_for_the_earlier_volume_that_is_in_place(data, output):
    distrecon.reconstruct(data, output, iterations=1)
    interrupt(data, output, overwrite=True, **SHORT)
    with pytest.raises(distrecon.InputError, match="Add --resume --overwrite to go on"):
        distrecon.reconstruct(data, output, **SHORT)
    resumed = distrecon.reconstruct(data, output, resume=True, overwrite=True, **SHORT)
    assert resumed.summary["resumed_from"] == 5


def test_a_resumed_run_keeps_its_weight_though_the_rule_for_that_has_changed(
    data, output, monkeypatch
):
    whole = distrecon.reconstruct(data, **SHORT)
    interrupt(data, output, **SHORT)
    monkeypatch.setattr("distrecon.solvers.default_parameters._GRADIENT_PER_NOISE", 3)
    resumed = distrecon.reconstruct(data, output, resume=True, **SHORT)
    assert np.array_equal(resumed.volume.values, whole.volume.values)
