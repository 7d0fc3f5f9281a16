"""Which distribution a plan takes, and what it says of each worker. No pixel is read."""

import dataclasses
import re

import numpy as np
import pytest

import distrecon
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.pipeline.destinations import Destination
from distrecon.planning.distribution import on_remaining_workers
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources, WorkerResources
from distrecon.planning.time_model import Hardware, nominal_costs
from distrecon.planning.traffic import iteration_traffic
from distrecon.solvers import SOLVERS
from tests.processes import invoke
from tests.scans import in_memory, ring


def planned(
    nodes, gigabytes=1000, side=2048, frames=80, slices=32, per_node=1, gpu=False, **options
):
    depths = {"start": 0, "stop": slices - 1, "step": 1}
    pixels = np.broadcast_to(np.uint8(100), (frames, side, side))
    scan = open_source(in_memory(pixels, ring(0.4, frames), z_um=depths), Notes())
    resources = ClusterResources(nodes * per_node, per_node, 8, gpu, gigabytes * 10**9)
    return make_plan(scan, distrecon.Settings(**options), resources)


def test_auto_shards_a_large_volume_and_not_a_thin_one_with_many_frames():
    assert planned(8).parameters()["distribute"] == "volume"
    thin = planned(8, side=256, frames=2000, slices=1)
    assert thin.parameters()["distribute"] == "blocks"


def test_the_gpus_of_one_node_get_a_shard_each():
    plan = planned(1, frames=400, per_node=4, gpu=True)
    assert (plan.is_sharded, plan.resources.workers) == (True, 4)


def test_regions_are_used_only_when_nothing_else_fits_and_are_called_an_approximation():
    on_blocks, sharded, too_few = planned(8, 6, distribute="blocks"), planned(8, 6), planned(2, 6)
    assert (sharded.is_sharded, len(sharded.regions)) == (True, 1)
    assert "approximation" not in str(sharded.notes)
    for plan in (on_blocks, too_few):
        assert len(plan.regions) > 1
        assert "which is an approximation" in str(plan.notes)


def test_more_machines_hold_a_larger_volume_and_each_sends_less():
    plans = [planned(nodes, distribute="volume", cache=0) for nodes in (2, 4, 8, 16)]
    memory, sent = [p.memory.worker for p in plans], [iteration_traffic(p).worker for p in plans]
    assert memory == sorted(memory, reverse=True)
    assert memory[-1] < memory[0] / 5
    assert sent == sorted(sent, reverse=True)


def test_on_a_fast_network_the_model_gains_from_each_doubling_of_the_nodes():
    fast = Hardware(network_bytes_per_second=25e9, worker_bytes_per_second=25e9)
    plans = [planned(nodes, distribute="volume") for nodes in (1, 2, 4, 8)]
    seconds = [sum(nominal_costs(plan).iteration(plan, fast)) for plan in plans]
    assert seconds == sorted(seconds, reverse=True)


def test_shards_that_do_not_fit_are_refused_with_a_budget_that_is_enough():
    with pytest.raises(distrecon.InputError, match=r"on 2 workers.*would fit with --memory") as no:
        planned(2, 6, distribute="volume")
    budget = str(no.value).partition("fit with --memory ")[2].partition("GB")[0]
    assert planned(2, distribute="volume", memory=f"{budget}GB").is_sharded


@pytest.mark.parametrize("distribute", ["auto", "volume"])
def test_all_advice_of_a_refusal_works_on_one_machine(distribute):
    options = {"side": 256, "per_node": 4, "distribute": distribute}
    with pytest.raises(distrecon.InputError) as refusal:
        planned(1, memory="2GB", **options)
    assert "halo" not in str(refusal.value)
    assert planned(
        1, memory=re.findall(r"fit with --memory (\S+GB)", str(refusal.value))[-1], **options
    ).is_sharded
    workers = int(re.search(r"--workers (\d)", str(refusal.value))[1])
    assert planned(int(workers > 0), memory="2GB", **options | {"per_node": workers or 1})


def test_a_denoiser_without_a_halo_is_refused_if_one_worker_cannot_hold_the_volume():
    def denoise(x):
        return x

    with pytest.raises(distrecon.InputError, match="give the denoiser a halo"):
        planned(16, 5, distribute="volume", prior=denoise)
    denoise.halo = 8
    assert planned(16, 5, distribute="volume", prior=denoise).is_sharded


def test_a_volume_that_cannot_be_returned_in_memory_is_refused():
    Destination().check(planned(64, 5))
    with pytest.raises(distrecon.InputError, match=r"too much to return.*Give an output"):
        Destination().check(planned(128, 5, side=4096, slices=64))


def test_after_a_loss_the_others_share_the_volume_or_the_run_says_what_it_needs():
    plan = planned(8, 6, model="born")
    left = [WorkerResources(str(node), 8, 0) for node in range(7)]
    assert on_remaining_workers(plan, left).resources.workers == 7
    with pytest.raises(distrecon.RunError, match=r"needs about.*on 2 workers.*back to 8 workers"):
        on_remaining_workers(plan, left[:2])


def test_a_solver_that_does_not_declare_its_reductions_stays_on_blocks(monkeypatch):
    assert all(solver.traits.runs_on_shards for solver in SOLVERS.values())

    @dataclasses.dataclass(frozen=True)
    class Own(SOLVERS["ipa"]):
        traits = SOLVERS["ipa"].traits._replace(runs_on_shards=False)

    monkeypatch.setitem(SOLVERS, "own", Own)
    assert not planned(8, solver="own").is_sharded
    with pytest.raises(distrecon.InputError, match="solver own cannot work on shards"):
        planned(8, solver="own", distribute="volume")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"distribute": "volumes"}, "did you mean 'volume'"),
        ({"distribute": "volume", "regions": "2x2"}, "drop one"),
    ],
)
def test_a_distribution_that_makes_no_sense_is_refused(options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.plan(in_memory(), workers=2, **options)


def test_plan_prints_each_workers_memory_and_traffic(beads):
    printed = invoke("plan", beads, "--workers=2", "--distribute=volume").stdout
    assert "each with a shard of the volume" in printed
    assert "of traffic in each iteration" in printed
