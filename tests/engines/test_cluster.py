"""A head, three nodes and an S3 server, all on loopback. The tests share them, in this order."""

import contextlib
import itertools
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import fsspec
import loopback_guard
import psutil
import pytest

import distrecon
from distrecon.engines.on_ray.session import connected_ray
from distrecon.feedback import Notes
from distrecon.io import checkpoints
from tests.cli.test_commands import as_json, invoke
from tests.processes import actors, alive, as_flags, assert_all_end, wait_for
from tests.s3 import s3_bucket
from tests.scans import in_memory, relative_error
from tests.test_examples import run_from_gallery

SCRIPT = Path(__file__).parents[2] / "cluster" / "local.py"
OPTIONS = {"block_size": 3, "minibatch": 3, "iterations": 12, "tolerance": 0, "solver": "ipa-vr"}


@pytest.fixture(scope="module")
def environment():
    with pytest.MonkeyPatch.context() as patch:
        yield patch


@pytest.fixture(scope="module")
def bucket():
    with s3_bucket() as served:
        yield served.url


@pytest.fixture(scope="module")
def cluster(environment, bucket):
    line = [sys.executable, SCRIPT, "--nodes=3", "--cores=2", "--gpus=2"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as script:
        while (printed := script.stdout.readline()).startswith("export "):
            environment.setenv(*printed.split()[1].split("=", 1))
        running = SimpleNamespace(
            url=os.environ["RAY_API_SERVER_ADDRESS"],
            address=os.environ["RAY_ADDRESS"],
            processes=lambda: psutil.Process(script.pid).children(recursive=True),
        )
        try:
            yield running
        finally:
            processes = running.processes()
            script.terminate()
    assert_all_end(processes)


@pytest.fixture(scope="module")
def data(bucket, tmp_path_factory):
    """Wide enough for TV to cut it into patches."""
    folder = tmp_path_factory.mktemp("cluster") / "scan"
    scan = distrecon.simulate_idt(folder, size=176, slices=3, frames=18, beads=9)["scan"]
    return distrecon.import_scan(scan, f"{bucket}/d.zarr")["path"]


@pytest.fixture(scope="module")
def expected(data):
    return distrecon.reconstruct(data, **OPTIONS).volume.values


def youngest_node(cluster):
    """Return its raylet, and all that this has started."""
    lines = alive(cluster.processes())
    raylets = [process for process, line in lines.items() if line.split()[0].endswith("/raylet")]
    raylet = max(raylets, key=lambda process: process.create_time())
    return raylet, *raylet.children(recursive=True)


def send(processes, number):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.send_signal(number)


def kill_a_node(cluster):
    send(youngest_node(cluster), signal.SIGKILL)


def test_on_s3_a_run_knows_its_own_preview_and_report(bucket, tmp_path):
    for _ in range(2):
        run = distrecon.reconstruct(in_memory(), f"{bucket}/own.zarr", iterations=1).summary
        page = distrecon.write_report(run["output"], tmp_path / "a.html", overwrite=True)
        fsspec.filesystem("s3").rm(run["output"], recursive=True)
    assert "Fitted: " in Path(page["output"]).read_text()


def test_the_gallerys_job_on_shards_gives_the_in_process_result(
    cluster, bucket, tmp_path, monkeypatch, capsys
):
    folder, url = f"{bucket}/gallery", cluster.url
    run_from_gallery("cluster_job", tmp_path, monkeypatch, capsys, url, folder)
    output = f"{folder}/volume.ome.zarr"
    (listed,) = (job for job in distrecon.list_jobs(cluster=url)["jobs"] if job["output"] == output)
    job = distrecon.job_status(listed["job_id"], cluster=url)
    local = distrecon.reconstruct(f"{folder}/frames.zarr", prior="tv")
    assert job["status"] == "succeeded"
    assert job["result"]["threads"] == min(psutil.cpu_count(False), len(os.sched_getaffinity(0)))
    assert relative_error(distrecon.read_volume(output).values, local.volume.values) < 1e-4


def test_a_job_that_is_stopped_on_shards_resumes_on_blocks_to_the_in_process_result(
    cluster, data, bucket, expected
):
    output, url = f"{bucket}/it's $(here) v.zarr", ("--cluster", cluster.url)
    line = ("submit", data, "-o", output, *url, *as_flags(OPTIONS))
    job = as_json(
        *line, "--iterations=100000", "--workers=2", "--distribute=volume", "--checkpoint-every=0"
    )["job_id"]
    while "Reconstructing" not in as_json("jobs", "logs", job, *url)["logs"]:
        assert as_json("jobs", "status", job, *url)["status"] == "running"
        time.sleep(0.2)
    listening = {
        connection.laddr.ip
        for connection in psutil.net_connections("inet")
        if connection.pid in {process.pid for process in cluster.processes()}
    }
    stopped = as_json("jobs", "stop", job, *url)
    assert listening
    assert all(map(loopback_guard.is_local, listening)), listening
    assert stopped["status"] == "stopped"
    assert "--resume" in stopped["error"]

    iterations = checkpoints.store_of(f"{output}.distrecon-work", 0).saved().iteration + 3
    done = as_json(
        *line,
        f"--iterations={iterations}",
        "--resume",
        "--wait",
        "--workers=4",
        "--distribute=blocks",
    )
    assert (done["status"], done["result"]["resumed_from"]) == ("succeeded", iterations - 3)
    assert done["result"]["parameters"]["workers"] == 4  # two of them sum on their node
    local = distrecon.reconstruct(data, **{**OPTIONS, "iterations": iterations})
    assert relative_error(distrecon.read_volume(output).values, local.volume.values) < 1e-4
    assert not fsspec.filesystem("s3").find(f"{output}.distrecon-work")
    assert [job["output"] for job in as_json("jobs", "list", *url)["jobs"]].count(output) == 2
    assert "Used 18 of 18 frames" in invoke("jobs", "status", done["job_id"], *url).stdout


def test_submit_reports_a_path_that_the_cluster_cannot_read(cluster, tmp_path):
    result = invoke(
        "submit", tmp_path / "none.zarr", "-o", tmp_path / "v", "--cluster", cluster.url
    )
    assert result.exit_code == 2
    assert "On the cluster" in result.stderr
    assert "none.zarr: there is no such file" in result.stderr


def test_a_path_that_only_the_driver_sees_is_refused_before_the_work(cluster, beads, tmp_path):
    distrecon.import_scan(beads, "memory://mine.zarr")
    with pytest.raises(distrecon.InputError, match=r"mine\.zarr.*the node .* cannot read"):
        distrecon.reconstruct(
            "memory://mine.zarr",
            tmp_path / "v.zarr",
            cluster=cluster.address,
            progress=lambda *_: pytest.fail("began"),
        )


def test_a_node_with_another_version_is_refused(cluster, beads, monkeypatch):
    import importlib.metadata

    version = importlib.metadata.version
    monkeypatch.setattr(
        importlib.metadata, "version", lambda name: "9.9" if name == "distrecon" else version(name)
    )
    with pytest.raises(distrecon.InputError, match=r"The node .* this is distrecon 9\.9"):
        distrecon.plan(beads, cluster=cluster.address)
    with pytest.raises(distrecon.InputError, match=r"cluster has distrecon 0.* is distrecon 9\.9"):
        distrecon.submit(beads, "v.zarr", cluster=cluster.url)


def test_the_doctor_tests_every_node_and_the_exchange_between_them(cluster):
    report = distrecon.doctor(cluster=cluster.address, workers=2)
    assert (report["problems"], len(report["workers"])) == ([], 2)
    for worker in report["workers"]:
        assert worker["exchange"]["is_right"]
        assert worker["exchange"]["bytes_per_second"] > 0
        assert [kernel["problem"] for kernel in worker["devices"][0]["kernels"]] == [None] * 5


def test_a_node_that_fails_its_check_is_named(cluster, monkeypatch):
    def failing(node):
        return on_node(node[::-1] if next(calls) == 0 else node)

    with connected_ray(cluster.address):
        from distrecon.engines.on_ray.nodes import checked_nodes, on_node

        calls = itertools.count()
        monkeypatch.setattr("distrecon.engines.on_ray.nodes.on_node", failing)
        assert len(checked_nodes([], None, notes := Notes())) == 2
    assert "The node 127.0.0.1 failed its check" in notes[0]


def test_a_wrong_token_a_wrong_address_and_an_unknown_job_are_refused(cluster, monkeypatch):
    with pytest.raises(distrecon.InputError, match="has no job"):
        distrecon.job_status("../../version", cluster=cluster.url)
    with pytest.raises(distrecon.InputError, match="URL of the head's dashboard"):
        distrecon.list_jobs(cluster=cluster.address)
    monkeypatch.setenv("RAY_ADDRESS", "http://127.0.0.1:1")  # never used in the URL's place
    monkeypatch.setenv("RAY_AUTH_TOKEN", "wrong")
    with pytest.raises(distrecon.InputError, match="token is missing or wrong"):
        distrecon.list_jobs(cluster=cluster.url)
    monkeypatch.delenv("RAY_AUTH_TOKEN")
    monkeypatch.setenv("RAY_AUTH_TOKEN_PATH", os.devnull)
    with pytest.raises(distrecon.InputError, match="unreadable or empty"):
        distrecon.list_jobs(cluster=cluster.url)


def test_regions_are_spread_over_the_workers_and_outlive_one(cluster, data, tmp_path):
    options, killed = {**OPTIONS, "regions": "2x2"}, []

    def kill(stage, done, total):
        if stage == "Reconstructing regions" and done and not killed:
            killed.extend(actors("RegionActor.work")[:1] or actors("RegionActor")[:1])
            killed[0].kill()

    on_ray = distrecon.reconstruct(
        data, tmp_path / "v", cluster=cluster.address, workers=2, progress=kill, **options
    )
    local = distrecon.reconstruct(data, **options)
    assert on_ray.summary["recoveries"] == 1
    assert relative_error(on_ray.volume.values, local.volume.values) < 1e-4


def test_a_run_outlives_a_killed_worker_and_a_stopped_denoiser(
    cluster, data, expected, tmp_path, monkeypatch
):
    monkeypatch.setenv("DISTRECON_TIMEOUT", "5")
    blows = {
        3: lambda: actors("BlockActor")[0].kill(),
        7: lambda: actors("DenoiserActor")[0].suspend(),
    }
    summary = survive(blows, "blocks", 2, cluster, data, expected, tmp_path)
    assert summary["recoveries"] == 2
    assert "A worker gave no sign of life for 5 seconds" in str(summary["notes"])
    assert_all_end(actors("DenoiserActor"))


def test_shards_outlive_a_node_that_hangs(cluster, data, expected, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("DISTRECON_TIMEOUT", "5")

    def hang():
        def wake():  # before Ray gives the node up, for the next tests need it
            try:
                wait_for(lambda: "no sign of life" in caplog.text)
            finally:
                send(node, signal.SIGCONT)

        send(node := youngest_node(cluster), signal.SIGSTOP)
        threading.Thread(target=wake).start()

    summary = survive({5: hang}, "volume", 3, cluster, data, expected, tmp_path)
    assert (summary["recoveries"], summary["parameters"]["workers"]) == (1, 2)
    assert "A node gave no sign of life" in str(summary["notes"])


def test_shards_outlive_a_whole_node(cluster, data, expected, tmp_path):
    summary = survive(
        {9: lambda: kill_a_node(cluster)}, "volume", 3, cluster, data, expected, tmp_path
    )
    assert (summary["recoveries"], summary["parameters"]["workers"]) == (1, 2)


def survive(blows, distribute, workers, cluster, data, expected, tmp_path):
    steps = []

    def strike(stage, done, total):
        if stage == "Reconstructing":
            steps.append(done)
            blows.pop(done, lambda: None)()

    on_ray = distrecon.reconstruct(
        *(data, tmp_path / "v.zarr"),
        **{"cluster": cluster.address, "workers": workers, "checkpoint_every": 2, **OPTIONS},
        distribute=distribute,
        progress=strike,
    )
    assert relative_error(on_ray.volume.values, expected) < 1e-4
    assert steps.count(0) == 1  # it went back to checkpoints, and not to the start
    return on_ray.summary
