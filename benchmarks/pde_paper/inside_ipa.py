"""Which method for TV's proximal map gets the default solver to the least objective soonest.

Each takes the place of the product's split Bregman, on simulated beads and on a simulated rod. It
gets its best knob and its best number of iterations a call. The time is that of the
solver's steps, until the objective is within 0.2% of the least that any run finds.
"""

import functools
import itertools
import math
import tempfile
import time
from collections.abc import Iterator
from unittest import mock

import torch

import distrecon
from benchmarks.harness import Figure
from benchmarks.pde_paper.baselines import Dual, FixedWave, PrimalDual
from distrecon.priors.variational.energies import TotalVariation
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.ipa_vr import VarianceReducedIpa

KNOBS = {TotalVariation: (0,), Dual: (0,), PrimalDual: (0.1, 0.3, 1), FixedWave: (0.01, 0.1)}
INNER = (4, 8)
OUTER = 80
GOAL = 2e-3


def run() -> Iterator[Figure]:
    """Yield the figures."""
    simulations = {
        "beads": functools.partial(distrecon.simulate_idt, size=64, slices=11, frames=24),
        "rod": functools.partial(distrecon.simulate_ct, size=128, slices=16, frames=48),
    }
    for name, simulate in simulations.items():
        with tempfile.TemporaryDirectory() as folder:
            data = distrecon.import_scan(simulate(f"{folder}/scan")["scan"], f"{folder}/d")["path"]
            traces = {
                (kind, knob, inner): _trace(data, kind, knob, inner)
                for kind, knobs in KNOBS.items()
                for knob, inner in itertools.product(
                    knobs, INNER[: 1 if kind is TotalVariation else 2]
                )
            }
        yield from _figures(name, traces)


def _figures(name: str, traces: dict) -> Iterator[Figure]:
    goal = (1 + GOAL) * min(min(values) for values, *_ in traces.values())
    # The rest of a step is the same for all, so it is timed over all runs.
    rest = min(step - prox for _, step, prox in traces.values())
    for kind in KNOBS:
        results = []
        for (own, _, inner), (values, _, prox) in traces.items():
            count = next((k + 1 for k, value in enumerate(values) if value < goal), math.inf)
            results += [(count * (rest + prox), count, inner)] * (own is kind)
        seconds, count, inner = min(results)
        yield Figure(f"Inside IPA, {name}, {kind.__name__}: {count} calls of {inner}", seconds, "s")


def _trace(data: str, kind: type, knob: float, inner: int) -> tuple[list[float], float, float]:
    """Return the objective after each step, and the least seconds of a step and of its map."""
    methods, values, steps, maps, step = [], [], [], [], VarianceReducedIpa.step

    own = TotalVariation._prox

    def rival(prior, x, weight, state):
        channels = x.numpy()
        if not methods:
            methods.extend(kind(each, weight, prior.differences(x), knob) for each in channels)
        pairs = zip(methods, channels, strict=True)
        return torch.stack([torch.from_numpy(method(each, inner)) for method, each in pairs])

    def prox(*arguments):
        started = time.perf_counter()
        result = (own if kind is TotalVariation else rival)(*arguments)
        maps.append(time.perf_counter() - started)
        return result

    def watched(solver, problem, state):
        started = time.perf_counter()
        state = step(solver, problem, state)
        steps.append(time.perf_counter() - started)
        fit = measure_fit(problem.blocks, problem.all_blocks, state.x)
        values.append(fit.value + problem.penalty(state.x))
        return state

    with (
        mock.patch.object(TotalVariation, "_prox", prox),
        mock.patch.object(VarianceReducedIpa, "step", watched),
    ):
        distrecon.reconstruct(data, iterations=OUTER, tolerance=0)
    return values, min(steps), min(maps)
