"""Each solver's time to the optimum, with `--prior wavelet` and the default weight and start."""

import functools
import math
import statistics
import tempfile
from collections.abc import Callable, Iterator

import distrecon
from benchmarks import restoring
from benchmarks.harness import Figure
from benchmarks.pictures import set12
from benchmarks.sgp_paper.races import RACED, ROUNDS
from benchmarks.tracing import trace

RIVALS = {**RACED, **{name: {"solver": name} for name in ("admm", "ipa-vr", "pdhg")}}
GAP = 1e-3
MOST_ITERATIONS = 400


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for name, (restore, spoil, options) in restoring.CASES.items():
        if restore is not distrecon.denoise:
            yield from race(name, functools.partial(restore, spoil(set12(1)), **options))
    with tempfile.TemporaryDirectory() as folder:
        for name, simulated in {
            "beads": distrecon.simulate_idt(f"{folder}/beads", size=64, slices=7),
            "rod": distrecon.simulate_ct(f"{folder}/rod", size=128, slices=4),
        }.items():
            dataset = distrecon.import_scan(simulated["scan"], f"{folder}/{name}.zarr")["path"]
            yield from race(name, functools.partial(distrecon.reconstruct, dataset))


def race(name: str, call: Callable) -> Iterator[Figure]:
    """Yield each time to within GAP of the least objective that any of them finds."""
    call = functools.partial(call, prior="wavelet", iterations=MOST_ITERATIONS)
    ends = [call(tolerance=0, **options).summary["objective"] for options in RIVALS.values()]
    goal = (1 + GAP) * min(ends)
    for (rival, options), end in zip(RIVALS.items(), ends, strict=True):
        times = (trace(call, goal=goal, **options).seconds[-1] for _ in range(ROUNDS))
        time = statistics.median(times) if end <= goal else math.inf
        yield Figure(f"{name}, with defaults: {rival}", time, "s")
