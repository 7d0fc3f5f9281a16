"""Real Ray processes, on loopback."""

import ipaddress
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import loopback_guard
import psutil
import pytest
import torch

import distrecon
from distrecon.engines.ray_session import embedded_ray
from tests.scans import relative_error

RANDOM = {"block_size": 3, "minibatch": 3, "selection": "iid", "seed": 5, "iterations": 12}


def children():
    return set(psutil.Process().children(recursive=True))


def assert_all_end(processes):
    deadline = time.monotonic() + 30
    while time.monotonic() < deadline:
        alive = []
        for process in processes:
            try:
                alive += [process.cmdline()] * (process.status() != psutil.STATUS_ZOMBIE)
            except psutil.NoSuchProcess:
                continue
        if not alive:
            return
        time.sleep(0.2)
    pytest.fail(f"left behind: {alive}")


def assert_same(on_ray, scan, **options):
    local = distrecon.reconstruct(scan, **options)
    assert relative_error(on_ray.volume.values, local.volume.values) < 1e-4
    for key in ("iterations", "objective", "holdout_explained", "residual"):
        assert on_ray.summary.get(key, 0) == pytest.approx(local.summary.get(key, 0), rel=1e-4)


@pytest.mark.parametrize(("workers", "options"), [(1, RANDOM), (2, {"holdout": 5})])
def test_the_embedded_ray_equals_in_process_on_loopback_and_leaves_nothing(beads, workers, options):
    environment, before, started, addresses = dict(os.environ), children(), set(), set()

    def look(stage, done, total):
        if stage == "Reconstructing" and done == 2:
            started.update(children() - before)
            for socket_ in psutil.net_connections("inet"):
                if socket_.pid in {os.getpid(), *(process.pid for process in started)}:
                    addresses.update(end.ip for end in (socket_.laddr, socket_.raddr) if end)
            actors = [p for p in started if "Actor" in " ".join(p.cmdline())]
            assert len(actors) == workers + 1

    on_ray = distrecon.reconstruct(beads, workers=workers, progress=look, **options)
    assert_same(on_ray, beads, **options)
    assert addresses
    assert all(map(loopback_guard.is_local, addresses)), addresses
    assert dict(os.environ) == environment
    assert_all_end(started)


class TestOnARunningRay:
    @pytest.fixture(scope="class")
    @staticmethod
    def ray():
        with embedded_ray(cores=5, object_store_bytes=200 * 10**6):
            yield sys.modules["ray"]

    def test_workers_have_the_real_home_and_the_guard(self, ray):
        probe = ray.remote(lambda: (os.environ["HOME"], sys.loopback_guard))
        assert ray.get(probe.remote()) == (str(Path.home()), True)

    def test_many_workers_sum_in_a_tree_and_the_callers_ray_stays_up(self, ray, beads):
        options = {"block_size": 2, "minibatch": 10, "iterations": 4, "prior": "none"}
        assert_same(distrecon.reconstruct(beads, workers=5, **options), beads, **options)
        assert ray.is_initialized()

    @pytest.mark.parametrize(
        "options",
        [
            {"solver": "ipa-vr", "loss": "l1", "prior": "cnn", "cache": 0, **RANDOM},
            {
                "solver": "admm",
                "prior": "tv",
                "warm_start": True,
                "residual": True,
                "iterations": 4,
            },
            {"solver": "sgd", "prior": lambda x, sigma: 0.99 * x, **RANDOM},
        ],
        ids=lambda options: options["solver"],
    )
    def test_other_solvers_and_priors_equal_in_process(self, ray, beads, options):
        assert_same(distrecon.reconstruct(beads, workers=2, **options), beads, **options)

    def test_a_users_operator_and_module_need_no_registration(self, ray):
        class Rolled:
            def __init__(self, shift):
                self.shift = shift

            def forward(self, x):
                return x + x.roll(self.shift) / 2

            def adjoint(self, y):
                return y + y.roll(-self.shift) / 2

        problem = [Rolled(shift) for shift in (1, 2, 3)], torch.rand(3, 8, 8), (8, 8)
        options = {"prior": torch.nn.AvgPool2d(3, 1, 1), "minibatch": 2, "iterations": 5}
        on_ray, local = (distrecon.solve(*problem, workers=n, **options).values for n in (2, 0))
        assert relative_error(on_ray, local) < 1e-4

    def test_another_process_joins_by_address(self, ray, beads, tmp_path):
        address = ray.get_runtime_context().gcs_address
        assert ipaddress.ip_address(address.rpartition(":")[0]).is_loopback
        options = [f"--{key.replace('_', '-')}={value}" for key, value in RANDOM.items()]
        line = [
            "reconstruct",
            beads,
            "-o",
            tmp_path / "v.zarr",
            "--cluster",
            address,
            "--workers=2",
        ]
        subprocess.run(
            [sys.executable, "-m", "distrecon", *line, *options], check=True, timeout=200
        )
        expected = distrecon.reconstruct(beads, **RANDOM).volume.values
        assert relative_error(distrecon.read_volume(tmp_path / "v.zarr").values, expected) < 1e-4

    def test_blocks_stay_with_their_usual_worker_unless_it_has_enough(self, ray):
        from distrecon.engines.ray_engine import share_out

        assert share_out([0, 1, 2, 3], 2) == [[0, 2], [1, 3]]
        assert share_out([0, 2, 4, 6], 2) == [[0, 2], [4, 6]]
        assert share_out([0, 2, 4, 6], 2, pinned=True) == [[0, 2, 4, 6], []]

    def test_more_workers_than_cores_are_refused_and_do_not_hang(self, ray, beads):
        with pytest.raises(distrecon.InputError, match="5 cores, too few for 6 workers"):
            distrecon.reconstruct(beads, workers=6)

    def test_a_workers_input_error_reaches_the_user_as_it_is(self, ray, beads, tmp_path):
        distrecon.import_scan(beads, tmp_path / "d.zarr")
        (tmp_path / "d.zarr/frames/c.3.0.0").unlink()
        with pytest.raises(
            distrecon.InputError, match=r"^\S+d\.zarr: chunks of frames are missing"
        ):
            distrecon.reconstruct(tmp_path / "d.zarr", workers=1, prior="none")

    def test_a_worker_that_dies_fails_the_run(self, ray, beads, tmp_path):
        def kill(stage, done, total):
            if stage == "Reconstructing" and done == 1:
                for process in children():
                    if process.status() != psutil.STATUS_ZOMBIE and "BlockActor" in "".join(
                        process.cmdline()
                    ):
                        process.kill()

        with pytest.raises(distrecon.RunError, match="worker failed"):
            distrecon.reconstruct(
                beads, tmp_path / "v.zarr", workers=1, prior="none", progress=kill
            )
        assert list(tmp_path.iterdir()) == []


def test_an_address_where_nothing_answers_is_refused(beads):
    with socket.socket() as bound:  # ours, and not listening
        bound.bind(("127.0.0.1", 0))
        with pytest.raises(distrecon.InputError, match="nothing answers"):
            distrecon.reconstruct(beads, cluster=f"127.0.0.1:{bound.getsockname()[1]}")


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_no_process_and_the_earlier_result(beads, tmp_path, number, code):
    output = tmp_path / "v.zarr"
    distrecon.reconstruct(beads, output, iterations=1)
    line = ["reconstruct", beads, "-o", output, "--overwrite", "--workers=1", "--prior=none"]
    endless = [sys.executable, "-m", "distrecon", *line, "--iterations=100000", "--tolerance=0"]
    with subprocess.Popen(
        endless,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # a background job ignores it
    ) as run:
        try:
            assert any(text.startswith("Reconstructing") for text in run.stderr)
            started = psutil.Process(run.pid).children(recursive=True)
            run.send_signal(number)
            assert run.wait(timeout=60) == code
        finally:
            run.kill()
        assert len(started) > 2
        assert_all_end(started)
        assert "Traceback" not in run.stderr.read()
    assert distrecon.info(output)["iterations"] == 1
    distrecon.reconstruct(beads, output, iterations=2, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["v.preview.png", "v.zarr"]
