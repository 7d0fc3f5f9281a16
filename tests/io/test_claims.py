"""One writer at a time, on a disk, on a mount without locks, and on S3."""

import asyncio
import contextlib
import errno
import fcntl
import functools
import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import fsspec
import numpy as np
import pytest

import distrecon
from distrecon.io.checkpoints import Checkpoint, CheckpointStore
from distrecon.io.outputs.claim import Claim, claimed
from distrecon.io.outputs.kinds import DATASET
from distrecon.io.outputs.on_object_store import OnObjectStore
from distrecon.io.outputs.output import Output
from distrecon.io.outputs.work_folder import WorkFolder
from tests.faults import files
from tests.forked import Command, in_a_container, on_another_host, without_drawing, without_flock
from tests.processes import wait_for
from tests.s3 import s3_bucket
from tests.scans import counts, in_memory

STORED = Path(__file__).parents[1] / "stored"
quickly = functools.partial(distrecon.reconstruct, STORED / "dataset-1", iterations=1, prior="none")


@pytest.fixture(scope="module")
def bucket():
    with s3_bucket("claims") as served:
        yield served.url


@pytest.fixture(params=["disk", "ENOSYS", "ENOLCK", "s3"])
def folder(request, tmp_path, monkeypatch):
    if request.param.startswith("E"):
        without_flock(getattr(errno, request.param), monkeypatch.setattr)
    return (
        f"{request.getfixturevalue('bucket')}/{tmp_path.name}"
        if request.param == "s3"
        else tmp_path
    )


@pytest.fixture(autouse=True)
def _no_drawing(monkeypatch):
    without_drawing(monkeypatch.setattr)


def endless(output, *prepare):
    """Start a run that has claimed its output, and does not end."""
    options = "--iterations=1000000", "--tolerance=0", "--prior=none", "--checkpoint-every=0"
    run = Command("reconstruct", STORED / "dataset-1", "-o", output, *options, prepare=prepare)
    wait_for(lambda: "Reconstructing" in run.said or not run.is_running)
    assert run.is_running, run.said
    return run


def test_a_second_run_is_refused_before_it_touches_anything(folder):
    output, refused = f"{folder}/v.zarr", []

    def intrude(stage, done, total):
        if stage == "Writing the volume":
            before = files(folder).keys()
            with pytest.raises(distrecon.InputError, match=rf"another run.*{os.getpid()}.*\.claim"):
                quickly(output, overwrite=True)
            refused.append(files(folder).keys() == before)

    first = quickly(output, progress=intrude)
    assert refused == [True]
    assert np.array_equal(distrecon.read_volume(output).values, first.volume.values)


def test_of_runs_that_start_together_one_at_a_time_holds_the_claim(folder):
    start, holders = threading.Barrier(4), []

    def hold(_):
        start.wait()
        try:
            with claimed("v", f"{folder}/work", wait=False):
                holders.append(None)
                time.sleep(0.2)
                together = len(holders)
                holders.pop()
                return together
        except distrecon.InputError:
            return 0

    with ThreadPoolExecutor(4) as pool:
        assert max(pool.map(hold, range(4))) == 1


@pytest.mark.parametrize("where", [without_flock, in_a_container])
def test_a_killed_runs_claim_is_free_at_once_on_the_same_machine(tmp_path, where):
    with endless(tmp_path / "v", where), pytest.raises(distrecon.InputError, match="Wait, or"):
        quickly(tmp_path / "v")
    quickly(tmp_path / "v")
    assert not (tmp_path / "v.distrecon-work").exists()


@pytest.mark.parametrize("folder", ["ENOLCK", "s3"], indirect=True)
def test_from_another_host_resume_refuses_a_live_run_and_outwaits_a_dead_one(
    folder, monkeypatch, caplog
):
    monkeypatch.setenv("DISTRECON_TIMEOUT", "2")
    with endless(output := f"{folder}/v", on_another_host):
        with pytest.raises(distrecon.InputError, match=r"on container.*Wait, or"):
            quickly(output, resume=True)
        monkeypatch.delenv("DISTRECON_TIMEOUT")  # it is the holder's that counts
    with pytest.raises(distrecon.InputError, match=r"lock \S+\.claim.*expires in \d s.*--resume"):
        quickly(output)
    quickly(output, resume=True)
    assert "so this run waits" in caplog.text
    assert not files(f"{output}.distrecon-work")


def test_a_run_that_wakes_after_a_takeover_leaves_the_output_alone(tmp_path, monkeypatch):
    monkeypatch.setenv("DISTRECON_TIMEOUT", "1")
    with endless(tmp_path / "v", on_another_host) as run:
        run.send(signal.SIGSTOP)
        quickly(tmp_path / "v", resume=True)
        before = files(tmp_path / "v")
        run.send(signal.SIGTERM)  # which would have it commit a checkpoint
        run.send(signal.SIGCONT)
        assert run.wait() == 1
    assert "lost its claim" in run.said
    assert files(tmp_path / "v") == before
    assert not list(tmp_path.rglob("state.json"))


@pytest.mark.parametrize("name", [".claim", "d.zarr/zarr.json"])
def test_a_run_that_stands_still_within_a_write_to_s3_spoils_nothing(bucket, monkeypatch, name):
    monkeypatch.setenv("DISTRECON_TIMEOUT", "1")
    monkeypatch.setattr(Claim, "kept_up", lambda _: contextlib.nullcontext())
    monkeypatch.setattr("distrecon.io.outputs.claim._is_alive", lambda *_: None)  # another host's
    system, place = fsspec.filesystem("s3"), f"{bucket}/{len(name)}/d.zarr"
    write, is_armed, after = type(system)._pipe_file, [], []

    def publish(source):
        with (output := Output(place, DATASET, overwrite=True)).writing(wait=True):
            system.put(f"{STORED / source}/", output.staged, recursive=True)
            is_armed[:] = [True] * (source == "dataset-1-ct")

    def take_over():
        publish("dataset-1-odt")
        after.append(files(place))

    async def standing_still(self, path, *arguments, **options):
        if path.endswith(name) and is_armed and is_armed.pop():
            await asyncio.to_thread(take_over)
        return await write(self, path, *arguments, **options)

    publish("dataset-1")
    monkeypatch.setattr(type(system), "_pipe_file", standing_still)
    type(system).clear_instance_cache()
    with pytest.raises(distrecon.RunError, match="lost its claim"):
        publish("dataset-1-ct")
    assert files(place) == after[0]


def test_a_worker_that_was_given_up_cannot_commit_a_checkpoint(tmp_path):
    saved = Checkpoint(run={}, checksum=0, iteration=1, finished=False, arrays={}, facts={})
    with WorkFolder(str(tmp_path), str(tmp_path)).attempt(1) as (store,):
        store.commit(saved)
    with pytest.raises(distrecon.RunError, match="taken"):
        store.commit(saved.model_copy(update={"iteration": 2}))
    assert CheckpointStore(store.location).saved().iteration == 1


def test_the_lock_of_version_0_1_holds_while_its_run_lives_and_no_longer(tmp_path):
    with (lock := tmp_path / "v.distrecon-work.lock").open("w") as held:
        fcntl.flock(held, fcntl.LOCK_EX)
        with pytest.raises(distrecon.InputError, match="another run"):
            quickly(tmp_path / "v")
    lock.write_text("4711\nanother-host\n")  # as it wrote on a mount without locks
    quickly(tmp_path / "v")
    assert not lock.exists()


@pytest.mark.parametrize("has_earlier", [True, False])
def test_at_every_step_of_publishing_to_a_url_a_reader_finds_a_whole_store(tmp_path, has_earlier):
    root, frames = f"memory://{tmp_path.name}", counts((12, 8, 8))
    place, system = f"{root}/d.zarr", fsspec.filesystem("memory")
    distrecon.import_scan(in_memory(frames), f"{root}/new")
    if has_earlier:
        distrecon.import_scan(in_memory(frames[:, :6]), place)
    moments = []
    publishing = OnObjectStore(place, confirm=lambda: moments.append(files(place)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distrecon.io.outputs.on_object_store._REQUESTS_AT_ONCE", 1)
        publishing.commit(f"{root}/new")
        publishing.tidy()

    def contents(location):
        return distrecon.io.dataset.Frames(location).read(range(12), (slice(None),) * 2).tobytes()

    seen, expected = [], contents(f"{root}/new")
    for number, moment in enumerate(moments):  # as if the run had been killed then
        system.pipe({f"{root}/{number}/{name}": data for name, data in moment.items()})
        if "zarr.json" in moment:
            seen.append(contents(f"{root}/{number}"))
        with (again := Output(f"{root}/{number}", DATASET, "zarr.json" in moment)).writing():
            system.copy(f"{root}/new/", again.staged, recursive=True)
        assert files(again.location).keys() == files(f"{root}/new").keys()
        assert contents(again.location) == expected
    assert len(set(seen)) == 1 + has_earlier
    assert seen == sorted(seen, key=lambda each: each == expected)
