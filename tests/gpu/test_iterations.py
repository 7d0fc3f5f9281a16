"""Whole runs on a simulated GPU, which refuses mixed devices and counts all copies."""

from collections import Counter

import numpy as np
import pytest
import scipy.ndimage
import torch

import distrecon
from distrecon.losses import LOSSES
from distrecon.modalities import MODALITIES
from distrecon.priors import PRIORS
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.variational.energies import TotalVariation
from distrecon.solvers import SOLVERS
from tests.scans import relative_error
from tests.shards import use_threads_for_shards

IDT = {"calibrate": "none"}
QUICK = IDT | {"quick_epochs": 1}
# The scan, its options, and the most read-backs in an iteration.
RUNS = [
    ("idt", IDT | {"model": "born", "solver": "ipa-vr", "prior": "tv", "loss": "l2"}, 1),
    ("idt", IDT | {"solver": "ipa", "prior": "cnn", "loss": "l1", "nonnegative": True}, 1),
    ("idt", IDT | {"upsample": 2, "prior": "beltrami"}, 1),
    ("idt", IDT | {"solver": "admm", "prior": "dncnn"}, 1),
    ("idt", IDT | {"solver": "pde", "prior": "quadratic"}, 1),
    ("idt", IDT | {"solver": "sgp-learned", "prior": "wavelet"}, 12),
    ("idt", QUICK | {"model": "multislice", "loss": "l1"}, 2),
    ("idt", QUICK | {"model": "thin"}, 2),
    ("ct", {"model": "parallel", "prior": "foe"}, 1),
    ("ct", {"solver": "pdhg", "prior": "icnn", "loss": "poisson"}, 1),
    ("ct", {"prior": "icnn", "loss": "l1"}, 1),
    ("ct", {"solver": "sgp", "prior": "tv"}, 12),
    ("ct", {"solver": "subgradient", "prior": "tv"}, 1),
    ("ct", {"solver": "ista", "prior": "none", "projector": "fourier"}, 2),
    ("cone", {"model": "general", "solver": "red", "prior": "tv"}, 1),
    ("leaning cone", {"solver": "sgd", "prior": "wavelet"}, 2),
    ("odt", {"model": "rytov", "solver": "fista", "prior": "tv"}, 2),
    ("odt", {"model": "born", "prior": "none"}, 1),
    ("odt", {"model": "multislice", "prior": "none", "warm_start": False}, 2),
    ("scanned odt", {"prior": "none", "loss": "l1"}, 1),
    ("scanned odt", {"model": "multislice", "prior": "none", "warm_start": False}, 2),
]


def last_iteration(gpu, source, **options):
    """Return the result of two iterations on all blocks, and what the second one transferred."""
    counts = []

    def count(stage, done, total):
        if stage == "Reconstructing":
            counts.append((Counter(gpu.uploads), Counter(gpu.read_backs), gpu.pinned_uploads))
            gpu.reset()

    result = distrecon.reconstruct(source, iterations=2, tolerance=0, progress=count, **options)
    return result, *counts[2]


def test_the_runs_cover_every_model_solver_loss_and_prior():
    named = {
        key: {options.get(key) for _, options, _ in RUNS}
        for key in ("model", "solver", "loss", "prior")
    }
    assert {model for each in MODALITIES.values() for model in each.models} <= named["model"]
    assert set(LOSSES) <= named["loss"]
    assert set(SOLVERS) - named["solver"] == {"direct"}  # the start of most runs
    assert set(PRIORS) - named["prior"] == {"bm3d"}  # a library for CPUs


@pytest.mark.parametrize(
    ("name", "options", "most"),
    RUNS,
    ids=[" ".join(map(str, [n, *o.values()])) for n, o, _ in RUNS],
)
def test_an_iteration_uploads_nothing_reads_back_little_and_equals_the_cpus(
    gpu, dataset, name, options, most
):
    source = dataset(name, 1 if options.get("model") == "thin" else 3)
    result, uploads, read_backs, _ = last_iteration(gpu, source, **options)
    assert result.summary["parameters"]["device"] == "cuda"
    assert uploads == {}
    assert 1 <= read_backs.total() <= most, read_backs
    on_cpu = distrecon.reconstruct(source, iterations=2, tolerance=0, device="cpu", **options)
    # The two non-uniform FFTs differ, and the learned steps go by the signs of tiny coefficients.
    is_close = name == "odt" or {"fourier", "sgp-learned"} & set(options.values())
    assert relative_error(result.volume.values, on_cpu.volume.values) < (5e-3 if is_close else 5e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("idt", IDT | {"loss": "l1"}),
        ("idt", IDT | {"model": "multislice", "warm_start": False}),
        ("ct", {"loss": "poisson", "prior": "tv"}),
        ("ct", {"solver": "sgp", "prior": "tv"}),
    ],
    ids=str,
)
def test_the_transfers_do_not_grow_with_the_blocks_or_the_slices(gpu, dataset, name, options):
    found = []
    for slices, block_size in [(3, 8), (18, 2)]:
        _, uploads, read_backs, _ = last_iteration(
            gpu, dataset(name, slices), block_size=block_size, **options
        )
        found.append((uploads.total(), read_backs.total()))
    assert found[1] == found[0]


def test_bm3d_takes_the_volume_to_the_host_and_back_once(gpu, dataset):
    _, uploads, read_backs, _ = last_iteration(gpu, dataset("ct", 1), prior="bm3d")
    assert (uploads.total(), read_backs.total()) == (1, 2)


def test_frames_that_the_gpu_cannot_keep_come_through_pinned_memory(gpu, dataset, monkeypatch):
    options = {"block_size": 2, "prior": "tv"}
    kept, *_ = last_iteration(gpu, dataset("ct"), **options)
    monkeypatch.setattr(
        "distrecon.planning.gpu_memory.GpuPlan.cache_within", lambda plan, _: plan.wanted.within(0)
    )
    for cache in ("1GB", 0):  # the blocks' states then lie in the host's memory, or on disk
        result, uploads, _, pinned = last_iteration(gpu, dataset("ct"), cache=cache, **options)
        assert (pinned, sum(n for at, n in uploads.items() if "local.py" in at)) == (4, 4)
        assert np.array_equal(result.volume.values, kept.volume.values)


def test_complete_frames_are_read_only_once_where_the_normal_equations_serve(gpu, dataset):
    options = IDT | {"solver": "admm", "periodic": True}
    operations = []
    for block_size in (8, 1):
        gpu.reset()
        counts = []
        distrecon.reconstruct(
            dataset("idt"), iterations=2, block_size=block_size, **options,
            callback=lambda *_, counts=counts: counts.append(gpu.operations),
        )  # fmt: skip
        operations.append(counts[1] - counts[0])
    assert operations[0] == operations[1]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("idt", IDT | {"loss": "l1", "nonnegative": True}),
        ("idt", IDT | {"model": "multislice", "warm_start": False, "loss": "l1"}),
        ("ct", {"solver": "pdhg", "prior": "tv", "loss": "l1"}),
        ("cone", {"prior": "tv", "warm_start": False}),
        ("odt", {"prior": "tv"}),
    ],
    ids=str,
)
def test_several_gpus_hold_shards_that_stay_on_them(gpu, dataset, monkeypatch, name, options):
    alone, *_ = last_iteration(gpu, dataset(name), **options)
    use_threads_for_shards(monkeypatch)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    result, uploads, read_backs, _ = last_iteration(gpu, dataset(name), **options)
    used = result.summary["parameters"]
    assert (used["workers"], used["distribute"], used["device"]) == (2, "volume", "cuda")
    # The two threads share the counts, and one may be an iteration ahead.
    solving = Counter(
        {at: n for at, n in read_backs.items() if at.startswith(("losses", "priors"))}
    )
    assert (solving, [at for at in uploads if at.startswith(("losses", "priors"))]) == ({}, [])
    assert relative_error(result.volume.values, alone.volume.values) < 5e-5


def test_patches_of_one_shape_are_denoised_together_as_a_cpu_denoises_each(gpu):
    prior, x = TotalVariation(), torch.randn(2, 2, 90, 90)
    on_cpu, on_gpu = (PatchedDenoiser(prior, largest=(2, 15, 15)) for _ in range(2))
    for _ in range(2):
        assert relative_error(on_gpu(x.to("cuda"), 0.5).cpu(), on_cpu(x, 0.5)) < 1e-5
    assert (len(on_gpu.warm_starts), len(on_gpu._stacked)) == (36, 9)


@pytest.mark.parametrize(
    "options", [{"solver": "sgp-learned", "prior": "wavelet"}, {"prior": "tv"}], ids=str
)
def test_a_run_resumes_on_a_gpu(gpu, dataset, tmp_path, options):
    options = options | IDT | {"iterations": 4, "tolerance": 0, "checkpoint_every": 1}

    def interrupt(stage, done, total):
        if (stage, done) == ("Reconstructing", 2):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distrecon.reconstruct(dataset("idt"), tmp_path / "v.zarr", progress=interrupt, **options)
    resumed = distrecon.reconstruct(dataset("idt"), tmp_path / "v.zarr", resume=True, **options)
    assert resumed.summary["resumed_from"] == 2
    whole = distrecon.reconstruct(dataset("idt"), **options)
    assert np.array_equal(resumed.volume.values, whole.volume.values)


def test_a_denoiser_in_numpy_gets_the_cpu_and_one_in_torch_the_gpu(gpu, dataset):
    seen = set()

    def in_numpy(x, sigma):
        return scipy.ndimage.uniform_filter(np.asarray(x), (1, 1, 3, 3))

    def in_torch(x, sigma):
        seen.add(x.device.type)
        return 0.9 * x

    volumes = [
        distrecon.reconstruct(dataset("ct"), prior=prior, device=device, iterations=2).volume.values
        for prior, device in [(in_numpy, "cuda"), (in_numpy, "cpu"), (in_torch, "cuda")]
    ]
    assert relative_error(*volumes[:2]) < 1e-5
    assert seen == {"cuda"}


@pytest.mark.parametrize(
    ("task", "options"),
    [
        ("denoise", {"sigma": 0.1}),
        ("denoise", {"prior": "tv", "iterations": 5}),
        ("deblur", {"blur_sigma": 1, "iterations": 3}),
        ("inpaint", {"mask": np.eye(24) == 0, "iterations": 3}),
    ],
    ids=["once", "pde", "deblur", "inpaint"],
)
def test_an_image_is_restored_on_the_device_that_is_named(gpu, task, options):
    image, results = np.random.default_rng(0).random((24, 24), np.float32), {}
    for device in ("cpu", "cuda"):
        gpu.reset()
        results[device] = getattr(distrecon, task)(image, device=device, **options)
        assert bool(gpu.operations) == (device == "cuda")
    assert relative_error(results["cuda"].values, results["cpu"].values) < 1e-4
    assert [each.summary["parameters"]["device"] for each in results.values()] == list(results)
    assert results["cuda"].summary["iterations"] == results["cpu"].summary["iterations"]


def test_a_device_that_is_not_there_is_refused():
    with pytest.raises(distrecon.InputError, match=r"no device 'cuda:9'; choose from cpu"):
        distrecon.denoise(np.eye(8), device="cuda:9")


def test_a_users_own_operators_are_solved_on_a_gpu(gpu):
    matrices, x = torch.randn(3, 20, 12), torch.rand(12)
    found = [
        distrecon.solve(
            [distrecon.MatrixOperator(m.to(device)) for m in matrices], [m @ x for m in matrices],
            shape=(3, 4), device=device, iterations=5,
        ).values
        for device in ("cuda", "cpu")
    ]  # fmt: skip
    assert relative_error(*found) < 1e-4


@pytest.mark.parametrize("allowed", [(True, True), (False, False), (True, False)], ids=str)
def test_tf32_is_off_during_a_run_and_as_before_after_it(allowed):
    cudnn, matmul, seen = torch.backends.cudnn, torch.backends.cuda.matmul, set()
    cudnn.allow_tf32, matmul.allow_tf32 = allowed  # the last case is torch's default

    def denoiser(x, sigma):
        seen.update([cudnn.allow_tf32, matmul.allow_tf32])
        return x

    distrecon.denoise(np.eye(8), prior=denoiser, sigma=0.1)
    assert (seen, (cudnn.allow_tf32, matmul.allow_tf32)) == ({False}, allowed)


def test_a_module_that_fails_on_the_gpu_gets_the_cpu_with_a_warning(gpu, dataset, caplog):
    class Blur(torch.nn.Module):
        kernel = torch.ones(1, 1, 3, 3) / 9  # `to` does not move this

        def forward(self, x):
            return torch.nn.functional.conv2d(x, self.kernel, padding=1)

    volumes = [
        distrecon.reconstruct(
            dataset("ct"), prior=Blur(), device=device, iterations=2
        ).volume.values
        for device in ("cuda", "cpu")
    ]
    assert relative_error(*volumes) < 1e-5
    assert "so it gets the CPU" in caplog.text


def test_a_scans_operator_takes_arrays_and_indices_on_a_gpu_and_is_copied_to_it(gpu, dataset):
    a = distrecon.operator(dataset("ct"))
    x, options = np.random.default_rng(0).random(a.volume_shape, np.float32), {"iterations": 2}
    found = [
        distrecon.solve(a, a.frames, a.volume_shape, device=device, prior="tv", **options).values
        for device in ("cuda", "cpu")
    ]
    assert relative_error(*found) < 1e-4
    expected = a(x)[[0, 2]]
    some = a.to("cuda").subset(torch.tensor([0, 2], device="cuda"))
    assert relative_error(some(x).cpu(), expected) < 1e-5
