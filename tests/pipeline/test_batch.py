"""Several scans into one folder. tests/engines/test_ray.py runs a batch on workers."""

import contextlib
import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import numpy as np
import pytest

import distrecon
from distrecon.engines.interrupts import SCAN_STOP, Stop, StoppedError
from distrecon.feedback import Doubt
from tests.processes import invoke

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture
def pair(scan, tmp_path):
    return [scan.toml, shutil.copytree(scan.path, tmp_path / "[red]\x1b.2")]


def statuses(summary):
    return [scan["status"] for scan in summary["scans"]]


def test_a_bad_scan_stops_no_other_and_is_worse_than_a_doubt(pair, tmp_path, monkeypatch):
    def doubt(*arguments):
        arguments[-2].doubt(Doubt("axis", "It is elsewhere."))
        return {}

    monkeypatch.setattr("distrecon.pipeline.reconstruct.check_planned", doubt)
    options = "-o", tmp_path / "out", "--iterations=1"
    first = invoke("reconstruct", tmp_path / "lost.h5", *pair, *options, "--strict")
    assert (first.exit_code, "\x1b" in first.output) == (2, False)
    rows = [line.split()[:2] for line in first.stdout.splitlines()[1:4]]
    assert rows == [["lost", "failed"], ["scan", "done"], ["[red]\\x1b.2", "done"]]
    assert "scan: Doubt (axis): It is elsewhere." in first.stdout
    again = invoke("reconstruct", *pair, *options, "--strict", "--json")
    assert (again.exit_code, statuses(json.loads(again.stdout))) == (3, ["skipped"] * 2)
    assert invoke("reconstruct", *pair, *options).exit_code == 0


def test_a_volume_of_another_run_is_reported_and_replaced_only_if_asked(pair, scan, tmp_path):
    def run(sources=pair, **options):
        return distrecon.reconstruct(sources, tmp_path / "out", **{"iterations": 1} | options)

    def error(*sources, **options):
        return run(*sources, **options).summary["scans"][0]["error"]

    before = run().results["scan"].volume.values
    assert "--iterations was 1 and is 2" in error(iterations=2)
    assert "another input" in error([shutil.copytree(scan.path, tmp_path / "other/scan")])
    scan.set(medium_index=1.4)
    assert "its input changed" in error()
    assert np.array_equal(distrecon.read_volume(tmp_path / "out/scan.ome.zarr").values, before)
    assert statuses(run(overwrite=True, resume=True, seed=0).summary) == ["done", "skipped"]
    assert statuses(run(pair[1:], overwrite=True).summary) == ["done"]


def test_an_interrupted_batch_goes_on_from_its_checkpoint(pair, tmp_path):
    def interrupt_the_second(stage, done, total):
        if stage == "Reconstructing" and done == 2 and (tmp_path / "out/scan.ome.zarr").exists():
            os.kill(os.getpid(), signal.SIGTERM)

    options = {"iterations": 6, "tolerance": 0}
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt, match="1 of 2 scans are done"):
            distrecon.reconstruct(pair, tmp_path / "out", progress=interrupt_the_second, **options)
    finally:
        signal.signal(signal.SIGTERM, before)
    batch = distrecon.reconstruct(pair, tmp_path / "out", **options)
    unbroken, resumed = batch.results.values()
    assert statuses(batch.summary) == ["skipped", "done"]
    assert 2 <= resumed.summary["resumed_from"] < 6
    np.testing.assert_allclose(resumed.volume.values, unbroken.volume.values, atol=1e-7)


def test_a_scan_in_a_worker_answers_the_drivers_stop_with_a_checkpoint(scan, tmp_path):
    def work():
        SCAN_STOP.set(stop := Stop())
        stop.requested = True
        distrecon.reconstruct([scan.toml], tmp_path)

    with ThreadPoolExecutor(1) as thread, pytest.raises(StoppedError):
        thread.submit(work).result()
    assert list(tmp_path.glob("scan.ome.zarr.distrecon-work/checkpoint/0/state.json"))


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("a/scan.toml b/a.h5 -o out", "both be written to a.ome.zarr"),
        ("a.zarr a.nxs:/entry -o out", "both be written to a.ome.zarr"),
        ("a b -o out.ome.zarr", "Give a folder"),
        ("a b -o out --workers=2 --memory=2GB", "fewer --workers"),
    ],
)
def test_a_batch_that_cannot_work_is_refused_at_the_start(tmp_path, monkeypatch, words, said):
    monkeypatch.chdir(tmp_path)
    result = invoke("reconstruct", *words.split())
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert said in result.stderr


def test_a_plan_gives_each_scan_a_workers_share_of_the_memory(scan):
    result = invoke("plan", scan.toml, "lost.h5", "--workers=2", "--memory=5GB", "--json")
    good, bad = json.loads(result.stdout)["scans"]
    assert (result.exit_code, bad["name"], "no such file" in bad["error"]) == (2, "lost", True)
    assert 1.5e9 < good["result"]["parameters"]["memory"] < 2.5e9


def test_submit_sends_one_job_with_all_inputs_and_the_files_options(tmp_path, monkeypatch):
    jobs = mock.Mock()
    jobs.wait.return_value = {"job_id": "j", "exit_code": 2, "error": "1 failed", "result": {}}
    monkeypatch.setattr("distrecon.api.jobs.open_jobs", lambda _: contextlib.nullcontext(jobs))
    (file := tmp_path / "s.toml").write_text("strength = 2")
    words = "/a.h5", "/b.h5", "-o/out", "--cluster=URL", "--settings", file, "--json"
    assert invoke("submit", *words).exit_code == 2
    sent = jobs.submit.call_args.args[0]
    assert sent[-3:] == ["--", "/a.h5", "/b.h5"]
    assert {"--strength=2.0", "--output=/out"} <= set(sent)
