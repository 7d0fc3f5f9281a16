"""Which method gives TV's proximal map soonest inside IPA.

The volumes that `ipa-vr` hands its denoiser on simulated beads are replayed to each method, which
goes on from call to call. The figure is the mean distance from the exact map, as a share of what
that map changes. Each method gets its best knob, and at least the time of the product's own.
"""

import math
import tempfile
import time
from collections.abc import Callable, Iterator
from unittest import mock

import numpy as np

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.pde_paper.baselines import Dual, FixedWave, PrimalDual, SplitBregman
from distrecon.priors.variational.energies import TotalVariation

KNOBS = {
    Dual: (0,),
    PrimalDual: (0.03, 0.1, 0.3, 1, 3),
    SplitBregman: (0.3, 1, 3, 10),
    FixedWave: (0.003, 0.01, 0.03, 0.1, 0.3),
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    volumes, weight, nabla = _calls()
    exact = [PrimalDual(v, weight, nabla, 1.0, gain=0.4)(v, 600) for v in volumes]

    def replay(make: Callable[[], Dual], iterations: int) -> tuple[float, float]:
        method, errors, seconds = make(), [], []
        for volume, goal in zip(volumes, exact, strict=True):
            started = time.perf_counter()
            x = method(volume, iterations)
            seconds.append(time.perf_counter() - started)
            errors.append(relative_error(x - volume, goal - volume))
        return float(np.mean(errors)), float(np.median(seconds))

    usual, budget = TotalVariation().iterations, 0.0
    for kind, knobs in KNOBS.items():
        makers = [lambda k=k, kind=kind: kind(volumes[0], weight, nabla, k) for k in knobs]
        seconds = replay(makers[0], usual)[1]
        budget = budget or seconds
        count = math.ceil(usual * budget / seconds)
        error, seconds = min(replay(make, count) for make in makers)
        name = f"Inside IPA, {kind.__name__}, {count} iterations in {1e3 * seconds:.1f} ms: error"
        yield Figure(name, 100 * error, "%")


def _calls() -> tuple[list[np.ndarray], float, tuple]:
    """Return the first channel of each volume, the map's weight, and the differences."""
    calls, prox = [], TotalVariation._prox

    def watched(prior, x, weight, state):
        calls.append((x[0].numpy().copy(), weight, prior.differences(x)))
        return prox(prior, x, weight, state)

    with tempfile.TemporaryDirectory() as folder:
        scan = distrecon.simulate_idt(f"{folder}/beads", size=64, slices=11)["scan"]
        with mock.patch.object(TotalVariation, "_prox", watched):
            distrecon.reconstruct(scan)
    return [volume for volume, *_ in calls], *calls[0][1:]
