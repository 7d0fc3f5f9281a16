"""Iterations and seconds to a relative objective error of 1e-3.

pdhg has its automatic steps. Each subgradient method gets, for each picture, the best step on a
grid with the ratio √2, which grows until the best lies inside it.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Figure, best_on_grid
from benchmarks.icnn_paper.problems import Call, Experiment
from benchmarks.pictures import set12
from benchmarks.tracing import trace

GOAL = 1e-3
MOST_ITERATIONS = 200
REFERENCE_ITERATIONS = 400


class Finish(NamedTuple):
    """Where a run ended. The least is the best."""

    error: float
    iterations: int
    seconds: float


def run(name: str, experiment: Experiment) -> Iterator[Figure]:
    """Yield the figures."""
    results = [_race(experiment.pose(set12(number)), experiment) for number in experiment.raced]
    ours, *others = (Finish(*row) for row in np.mean(results, axis=0))
    yield Figure(f"{name}: pdhg, in {ours.seconds:.2f} s", ours.iterations, "its")
    for kind, other, target in zip(
        ("constant", "diminishing"), others, experiment.targets, strict=True
    ):
        short = f", and stops at {other.error:.1e}" if other.error > 1.001 * GOAL else ""
        yield Figure(f"  {kind} steps, in {other.seconds:.2f} s{short}", other.iterations, "its")
        yield Figure("    over pdhg's", other.iterations / ours.iterations, "×", at_least=target)


def _race(call: Call, experiment: Experiment) -> list[Finish]:
    call = functools.partial(call, prior="icnn", strength=experiment.strength)
    last = call(solver="pdhg", iterations=REFERENCE_ITERATIONS, tolerance=0)
    least = last.summary["objective"]

    def finish(solver: str, step: float | None = None, **options: bool) -> Finish:
        goal = (1 + GOAL) * least
        run = trace(call, solver, goal=goal, iterations=MOST_ITERATIONS, step=step, **options)
        return Finish(max(min(run.values) / least - 1, GOAL), len(run.values), run.seconds[-1])

    tuned = (
        best_on_grid(
            functools.partial(finish, "subgradient", diminishing=diminishing), first, 2**0.5
        )
        for diminishing, first in zip((False, True), experiment.steps, strict=True)
    )
    return [finish("pdhg"), *(result for _, result in tuned)]
