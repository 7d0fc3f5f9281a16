"""The check of each kernel before its first use, and `distrecon doctor`."""

import contextvars
import json
import sys

import numpy as np
import pytest
import torch
from typer.testing import CliRunner

import distrecon
from distrecon.cli import app
from distrecon.errors import WorkerLostError
from distrecon.modalities.common import gridding
from distrecon.modalities.ct.operators import projector
from distrecon.numerics import kernels
from distrecon.pipeline.doctor.machine import all_kernels
from distrecon.priors.variational import prox
from tests.scans import relative_error
from tests.simulated_gpu import CUDA

OPTIONS = {"prior": "tv", "iterations": 2, "tolerance": 0}


@pytest.fixture
def small_cases(monkeypatch):
    """Has the doctor time the small cases, which the interpreter can run."""
    for kernel in all_kernels():
        case = kernel.case
        monkeypatch.setitem(
            vars(kernel), "case", lambda kind, on, _, case=case: case(kind, on, False)
        )


def plant_fault(monkeypatch, change):
    """Have the parallel beam's back-projection change its sums."""
    from distrecon.modalities.ct.operators import projector_triton

    sound = projector_triton.parallel_adjoint

    def faulty(count, total, *others):
        sound(count, total, *others)
        change(total)

    monkeypatch.setattr(projector_triton, "parallel_adjoint", faulty)


def fail_to_compile(_):
    raise RuntimeError("at 3:7\nptxas fatal: no such target")


@pytest.mark.parametrize("kernel", all_kernels(), ids=lambda kernel: kernel.name)
def test_a_sound_kernel_passes_its_check_and_is_used(gpu, interpreter, kernel):
    assert kernel.on(torch.device("cuda")) is kernel.import_for_gpus()
    gpu.reset()
    kernel.on(CUDA)
    assert (gpu.operations, kernels.warnings()) == (0, [])


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda total: total[-1, -1].mul_(1.01), "differs from its reference by"),
        (lambda total: total[0, 0, 0].fill_(torch.nan), "not finite in its adjoint"),
        (fail_to_compile, "failed to compile or run (RuntimeError: ptxas fatal: no such target)"),
    ],
    ids=["one row is off", "NaN", "compiler"],
)
def test_a_planted_fault_is_caught_and_the_volume_is_right(
    gpu, interpreter, dataset, monkeypatch, caplog, change, said
):
    plant_fault(monkeypatch, change)
    prox.KERNEL._chosen[CUDA] = prox.KERNEL.reference
    result = distrecon.reconstruct(dataset("ct"), **OPTIONS)
    (note,) = [note for note in result.summary["notes"] if "kernel" in note]
    assert "parallel beam" in note
    assert said in note
    assert caplog.text.count(said) == 1
    on_cpu = distrecon.reconstruct(dataset("ct"), device="cpu", **OPTIONS)
    assert relative_error(result.volume.values, on_cpu.volume.values) < 1e-5


def test_a_run_on_the_triton_kernels_equals_the_cpus(gpu, interpreter, dataset):
    options = OPTIONS | {"calibrate": "none", "block_size": 8, "crop": "0:8,0:8", "periodic": True}
    result = distrecon.reconstruct(dataset("idt"), **options)
    assert prox.KERNEL.on(CUDA) is prox.KERNEL.import_for_gpus()
    assert not kernels.warnings()
    on_cpu = distrecon.reconstruct(dataset("idt"), device="cpu", **options)
    assert relative_error(result.volume.values, on_cpu.volume.values) < 1e-5


@pytest.mark.parametrize(("name", "options"), [("ct", {"projector": "fourier"}), ("odt", {})])
def test_the_gridding_kernel_gives_the_volume_of_its_reference(
    gpu, interpreter, dataset, monkeypatch, name, options
):
    options = options | {"solver": "direct", "crop": "0:1,8:16"}
    result = distrecon.reconstruct(dataset(name), **options)
    assert {CUDA: gridding.KERNEL.import_for_gpus()} == gridding.KERNEL._chosen
    monkeypatch.setenv(kernels.SWITCH, "0")
    expected = distrecon.reconstruct(dataset(name), **options)
    assert relative_error(result.volume.values, expected.volume.values) < 1e-5


def test_gpus_whose_driver_is_too_old_count_as_none(dataset, monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    used = distrecon.reconstruct(dataset("ct"), **OPTIONS).summary["parameters"]
    assert (used["workers"], used["device"]) == (0, "cpu")
    with pytest.raises(distrecon.InputError, match="no device 'cuda'"):
        distrecon.reconstruct(dataset("ct"), device="cuda")


def test_without_triton_the_warning_names_the_extra(gpu, interpreter, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "triton", None)
    monkeypatch.delitem(sys.modules, "distrecon.modalities.ct.operators.projector_triton", False)
    assert projector.KERNEL.on(CUDA) is projector.KERNEL.reference
    assert 'pip install "distrecon[gpu]"' in caplog.text


def test_the_doctor_reports_versions_limits_and_each_kernel(small_cases):
    run = CliRunner().invoke(app, ["doctor", "--json"])
    report = json.loads(run.stdout)
    assert (run.exit_code, report["problems"], report["workers"]) == (0, [], [])
    assert report["versions"]["numpy"] == np.__version__
    assert report["limits"]["threads"] == torch.get_num_threads()
    (device,) = report["devices"]
    assert {each["name"] for each in device["kernels"]} == {
        "born",
        "parallel beam",
        "cone beam",
        "foe",
        "tv",
    }
    for each in device["kernels"]:
        assert each["error"] < 2e-5
        assert min(each["seconds"].values()) > 0


def test_the_doctor_names_a_faulty_kernel_and_fails(gpu, interpreter, small_cases, monkeypatch):
    plant_fault(monkeypatch, lambda total: total.mul_(1.01))
    monkeypatch.setattr("distrecon.pipeline.doctor.machine.all_kernels", lambda: [projector.KERNEL])
    run = CliRunner().invoke(app, ["doctor"])
    assert run.exit_code == 1
    assert "cuda:0, Simulated GPU, capability 8.0" in run.stdout
    assert "Problem: On cuda:0 of this machine, the kernel parallel beam differs" in run.stdout
    assert "The reference, on 17 × 33 × 33 voxels" in run.stdout


def test_a_batchs_worker_counts_as_lost_once_a_fault_has_ruined_its_gpu(gpu, monkeypatch):
    from distrecon.engines.on_ray import scan_pool

    def fault(device):
        raise RuntimeError("CUDA error: an illegal memory access was encountered\nAdvice follows.")

    monkeypatch.setattr(scan_pool, "set_up_process", lambda worker: CUDA)
    actor = scan_pool.ScanActor(None)
    assert contextvars.Context().run(actor.work, lambda progress: "done") == "done"
    monkeypatch.setattr(torch.cuda, "synchronize", fault)
    with pytest.raises(WorkerLostError, match=r"its GPU \(CUDA error: an illegal .* encountered\)"):
        contextvars.Context().run(actor.work, lambda progress: "failed")
