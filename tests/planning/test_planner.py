import re

import h5py
import numpy as np
import pytest
import torch

import distrecon
from distrecon.engines.launch import open_machines
from distrecon.engines.local import LocalEngine
from distrecon.feedback import Notes
from distrecon.io.dataset import Frames
from distrecon.modalities.sources import open_source
from distrecon.planning.planner import make_plan
from distrecon.solvers.fit import measure_fit
from tests.scans import counts, in_memory, ring


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    leds = np.concatenate([ring(0.2, 10), ring(0.6, 3), ring(0.45, 30)])
    location = tmp_path_factory.mktemp("planner") / "d.zarr"
    distrecon.import_scan(in_memory(counts((43, 16, 16)), leds), location)
    dataset = open_source(location, Notes())

    def planned(**options):
        settings = distrecon.Settings(**options)
        with open_machines(settings, Notes()) as site:
            return make_plan(dataset, settings, site)

    return planned


def test_holdout_counts_among_the_usable_frames(plan):
    planned = plan(holdout=8)
    assert planned.frames_of(planned.held_out) == [3, 14, 22, 30, 38]
    assert len(planned.frames_of(planned.fitted)) == 35
    assert not {3, 10, 11, 12, 14} & set(planned.frames_of(planned.fitted))


def test_max_na_keeps_the_inner_leds(plan):
    planned = plan(max_na=0.3)
    assert planned.frames_of(planned.fitted) == list(range(10))


def test_blocks_respect_their_size_and_look_from_all_sides(plan):
    job = plan(block_size=9)
    assert [len(block) for block in job.blocks] == [8] * 5
    leds = np.array(job.model.geometry.illumination_na)
    assert max(np.linalg.norm(leds[list(block)].mean(0)) for block in job.blocks) < 0.1


def test_workers_and_memory_do_not_shape_the_result(plan):
    alone, shared = plan(), plan(workers=3, memory="9GB", cache=0)
    assert (alone.blocks, alone.schedule) == (shared.blocks, shared.schedule)


@pytest.mark.parametrize(("cache", "rereads"), [(None, 0), ("25kB", 2), (0, 4)])
def test_only_the_blocks_that_fit_the_cache_are_kept(plan, monkeypatch, cache, rereads):
    planned, reads, read = plan(cache=cache, solver="ipa"), [], Frames.read
    engine = LocalEngine(planned, planned.device, planned.memory.cache)
    x = torch.zeros(planned.model.volume_shape)
    first = measure_fit(engine, planned.fitted, x)
    monkeypatch.setattr(Frames, "read", lambda *a: reads.append(a) or read(*a))
    assert measure_fit(engine, planned.fitted, x) == first
    assert len(reads) == rereads


@pytest.mark.parametrize(
    ("scan", "options"),
    [({}, {"memory": "50MB"}), ({"z_um": {"start": -20000, "stop": 20000, "step": 10}}, {})],
)
def test_a_job_that_cannot_fit_is_refused_before_a_pixel_is_read(scan, options):
    with pytest.raises(distrecon.InputError, match=r"needs about .* of memory.*--crop"):
        distrecon.reconstruct(
            in_memory(**scan), progress=lambda *_: pytest.fail("began"), **options
        )


def test_workers_that_would_stay_idle_get_a_warning(plan):
    assert "idle" not in str(plan(workers=4, distribute="blocks").notes)
    assert "4 blocks, so some workers will stay idle" in str(
        plan(workers=5, distribute="blocks").notes
    )


def wide(side):
    return in_memory(np.broadcast_to(np.uint8(100), (12, side, side)), z_um=DEEP)


DEEP = {"start": -15, "stop": 15, "step": 1}


def test_a_volume_beyond_the_budget_is_planned_in_regions_that_fit():
    roomy, tight = (distrecon.plan(wide(1500), memory=memory) for memory in ("20GB", "1.5GB"))
    assert (roomy["regions"], roomy["shape"]) == (1, [2, 31, 1500, 1500])
    assert roomy["peak_memory_bytes"] > 10 * 4 * 2 * 31 * 1500**2
    assert tight["regions"] > 4
    assert tight["peak_memory_bytes"] <= 1.5e9
    assert min(tight["seconds"], roomy["seconds"]) > 0


def test_a_refusal_names_a_budget_that_is_enough():
    with pytest.raises(distrecon.InputError) as refusal:
        distrecon.plan(wide(900), memory="300MB")
    memory = re.search(r"would fit with --memory (\S+GB)", str(refusal.value))[1]
    assert distrecon.plan(wide(900), memory=memory)["regions"] > 1


def test_a_refusal_says_when_it_would_fit_without_ray():
    with pytest.raises(distrecon.InputError, match="or with --workers 0"):
        distrecon.plan(in_memory(), memory="1GB", workers=4)


def test_the_budget_that_a_refusal_names_is_still_enough_once_frames_are_left_out(tmp_path):
    frames = counts((88, 200, 200))  # these make 8 blocks of 11, and the usable ones 4 of 20
    frames[80:] = 0
    scan = in_memory(frames, ring(0.3, 88))
    with pytest.raises(distrecon.InputError) as refusal:
        distrecon.plan(scan, memory="1MB", regions="1x1")
    memory = re.search(r"would fit with --memory (\S+GB)", str(refusal.value))[1]
    dataset = distrecon.import_scan(scan, tmp_path / "d.zarr")["path"]
    assert distrecon.plan(dataset, memory=memory, regions="1x1")["parameters"]["block_size"] == 20


def test_a_header_of_half_a_petabyte_is_refused_before_a_pixel_is_read(tmp_path):
    frames, side = 999_999, 16384
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        for name, count in (("data", frames), ("data_white", 2)):
            file.create_dataset(f"exchange/{name}", (count, side, side), "u2", chunks=(1, 256, 256))
        file["exchange/theta"] = np.linspace(0, 180, frames, endpoint=False)
    with pytest.raises(distrecon.InputError, match="2 GB is allowed by --memory"):
        distrecon.reconstruct(
            tmp_path / "huge.h5", memory="2GB", progress=lambda *_: pytest.fail("began")
        )
