"""Real Ray processes, on loopback."""

import os
import signal
import socket
import sys
from pathlib import Path

import loopback_guard
import psutil
import pytest
import torch

import distrecon
from distrecon.engines.on_ray.session import embedded_ray
from tests import cylinder, discs
from tests.processes import actors, as_flags, assert_all_end, children, start
from tests.scans import relative_error

RANDOM = {"block_size": 3, "minibatch": 3, "selection": "iid", "seed": 5, "iterations": 12}


def assert_same(on_ray, scan, **options):
    local = distrecon.reconstruct(scan, **options)
    assert relative_error(on_ray.volume.values, local.volume.values) < 1e-4
    for key in ("iterations", "objective", "holdout_explained", "residual"):
        assert on_ray.summary.get(key, 0) == pytest.approx(local.summary.get(key, 0), rel=1e-4)


def test_the_embedded_ray_equals_in_process_on_loopback_and_leaves_nothing(beads):
    workers, options = 2, {"holdout": 5, "prior": "beltrami", "iterations": 12}
    environment, before, started, addresses = dict(os.environ), children(), set(), set()

    def look(stage, done, total):
        if stage == "Reconstructing" and done == 2:
            started.update(children() - before)
            for socket_ in psutil.net_connections("inet"):
                if socket_.pid in {os.getpid(), *(process.pid for process in started)}:
                    addresses.update(end.ip for end in (socket_.laddr, socket_.raddr) if end)
            assert len(actors("BlockActor", started)) == workers
            assert len(actors("DenoiserActor", started)) == 1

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
            {"solver": "pdhg", "loss": "l1", "prior": "icnn", "cache": 0, "iterations": 8},
            {"solver": "admm", "warm_start": True, "residual": True, "iterations": 4},
            {"solver": "pde", "iterations": 12},
            {"solver": "sgp-learned", "iterations": 4},
            {"solver": "sgd", "prior": lambda x, sigma: 0.99 * x, **RANDOM},
        ],
        ids=lambda options: options["solver"],
    )
    def test_other_solvers_and_priors_equal_in_process(self, ray, beads, options):
        assert_same(distrecon.reconstruct(beads, workers=2, **options), beads, **options)

    @pytest.mark.parametrize("regions", ["1x1", "2x1"])
    def test_ct_of_a_wide_sample_equals_in_process(self, ray, regions):
        scan = discs.scan(discs.phantom(40), 24, rows=6, photons=1000)
        options = {"prior": "none", "loss": "poisson", "holdout": 5, "regions": regions}
        options |= {"minibatch": 2, "iterations": 6}
        assert_same(distrecon.reconstruct(scan, workers=2, **options), scan, **options)

    @pytest.mark.parametrize("modality", ["idt", "odt"])
    def test_multislice_equals_in_process(self, ray, beads, modality):
        scan = beads if modality == "idt" else cylinder.scan(0.02, range(0, 360, 30))
        options = {"model": "multislice", "holdout": 5, "iterations": 4}
        assert_same(distrecon.reconstruct(scan, workers=2, **options), scan, **options)

    def test_two_workers_choose_the_same_strength(self, ray, beads):
        options = {"strength": "auto", "iterations": 8}
        on_ray = distrecon.reconstruct(beads, workers=2, **options)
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
            distrecon.reconstruct(tmp_path / "d.zarr", workers=1, prior="none")

    def test_a_fault_in_the_users_code_is_not_taken_for_a_lost_worker(self, ray, beads):
        with pytest.raises(distrecon.RunError, match=r"(?s)worker failed.*ZeroDivisionError"):
            distrecon.reconstruct(beads, workers=1, prior=lambda x: 1 // 0)


def test_an_address_where_nothing_answers_is_refused(beads):
    with socket.socket() as bound:  # ours, and not listening
        bound.bind(("127.0.0.1", 0))
        with pytest.raises(distrecon.InputError, match="nothing answers"):
            distrecon.reconstruct(beads, cluster=f"127.0.0.1:{bound.getsockname()[1]}")


@pytest.mark.parametrize(
    ("number", "code"),
    [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)],
)
def test_a_signal_leaves_no_process_and_the_earlier_result(beads, tmp_path, number, code):
    output, options = tmp_path / "v.zarr", {"prior": "none", "tolerance": 0}
    distrecon.reconstruct(beads, output, iterations=1)
    line = ["reconstruct", beads, "-o", output, "--overwrite", "--workers=1", *as_flags(options)]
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
        "v.zarr",
    ]
