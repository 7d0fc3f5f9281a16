"""A model, and no measurement: an IDT iteration at 4096² × 128 on up to 64 GPUs.

The costs of an iteration's parts are timed on one core of this machine, as `plan` times them.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

import distrecon
from benchmarks.harness import Figure
from benchmarks.scaling import one_thread
from benchmarks.scans import leds, optics
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.pipeline.forecast import measure_costs
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources
from distrecon.planning.time_model import assumed_hardware

SIZE, SLICES, BLOCKS, FRAMES = 4096, 128, 64, 1280
CORES_PER_GPU, MOST_GPUS, MOST_NODES = 4, 64, 64

NODES = {
    "8 GPUs": ClusterResources(8, 8, CORES_PER_GPU, True, 10**14),
    "4 GPUs": ClusterResources(4, 4, CORES_PER_GPU, True, 10**14),
    "32 cores": ClusterResources(4, 4, 8, False, 10**14),
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    frames = np.broadcast_to(np.uint8(100), (FRAMES, SIZE, SIZE))
    scan = open_source({**optics(SLICES), "frames": frames, "illumination": leds(FRAMES)}, Notes())

    @functools.cache
    def planned(node: ClusterResources, count: int, distribute: str = "volume") -> Plan:
        settings = distrecon.Settings(minibatch=BLOCKS, distribute=distribute, cache=0)
        return make_plan(scan, settings, node._replace(workers=count * node.workers))

    costs = one_thread()(measure_costs)(scan, planned(NODES["8 GPUs"], 1))
    for (name, node), gigabits in itertools.product(NODES.items(), (200, 10)):
        hardware, before = (
            assumed_hardware(node)._replace(network_bytes_per_second=gigabits * 1e9 / 8),
            None,
        )
        for count in (2**k for k in range((MOST_GPUS // node.workers).bit_length())):
            seconds = sum(costs.iteration(plan := planned(node, count), hardware))
            title = f"Model: {count} × {name} at {gigabits} Gbit/s, with shards"
            yield Figure(title, seconds, "s", at_most=before if gigabits == 200 else None)
            yield Figure("  memory of a worker", plan.memory.worker / 1e9, "GB")
            blocks = costs.iteration(planned(node, count, "blocks"), hardware)
            yield Figure("  with blocks", sum(blocks), "s")
            before = seconds
        times = (sum(costs.iteration(planned(node, n), hardware)) for n in range(1, MOST_NODES + 1))
        one = next(times)
        first = next((count for count, seconds in enumerate(times, 2) if seconds < one), np.inf)
        yield Figure(f"  the fewest nodes, up to {MOST_NODES}, that are faster than one", first)
