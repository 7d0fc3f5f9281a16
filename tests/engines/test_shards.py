"""A sharded run gives the volume of one process. The shards are threads, and no size divides."""

import itertools
import math

import numpy as np
import pytest
import torch
import zarr

import distrecon
from distrecon.io import checkpoints
from distrecon.solvers import SOLVERS
from tests import discs, spheres
from tests.scans import relative_error
from tests.shards import use_threads_for_shards

FACTS = "iterations", "fit_explained", "holdout_explained", "objective", "residual"
TURN = {"angles_deg": np.arange(7) * 360 / 7, "centre": 12.4}  # too few views to calibrate
CROSSING = {
    "cone": spheres.cone(25) | TURN,
    "helix": spheres.cone(25) | TURN | {"feed_mm": 0.6},
    "laminography": TURN | {"lamino_deg": 30},
}


@pytest.fixture(autouse=True)
def _shards_on_threads_and_small_patches(monkeypatch):
    use_threads_for_shards(monkeypatch)
    monkeypatch.setattr("distrecon.priors.variational.energies._PATCH", (4, 20, 24))
    monkeypatch.setattr("distrecon.priors.experts.prior._PATCH", (4, 20, 24))
    monkeypatch.setattr("distrecon.priors.networks.prior._PATCH", (2, 32, 32))
    monkeypatch.setattr("distrecon.priors.convex.prior._PATCH", (4, 32, 32))


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    """Datasets with bad pixels. In CT two rows are dead, at the edges of three workers' shards."""
    folder = tmp_path_factory.mktemp("shards")
    wide = discs.scan(discs.phantom(40), 24, rows=7, photons=1000)
    balls = spheres.spheres_for(25, 18)
    sources = {
        "idt": distrecon.simulate_idt(folder / "idt", size=37, slices=3, frames=14, beads=3)[
            "scan"
        ],
        "ct": distrecon.simulate_ct(folder / "ct", size=29, slices=11, frames=22, photons=500)[
            "scan"
        ],
        "odt": distrecon.simulate_odt(folder / "odt", size=22, slices=13, frames=10)["scan"],
        "wide": wide,
        **{name: spheres.scan_of(balls, keys, (21, 25)) for name, keys in CROSSING.items()},
    }
    paths = {n: distrecon.import_scan(s, folder / f"{n}.zarr")["path"] for n, s in sources.items()}
    for name, path in paths.items():
        frames = zarr.open_group(path)["frames"]
        frames[1, 5, 3:6] = complex(np.nan, np.nan) if name == "odt" else np.nan
        if name in ("ct", "wide"):
            frames[:, [3, 4][name == "wide"]] = np.nan
    return paths


def assert_same(found, expected):
    assert relative_error(found.volume.values, expected.volume.values) < 1e-4
    for key in FACTS:
        assert found.summary.get(key, 0) == pytest.approx(expected.summary.get(key, 0), rel=1e-3), (
            key
        )


def assert_shards_equal_one_process(scan, workers, **options):
    sharded = distrecon.reconstruct(scan, workers=workers, distribute="volume", **options)
    assert sharded.summary["parameters"]["workers"] == workers
    assert len(sharded.summary["shard_traffic_bytes"]) == workers
    assert_same(sharded, whole := distrecon.reconstruct(scan, **options))
    assert sharded.summary["notes"] == whole.summary["notes"]


def cases():
    """Yield options that have every solver, and every loss, prior and model in each modality."""
    for modality in ("idt", "ct", "odt"):
        for solver in SOLVERS if modality != "odt" else ("direct", "ipa-vr", "admm", "fista"):
            prior = {"direct": "none", "sgp-learned": "wavelet", "pde": "beltrami"}.get(
                solver, "tv"
            )
            prior = "quadratic" if solver == "subgradient" else prior
            yield modality, {"solver": solver, "prior": prior}
        for solver in ("ipa", "ipa-vr", "admm", "pdhg"):
            yield modality, {"solver": solver, "loss": "l1"}
        for prior in ("quadratic", "wavelet", "cnn", "dncnn", "icnn", "foe", "none"):
            yield modality, {"prior": prior, "iterations": 3}
        for solver, prior in (("pdhg", "icnn"), ("pdhg", "wavelet"), ("sgp", "wavelet")):
            yield modality, {"solver": solver, "prior": prior, "iterations": 3}
        yield (
            modality,
            {"holdout": 4, "residual": True, "block_size": 3, "minibatch": 2, "cache": 0},
        )
    for modality, options in itertools.product(
        ("idt", "odt"), ({"solver": "fista"}, {"solver": "ipa", "loss": "l1", "holdout": 4})
    ):
        quick = {"quick_epochs": 2} if modality == "idt" else {}
        yield modality, {"model": "multislice", "iterations": 2, **quick, **options}
    for modality, solver in itertools.product(("idt", "ct"), ("pde", "subgradient")):
        yield modality, {"solver": solver, "iterations": 1}  # more would amplify rounding
    yield "idt", {"nonnegative": True}
    yield "idt", {"periodic": True, "solver": "admm"}
    for solver in ("direct", "ipa-vr"):
        yield "ct", {"projector": "fourier", "solver": solver, "box": "1:10,2:20,:"}
    yield "idt", {"crop": "3:30,5:36", "warm_start": True, "max_na": 0.6}
    yield "odt", {"model": "born", "bin": 2, "nonnegative": True}
    yield "ct", {"bin": 2, "crop": "1:10,:", "nonnegative": True}
    for solver in ("ipa-vr", "fista", "pdhg"):
        yield "wide", {"solver": solver, "loss": "poisson"}
    for scan, solver in itertools.product(CROSSING, ("direct", "ipa-vr")):
        yield scan, {"solver": solver, "iterations": 3}
    yield "cone", {"solver": "pdhg", "prior": "tv", "loss": "l1", "box": "3:17,:,:"}
    yield "cone", {"solver": "fista", "prior": "tv", "holdout": 4}


@pytest.mark.parametrize(
    ("modality", "options", "workers"),
    [
        pytest.param(*case, workers, id="-".join(map(str, [case[0], *case[1].values(), workers])))
        for case, workers in zip(cases(), itertools.cycle((2, 3, 4)))
    ],
)
def test_shards_give_the_volume_of_one_process(scans, modality, options, workers):
    assert_shards_equal_one_process(scans[modality], workers, **{"iterations": 5, **options})


@pytest.mark.parametrize("model", ["born", "multislice"])
def test_a_worker_may_hold_only_margin_and_no_slice(scans, model):
    options = {"model": model, "loss": "l1", "crop": "10:18,:", "iterations": 2, "quick_epochs": 1}
    assert_shards_equal_one_process(scans["idt"], 7, **options)


@pytest.mark.parametrize("modality", ["idt", "ct"])
def test_shards_choose_the_strength_of_one_process(scans, modality):
    assert_shards_equal_one_process(scans[modality], 3, strength="auto", iterations=3)


@pytest.mark.parametrize("modality", ["idt", "ct"])
@pytest.mark.parametrize("kind", ["whole", "halo", "module"])
def test_a_users_denoiser_gets_the_whole_volume_only_if_it_has_no_halo(
    scans, modality, kind, monkeypatch
):
    monkeypatch.setattr("distrecon.priors.custom._PATCH", (2**31, 16, 16))
    monkeypatch.setattr("distrecon.priors.custom._STRIDE", 2)
    shapes = set()

    def smooth(x):
        shapes.add(tuple(x.shape))
        return torch.nn.functional.avg_pool2d(x, 3, 1, 1) / 4 + 0.75 * x

    class Module(torch.nn.Module):
        forward = staticmethod(smooth)

    if kind == "halo":
        smooth.halo = 1
    prior = Module() if kind == "module" else smooth
    assert_shards_equal_one_process(scans[modality], 3, prior=prior, iterations=3)
    whole = math.prod(distrecon.plan(scans[modality], prior="none")["region_shape"])
    assert (max(map(math.prod, shapes)) == whole) == (kind == "whole")


def test_more_workers_than_slices_become_one_for_each(scans):
    run = distrecon.reconstruct(scans["ct"], crop="0:3,:", workers=4, distribute="volume")
    assert run.summary["parameters"]["workers"] == 3
    assert "only 3 shards, so the run uses 3 of the 4 workers" in str(run.summary["notes"])
    assert_same(run, distrecon.reconstruct(scans["ct"], crop="0:3,:"))


@pytest.mark.parametrize(
    ("modality", "options"),
    [
        ("idt", {"loss": "l1"}),
        ("idt", {"model": "multislice", "quick_epochs": 1}),
        ("idt", {"solver": "pdhg", "prior": "icnn"}),
        ("idt", {"solver": "pdhg", "prior": "none"}),
        ("ct", {"solver": "pdhg"}),
        ("wide", {"block_size": 8, "minibatch": 2}),
        ("odt", {"solver": "ipa"}),
    ],
    ids=str,
)
def test_a_checkpoint_resumes_on_any_number_of_workers(scans, tmp_path, modality, options):
    options, output = {"iterations": 7, "tolerance": 0, **options}, tmp_path / "v.zarr"

    def run(workers, stop_at=None):
        def stop(stage, done, total):
            if (stage, done) == ("Reconstructing", stop_at):
                raise KeyboardInterrupt

        machines = {"workers": workers, "distribute": "volume" if workers else "auto"}
        return distrecon.reconstruct(
            *(scans[modality], output),
            resume=True,
            checkpoint_every=1,
            progress=stop,
            **machines,
            **options,
        )

    for workers, stop_at in ((3, 2), (0, 3), (4, 5)):
        with pytest.raises(KeyboardInterrupt):
            run(workers, stop_at)
        saved = checkpoints.store_of(f"{output}.distrecon-work", 0).saved()
        assert (saved.iteration, len(saved.arrays["x"].parts)) == (stop_at, workers or 1)
    resumed = run(2)
    assert resumed.summary["resumed_from"] == 5
    assert_same(resumed, distrecon.reconstruct(scans[modality], **options))


def test_a_checkpoint_of_regions_does_not_go_on_as_shards(scans, tmp_path):
    def stop(stage, done, total):
        if (stage, done) == ("Reconstructing regions", 1):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distrecon.reconstruct(scans["ct"], tmp_path / "v", regions="2x1", progress=stop)
    with pytest.raises(distrecon.InputError, match=r"made in regions.*Drop --distribute volume"):
        distrecon.reconstruct(
            scans["ct"], tmp_path / "v", resume=True, workers=2, distribute="volume"
        )


def test_a_lost_chunk_in_one_shards_rows_is_refused(tmp_path):
    scan = discs.scan(discs.phantom(16), 16, rows=4)
    frames = zarr.open_group(distrecon.import_scan(scan, tmp_path / "d")["path"])["frames"]
    frames[0, 3] = np.inf  # as Zarr reads a lost chunk
    with pytest.raises(distrecon.InputError, match="chunks of frames are missing"):
        distrecon.reconstruct(tmp_path / "d", workers=2, distribute="volume")


@pytest.mark.parametrize(
    ("modality", "options"),
    [("idt", {}), ("idt", {"solver": "admm"}), ("idt", {"solver": "red"}), ("ct", {}), ("odt", {})],
    ids=str,
)
def test_a_plan_knows_the_traffic_within_a_fifth(scans, modality, options):
    options = {"workers": 3, "distribute": "volume", "iterations": 60, "tolerance": 0, **options}
    sent = distrecon.reconstruct(scans[modality], **options).summary["traffic_bytes"]
    assert sent == pytest.approx(
        distrecon.plan(scans[modality], **options)["traffic_bytes"], rel=0.2
    )


@pytest.mark.parametrize("modality", ["idt", "ct", "odt"])
def test_the_report_of_shards_shows_the_frames_of_one_process(scans, tmp_path, modality):
    samples = []
    for workers in (0, 3):
        output = tmp_path / f"{workers}.zarr"
        distrecon.reconstruct(
            scans[modality], output, workers=workers, distribute="volume", iterations=2, holdout=4
        )
        samples.append([array[:] for _, array in sorted(zarr.open_group(output)["fit"].arrays())])
    assert len(samples[0]) == 2
    for whole, sharded in zip(*samples, strict=True):
        np.testing.assert_allclose(sharded, whole, atol=1e-4)
