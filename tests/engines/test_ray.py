"""Real Ray processes, on loopback."""

import ctypes
import functools
import os
import signal
import socket
import sys
import time
from pathlib import Path

import loopback_guard
import psutil
import pytest
import torch

import distrecon
from distrecon.engines.on_ray.session import configured_ray, embedded_ray
from distrecon.errors import WorkerLostError
from distrecon.io import checkpoints
from tests import cylinder, discs
from tests.forked import Command
from tests.own_solvers import Descent, stop_at
from tests.processes import (
    actors,
    alive,
    as_flags,
    assert_all_end,
    children,
    start,
    wait_for,
)
from tests.scans import relative_error

BLOCKS = {"workers": 2, "distribute": "blocks"}
RANDOM = {"block_size": 3, "minibatch": 3, "selection": "iid", "seed": 5, "iterations": 12}


def assert_same(on_ray, scan, **options):
    local = distrecon.reconstruct(scan, **options)
    assert relative_error(on_ray.volume.values, local.volume.values) < 1e-4
    for key in ("iterations", "objective", "holdout_explained", "residual"):
        assert on_ray.summary.get(key, 0) == pytest.approx(local.summary.get(key, 0), rel=1e-4)


@pytest.mark.parametrize(
    ("distribute", "kinds"),
    [("blocks", {"BlockActor": 2, "DenoiserActor": 1}), ("volume", {"ShardActor": 2})],
)
def test_the_embedded_ray_equals_in_process_on_loopback_and_leaves_nothing(
    beads, distribute, kinds, monkeypatch
):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "no-such-interface")  # as if meant for a cluster
    machines = {"workers": 2, "distribute": distribute}
    options = {"holdout": 5, "prior": "beltrami", "iterations": 12, "tolerance": 0}
    environment, before, started, addresses = dict(os.environ), children(), set(), set()

    def look(stage, done, total):
        if stage == "Reconstructing" and done == 2:
            started.update(children() - before)
            for socket_ in psutil.net_connections("inet"):
                if socket_.pid in {os.getpid(), *(process.pid for process in started)}:
                    addresses.update(end.ip for end in (socket_.laddr, socket_.raddr) if end)
            assert {kind: len(actors(kind, started)) for kind in kinds} == kinds

    on_ray = distrecon.reconstruct(beads, progress=look, **machines, **options)
    planned = distrecon.plan(beads, **machines, **options)
    assert on_ray.summary["traffic_bytes"] == pytest.approx(planned["traffic_bytes"], rel=0.2)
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

    @pytest.mark.parametrize(
        "machines", [BLOCKS, {"workers": 2, "distribute": "volume"}, BLOCKS | {"regions": "2x1"}]
    )
    def test_an_own_solver_a_start_and_a_callback_work_as_in_process(self, ray, machines, tmp_path):
        scan = distrecon.simulate_ct(tmp_path / "ct", size=24, slices=12, frames=12)["scan"]
        options = {"solver": Descent(), "prior": "quadratic", "weight": 0.01, "tolerance": 0}
        options |= {"initial": distrecon.reconstruct(scan, solver="direct").volume.values / 2}
        options |= {"regions": machines.get("regions")}
        there, here = [], []
        on_ray = distrecon.reconstruct(scan, callback=stop_at(3, there), **options | machines)
        assert_same(on_ray, scan, callback=stop_at(3, here), **options)
        assert (on_ray.summary["stop_reason"], on_ray.summary["iterations"]) == ("callback", 3)
        for first, second in zip(sorted(there, key=lambda v: v.origin_um), here, strict=True):
            assert relative_error(first.values, second.values) < 1e-4

    def test_a_batch_gives_whole_scans_and_a_share_of_the_memory_to_workers(
        self, ray, beads, tmp_path
    ):
        scans, options = [tmp_path / "lost.h5", beads], {"iterations": 2}
        batch = distrecon.reconstruct(scans, tmp_path, workers=2, memory="4GB", **options)
        assert [scan["status"] for scan in batch.summary["scans"]] == ["failed", "done"]
        assert 10**9 < batch.results["beads"].summary["parameters"]["memory"] < 2 * 10**9
        assert_same(batch.results["beads"], beads, **options)

    def test_workers_have_the_real_home_and_the_guard(self, ray):
        probe = ray.remote(lambda: (os.environ["HOME"], sys.loopback_guard))
        assert ray.get(probe.remote()) == (str(Path.home()), True)

    def test_many_workers_sum_in_a_tree_and_the_callers_ray_stays_up(self, ray, beads):
        options = {"block_size": 2, "minibatch": 10, "iterations": 4, "prior": "none"}
        assert_same(
            distrecon.reconstruct(beads, workers=5, distribute="blocks", **options),
            beads,
            **options,
        )
        assert ray.is_initialized()

    @pytest.mark.parametrize(
        "options",
        [
            {"solver": "ipa-vr", "loss": "l1", "prior": "cnn", "cache": 0, **RANDOM},
            {"solver": "pdhg", "loss": "l1", "prior": "icnn", "cache": 0, "iterations": 8},
            {"solver": "admm", "warm_start": True, "residual": True, "iterations": 4},
            {"solver": "sgd", "prior": lambda x, sigma: 0.99 * x, **RANDOM},
        ],
        ids=lambda options: options["solver"],
    )
    def test_other_solvers_and_priors_equal_in_process(self, ray, beads, options):
        assert_same(distrecon.reconstruct(beads, **BLOCKS, **options), beads, **options)

    def test_ct_of_a_wide_sample_equals_in_process(self, ray):
        scan = discs.scan(discs.phantom(40), 24, rows=6, photons=1000)
        options = {"prior": "none", "loss": "poisson", "holdout": 5}
        options |= {"minibatch": 2, "iterations": 6}
        assert_same(distrecon.reconstruct(scan, **BLOCKS, **options), scan, **options)

    def test_multislice_equals_in_process(self, ray):
        scan = cylinder.scan(0.02, range(0, 360, 30))
        options = {"model": "multislice", "holdout": 5, "iterations": 4}
        assert_same(distrecon.reconstruct(scan, **BLOCKS, **options), scan, **options)

    def test_shards_write_the_volume_and_report_of_one_process(self, ray, tmp_path):
        scan = distrecon.simulate_odt(tmp_path / "odt", size=22, slices=13, frames=10)["scan"]
        options = {"model": "multislice", "holdout": 5, "iterations": 3}
        on_ray = distrecon.reconstruct(
            scan, tmp_path / "v", workers=3, distribute="volume", **options
        )
        assert_same(on_ray, scan, **options)
        assert "solved in 3 shards" in Path(on_ray.summary["report"]).read_text()

    def test_a_stopped_shard_is_lost_and_a_slow_one_is_not(self, ray, beads, monkeypatch, tmp_path):
        monkeypatch.setenv("DISTRECON_TIMEOUT", "3")
        options = {"iterations": 4, "tolerance": 0}

        def blur(x, sigma):
            if os.environ.pop("DISTRECON_WORKER", None) and was_lost.exists():  # once in each
                ctypes.PyDLL(None).sleep(5)  # with the GIL held, so that no Python answers
            return 0.9 * x + 0.1 * x.roll(1, -1)

        def stop(stage, done, total):
            if (stage, done) == ("Reconstructing", 2) and not was_lost.exists():
                was_lost.touch()
                actors("ShardActor")[-1].suspend()

        was_lost = tmp_path / "lost"
        machines = {"workers": 2, "distribute": "volume", "checkpoint_every": 2}
        on_ray = distrecon.reconstruct(beads, prior=blur, progress=stop, **machines, **options)
        assert on_ray.summary["recoveries"] == 1
        assert_same(on_ray, beads, prior=blur, **options)

    def test_two_workers_choose_the_same_strength(self, ray, beads):
        options = {"strength": "auto", "iterations": 8}
        on_ray = distrecon.reconstruct(beads, **BLOCKS, **options)
        assert len(on_ray.summary["strength_search"]["tried"]) >= 4  # both walks
        assert_same(on_ray, beads, **options)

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
        on_ray, local = (distrecon.solve(*problem, workers=n, **options).values for n in (1, 0))
        assert relative_error(on_ray, local) < 1e-4
        assert ray.is_initialized()

    def test_more_workers_than_cores_are_refused_and_do_not_hang(self, ray, beads):
        with pytest.raises(distrecon.InputError, match="5 cores, too few for 6 workers"):
            distrecon.reconstruct(beads, workers=6)

    def test_a_workers_input_error_reaches_the_user_as_it_is(self, ray, beads, tmp_path):
        distrecon.import_scan(beads, tmp_path / "d.zarr")
        (tmp_path / "d.zarr/frames/c.3.0.0").unlink()
        with pytest.raises(
            distrecon.InputError, match=r"^\S+d\.zarr: chunks of frames are missing"
        ):
            distrecon.reconstruct(tmp_path / "d.zarr", workers=1, prior="none", distribute="blocks")

    @pytest.mark.parametrize(
        "machines", [{**BLOCKS, "workers": 1}, {**BLOCKS, "distribute": "volume"}], ids=str
    )
    def test_a_fault_in_the_users_code_is_not_taken_for_a_lost_worker(self, ray, beads, machines):
        with pytest.raises(distrecon.RunError, match=r"(?s)worker failed.*ZeroDivisionError"):
            distrecon.reconstruct(beads, prior=lambda x: 1 // 0, **machines)


def test_a_kill_while_ray_starts_leaves_no_process_and_no_folder(beads, tmp_path):
    with Command("reconstruct", beads, "-o", tmp_path / "v", "--workers=1") as run:
        family = functools.partial(psutil.Process(run.pid).children, recursive=True)
        wait_for(lambda: any("agent.py" in line for line in alive(family()).values()))
        started = alive(family())
    (folder,) = (
        line.split()[-1] for line in started.values() if "distrecon" in line and "reaper.py" in line
    )
    assert_all_end(started)
    assert not Path(folder).exists()


def test_a_ray_that_lacks_a_private_call_is_refused_with_the_remedy(beads, monkeypatch):
    with configured_ray({}) as ray:
        pass
    monkeypatch.delattr(ray._raylet, "AuthenticationTokenLoader")
    with pytest.raises(distrecon.RunError, match=r"cannot work with Ray 2.*pip install"):
        distrecon.reconstruct(beads, workers=1)


def test_the_death_of_the_drivers_own_raylet_is_a_loss():
    with configured_ray({}) as ray:
        from distrecon.engines.on_ray.actor_group import translated_errors

    with pytest.raises(WorkerLostError), translated_errors():
        raise ray.exceptions.LocalRayletDiedError


def test_an_address_where_nothing_answers_is_refused(beads):
    with socket.socket() as bound:  # ours, and not listening
        bound.bind(("127.0.0.1", 0))
        with pytest.raises(distrecon.InputError, match="nothing answers"):
            distrecon.reconstruct(beads, cluster=f"127.0.0.1:{bound.getsockname()[1]}")


@pytest.mark.parametrize(
    ("number", "code", "machines"),
    [
        (signal.SIGINT, 130, {"workers": 1, "distribute": "blocks"}),
        (signal.SIGTERM, 143, {"workers": 2, "distribute": "volume"}),
        (signal.SIGKILL, -9, {"workers": 1, "distribute": "blocks"}),
    ],
)
def test_a_signal_leaves_no_process_and_the_earlier_result(beads, tmp_path, number, code, machines):
    output, options = tmp_path / "v.zarr", {"prior": "none", "tolerance": 0}
    distrecon.reconstruct(beads, output, iterations=1)
    line = ["reconstruct", beads, "-o", output, "--overwrite", *as_flags(options | machines)]
    with start(*line, "--iterations=100000") as run:
        try:
            assert any(text.startswith("Reconstructing") for text in run.stderr)
            started = psutil.Process(run.pid).children(recursive=True)
            run.send_signal(number)
            assert run.wait(timeout=60) == code
        finally:
            run.kill()
        assert len(started) > 2
        assert_all_end(started)
        said = run.stderr.read()
    assert "Traceback" not in said
    assert ("--resume" in said) == (number != signal.SIGKILL)
    assert distrecon.info(output)["iterations"] == 1

    options["iterations"] = 40
    resumed = distrecon.reconstruct(beads, output, overwrite=True, resume=True, **options)
    assert ("resumed_from" in resumed.summary) == (number != signal.SIGKILL)
    assert_same(resumed, beads, **options)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "v.preview.png",
        "v.report.html",
        "v.settings.toml",
        "v.zarr",
    ]


def test_killed_shards_leave_the_earlier_result_and_resume_on_other_workers(beads, tmp_path):
    output, options = tmp_path / "v.zarr", {"tolerance": 0, "distribute": "volume"}
    distrecon.reconstruct(beads, output, iterations=1)
    line = "reconstruct", beads, "-o", output, "--overwrite", "--workers=2", "--checkpoint-every=5"
    store = checkpoints.store_of(f"{output}.distrecon-work", 0)
    with start(*line, "--iterations=100000", *as_flags(options)) as run:
        try:
            while store.saved() is None:
                assert run.poll() is None, run.stderr.read()
                time.sleep(0.05)
            started = psutil.Process(run.pid).children(recursive=True)
        finally:
            run.kill()
    assert_all_end(started)
    assert distrecon.info(output)["iterations"] == 1

    options["iterations"] = (saved := store.saved().iteration) + 5
    resumed = distrecon.reconstruct(
        beads, output, overwrite=True, resume=True, workers=3, **options
    )
    assert resumed.summary["resumed_from"] == saved
    assert_same(resumed, beads, **options)
