import pytest

import distrecon
from distrecon.engines.on_ray.block_engine import Part, add_in_tree, place_denoiser, share_out
from distrecon.engines.recovery import with_recovery
from distrecon.errors import WorkerLostError
from distrecon.feedback import Notes
from distrecon.planning.resources import ClusterResources, Node, WorkerResources

GPUS = [Node("a", 16, 4, 10**11), Node("b", 8, 2, 10**10)]
CPUS = [Node("a", 4, 0, 10**10), Node("b", 2, 0, 10**10)]


def site(nodes, notes=None, **options):
    return ClusterResources.on(
        nodes, distrecon.Settings(cluster="auto", **options), notes or Notes()
    )


def test_each_gpu_gets_an_actor_and_a_share_of_its_nodes_cores():
    assert sorted(site(GPUS).place(GPUS)) == 4 * [WorkerResources("a", 4, 1)] + 2 * [
        WorkerResources("b", 4, 1)
    ]
    assert site(GPUS).memory == 10**10


def test_workers_are_spread_over_the_nodes():
    assert site(CPUS).place(CPUS) == [("a", 4, 0), ("b", 2, 0)]
    assert site(CPUS, workers=3).place(CPUS) == [("a", 2, 0), ("b", 2, 0), ("a", 2, 0)]
    assert site(GPUS, workers=2).place(GPUS) == [("a", 16, 1), ("b", 8, 1)]


def test_more_workers_than_gpus_use_cpus_unless_cuda_is_asked_for(caplog):
    assert not site(GPUS, workers=7).gpu
    assert "only 6 GPUs" in caplog.text
    assert not site(GPUS, device="cpu").gpu
    with pytest.raises(distrecon.InputError, match="6 GPUs, too few for 7 workers"):
        site(GPUS, workers=7, device="cuda")


def test_a_node_that_is_left_takes_no_more_workers_than_were_planned_for_it():
    assert site(CPUS, workers=4).place(CPUS[:1]) == 2 * [("a", 2, 0)]


def test_blocks_stay_with_their_usual_worker_unless_it_has_enough():
    assert share_out([0, 1, 2, 3], 2) == [[0, 2], [1, 3]]
    assert share_out([0, 2, 4, 6], 2) == [[0, 2], [4, 6]]
    assert share_out([0, 2, 4, 6], 2, pinned=True) == [[0, 2, 4, 6], []]


def test_one_sum_leaves_each_node_and_at_most_four_reach_the_driver():
    parts = [Part(node, node, (node, {(node, gpu)})) for gpu in range(8) for node in "abcdefghi"]
    crossings = []

    def add(actor, sums):
        crossings.extend(node for node, _ in sums if node != actor)
        return actor, set().union(*(terms for _, terms in sums))

    left = add_in_tree(parts, add)
    assert len(left) <= 4
    assert sum(len(part.sum[1]) for part in left) == len(parts)
    assert sorted(crossings + [part.node for part in left]) == list("abcdefghi")


def test_patches_go_to_other_nodes_by_their_cores_and_to_every_gpu():
    seat, turns = place_denoiser(site(CPUS, workers=3).place(CPUS))
    assert (seat, turns.count(None), turns.count(1), len(turns)) == (("a", 4, 0), 4, 2, 6)
    assert place_denoiser(site(GPUS).place(GPUS))[1] == [0, 1, 2, 3, 4, 5]


@pytest.mark.parametrize("advances", [True, False])
def test_recovery_gives_up_only_when_the_checkpoint_stands_still(advances):
    losses = []

    def attempt(plan):
        if len(losses) < 20:
            losses.append(None)
            raise WorkerLostError("A worker was lost.")
        return "done"

    if advances:
        assert with_recovery(attempt, None, Notes(), lambda: advances * len(losses)) == ("done", 20)
    else:
        with pytest.raises(distrecon.RunError, match="5 times in a row"):
            with_recovery(attempt, None, Notes(), lambda: advances * len(losses))
