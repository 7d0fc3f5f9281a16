"""The plan of a GPU's memory, and what a run does when that runs out."""

import numpy as np
import pytest
import torch

import distrecon
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.numerics import batches, devices
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources
from distrecon.priors.variational.energies import TotalVariation
from tests.scans import in_memory, relative_error, ring
from tests.simulated_gpu import CUDA, planned_over_held

GB = 10**9
OPTIONS = {"prior": "tv", "iterations": 4, "tolerance": 0, "checkpoint_every": 1}


def planned(gigabytes, workers=0, frames=80, **options):
    pixels = np.broadcast_to(np.uint8(100), (frames, 2048, 2048))
    depths = {"start": 0, "stop": 31, "step": 1}
    scan = open_source(in_memory(pixels, ring(0.4, frames), z_um=depths), Notes())
    resources = ClusterResources(workers, max(workers, 1), 8, True, 256 * GB)
    return make_plan(
        scan, distrecon.Settings(**options), resources._replace(gpu_memory=int(gigabytes * GB))
    )


def fail_in_the_denoiser(monkeypatch, fails, error=None):
    """Run out of memory whenever fails(the number of the call) is true."""
    sound, sizes = TotalVariation.__call__, []

    def denoise(*arguments):
        sizes.append(batches.size(1))
        if fails(len(sizes)):
            raise error or torch.OutOfMemoryError("CUDA out of memory.")
        return sound(*arguments)

    monkeypatch.setattr(TotalVariation, "__call__", denoise)
    return sizes


@pytest.mark.parametrize(
    ("modality", "scan", "options"),
    [
        ("idt", {"size": 64, "slices": 16, "frames": 8, "beads": 2}, {"calibrate": "none"}),
        ("ct", {"size": 64, "slices": 96, "frames": 16}, {"prior": "tv"}),
    ],
    ids=["idt", "ct"],
)
def test_the_plan_is_within_a_quarter_of_the_tensors_that_are_held(
    tmp_path, modality, scan, options
):
    source = getattr(distrecon, f"simulate_{modality}")(tmp_path / "scan", **scan)["scan"]
    assert 0.95 < planned_over_held(source, **options) < 1.25


def test_a_gpu_keeps_all_frames_and_states_that_fit_and_the_host_the_rest():
    roomy, tight = planned(80), planned(20, frames=400)
    assert roomy.memory.gpu.cache == roomy.memory.gpu.wanted
    assert roomy.memory.gpu.cache.kept > GB
    assert sum(roomy.memory.cache) == 0
    assert 0 < sum(tight.memory.gpu.cache) < sum(tight.memory.gpu.wanted)
    assert sum(tight.memory.gpu.cache) + sum(tight.memory.cache) == sum(tight.memory.gpu.wanted)
    assert (tight.memory.spilled, len(tight.regions)) == (0, 1)
    assert tight.memory.gpu.peak < 20 * GB


def test_a_volume_too_large_for_one_gpu_is_cut_into_regions_or_shards_or_refused():
    assert len((cut := planned(8)).regions) > 1
    assert "larger GPUs, or --device cpu" in str(cut.notes)
    sharded = planned(8, workers=4)
    assert (sharded.is_sharded, len(sharded.regions)) == (True, 1)
    with pytest.raises(
        distrecon.InputError, match=r"on a GPU, .* 8 GB is free. Add GPUs, or use --device cpu"
    ):
        planned(8, regions="1x1")


def test_a_run_fits_a_gpu_that_is_as_small_as_its_plan_allows(gpu, dataset):
    expected = distrecon.reconstruct(dataset("ct", 18), **OPTIONS)
    gpu.memory = 10**4
    with pytest.raises(distrecon.InputError, match="of memory on a GPU"):
        distrecon.reconstruct(dataset("ct", 18), regions="1x1", **OPTIONS)
    gpu.memory = 2_000_000
    result = distrecon.reconstruct(dataset("ct", 18), **OPTIONS)
    assert result.summary["gpu_memory_bytes"] > gpu.memory / 2
    assert result.summary["notes"] == expected.summary["notes"]
    assert relative_error(result.volume.values, expected.volume.values) < 1e-5


@pytest.mark.parametrize("error", [None, RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")], ids=str)
def test_a_run_that_runs_out_goes_on_from_its_checkpoint_in_smaller_batches(
    gpu, dataset, tmp_path, monkeypatch, error
):
    expected = distrecon.reconstruct(dataset("ct"), **OPTIONS)
    sizes = fail_in_the_denoiser(monkeypatch, lambda call: call == 3, error)
    result = distrecon.reconstruct(dataset("ct"), tmp_path / "v.zarr", **OPTIONS)
    assert sizes == [batches.USUAL_BYTES] * 3 + [batches.USUAL_BYTES // 4] * 2
    assert "Going on in smaller batches, from the last checkpoint" in str(result.summary["notes"])
    assert relative_error(result.volume.values, expected.volume.values) < 1e-6


def test_a_run_that_keeps_running_out_says_so_and_keeps_its_checkpoint(
    gpu, dataset, tmp_path, monkeypatch
):
    expected = distrecon.reconstruct(dataset("ct"), **OPTIONS)
    fail_in_the_denoiser(monkeypatch, lambda call: 3 <= call <= 5)
    with pytest.raises(distrecon.RunError, match=r"(?s)A GPU ran out of memory.*--resume"):
        distrecon.reconstruct(dataset("ct"), tmp_path / "v.zarr", **OPTIONS)
    result = distrecon.reconstruct(
        dataset("ct"), tmp_path / "v.zarr", resume=True, device="cpu", **OPTIONS
    )
    assert result.summary["resumed_from"] == 2
    assert relative_error(result.volume.values, expected.volume.values) < 1e-5


def test_other_faults_of_a_gpu_are_not_taken_for_a_lack_of_memory(gpu, dataset, monkeypatch):
    error = RuntimeError("CUDA error: an illegal memory access was encountered")
    sizes = fail_in_the_denoiser(monkeypatch, lambda call: True, error)
    with pytest.raises(RuntimeError, match="illegal memory access"):
        distrecon.reconstruct(dataset("ct"), **OPTIONS)
    assert len(sizes) == 1


def test_the_plan_leaves_out_what_the_callers_own_tensors_hold(gpu):
    own = torch.empty(10**6, device="cuda")
    assert ClusterResources.in_process().gpu_memory == gpu.memory - own.nbytes


def test_frames_are_pinned_a_piece_at_a_time(gpu, monkeypatch):
    monkeypatch.setattr(devices, "_PINNED_BYTES", 100)
    frames = torch.randn(3, 5, 7).mT
    assert torch.equal(devices.upload(frames, CUDA).cpu(), frames)
    assert gpu.pinned_uploads == 5
