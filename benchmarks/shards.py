"""What each worker takes when 1, 2, 4 and 8 share a volume, beside one process and the model.

Two cores cannot show the wall time of eight workers. So this measures what carries over to more
machines: the memory, the processor time and the traffic of the busiest worker.
"""

import functools
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure
from benchmarks.probe import Measured, measure
from benchmarks.scaling import one_thread
from benchmarks.scans import SIZE, SLICES, write_scan
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.pipeline.forecast import measure_costs
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources
from distrecon.planning.traffic import run_traffic

WORKERS, ITERATIONS, ROUNDS = (1, 2, 4, 8), 4, 2
OPTIONS = {
    "prior": "tv",
    "iterations": ITERATIONS,
    "tolerance": 0,
    "cache": "4GB",
    "checkpoint_every": 0,
}

SCANS: dict[str, Callable[[Path, int], object]] = {
    "IDT": lambda at, shrunk: write_scan(at, 80, SIZE // shrunk, SLICES // shrunk),
    "CT": lambda at, shrunk: distrecon.simulate_ct(
        at, size=512 // shrunk, slices=256 // shrunk, frames=360
    )["scan"],
}
"""For each modality, write(folder, factor) gives a scan with sides that many times shorter."""


def scale(name: str, folder: Path) -> Iterator[Figure]:
    """Yield one modality's figures. A process's idle size is its peak on a scan of no size."""
    full, tiny = (
        distrecon.import_scan(SCANS[name](folder / f"{n}", n), folder / f"{n}.zarr")["path"]
        for n in (1, 16)
    )
    run = functools.partial(measure, output=f"{folder}/v.zarr", overwrite=True, **OPTIONS)
    shards = functools.partial(run, distribute="volume")
    idle_alone, idle = run(tiny), shards(tiny, workers=2)

    # One process is timed before and after the others, because the machine's speed drifts.
    alone, found = [run(full)], {n: shards(full, workers=n) for n in (1, 4, 8)}
    alone.append(run(full))
    pairs = [(run(full, threads=2), shards(full, workers=2)) for _ in range(ROUNDS)]
    found[2] = pairs[0][1]

    memory = alone[0].worker_bytes - idle_alone.worker_bytes
    seconds = statistics.fmean(each.processor_seconds for each in alone)
    yield Figure(f"{name}, one process: memory above its idle size", memory / 1e9, "GB")
    yield Figure("  processor time of an iteration", seconds, "s")
    # Two busy cores slow each other down, as workers on machines of their own would not.
    on_both = statistics.fmean(threads.processor_seconds for threads, _ in pairs)
    yield Figure("    with two threads", on_both, "s")
    yield Figure("  the driver of shards, on a scan of no size", idle.driver_bytes / 1e9, "GB")
    dataset = open_source(full, Notes())
    costs = one_thread()(measure_costs)(dataset, make_plan(dataset, distrecon.Settings(**OPTIONS)))
    for n in WORKERS:
        plan, on_blocks = (planned(full, n, each) for each in ("volume", "blocks"))
        own = found[n].worker_bytes - idle.worker_bytes
        yield Figure(f"{n} workers: memory of the largest, over 1/N", n * own / memory, at_most=1.3)
        yield Figure("  its peak", found[n].worker_bytes / 1e9, "GB")
        yield Figure("    by the model", plan.memory.worker / 1e9, "GB")
        yield Figure("  the driver's peak", found[n].driver_bytes / 1e9, "GB")
        yield Figure("  processor time of the busiest", found[n].processor_seconds, "s")
        yield Figure("    over 1/N", n * found[n].processor_seconds / seconds, at_most=1.35)
        yield Figure("    by the model", sum(costs.iteration(plan)), "s")
        yield Figure("  sent by the busiest in the run", busiest(found[n]) / 1e9, "GB")
        yield Figure("  sent by all", found[n].summary["traffic_bytes"] / 1e9, "GB")
        yield Figure("    by the model", run_traffic(plan, ITERATIONS) / 1e9, "GB")
        yield Figure(
            "    with blocks, by the model", run_traffic(on_blocks, ITERATIONS) / 1e9, "GB"
        )

    yield Figure("A worker's traffic, 8 over 4", busiest(found[8]) / busiest(found[4]), at_most=1)
    if name == "IDT":
        yield Figure("  4 over 2", busiest(found[4]) / busiest(found[2]), at_most=1)
        four, two = (found[n].summary["traffic_bytes"] for n in (4, 2))
        yield Figure("  that of all, 4 over 2", four / two, at_most=1.7)
    speed = statistics.fmean(threads.seconds / workers.seconds for threads, workers in pairs)
    yield Figure("Two one-thread workers over two threads, in speed", speed, "×", at_least=0.9)


def planned(source: str, workers: int, distribute: str) -> Plan:
    """Return the plan for one-thread workers on one machine, with all the memory that they need."""
    settings = distrecon.Settings(distribute=distribute, **OPTIONS)
    resources = ClusterResources(workers, workers, 1, False, 10**12)
    return make_plan(open_source(source, Notes()), settings, resources)


def busiest(run: Measured) -> int:
    """Return the most bytes that any shard has sent."""
    return max(run.summary["shard_traffic_bytes"])


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for name in SCANS:
        with tempfile.TemporaryDirectory() as folder:
            yield from scale(name, Path(folder))
