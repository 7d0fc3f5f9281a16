"""20 learned iterations beside 100 of FISTA, and each solver's time to FISTA's error."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks.harness import Figure, relative_error
from benchmarks.pictures import set12
from benchmarks.sgp_paper.problems import Case, pose
from benchmarks.tracing import trace

REFERENCE = {"solver": "fista", "continuation": True, "iterations": 2000, "tolerance": 0}
SCORED = {
    "FISTA, 100": {"solver": "fista", "iterations": 100},
    "scalar, 20": {"solver": "sgp-learned", "scaling": "scalar", "iterations": 20},
    "diagonal, 20": {"solver": "sgp-learned", "iterations": 20},
}
RACED = {
    "fista": {"solver": "fista"},
    "sgp-learned": {"solver": "sgp-learned"},
    "sgp": {"solver": "sgp"},
    "fista --continuation": {"solver": "fista", "continuation": True},
}
MOST_ITERATIONS = 300
NEAR_DB = 0.1
ROUNDS = 3


def run(case: Case) -> Iterator[Figure]:
    """Yield the figures, as means over the case's pictures."""
    runs = [_measure(case, 255 * set12(number, case.side)) for number in case.pictures]
    best, scores, seconds = (np.mean(each, axis=0) for each in zip(*runs, strict=True))
    yield Figure(f"{case.name}: the optimum's error", best, "dB")
    for name, (error, distance) in zip(SCORED, scores, strict=True):
        yield Figure(f"  {name}: {distance:.1f} dB from the optimum, error", error, "dB")
    gain = scores[0, 0] - scores[-1, 0]
    yield Figure("  diagonal over FISTA", gain, "dB", at_least=case.gain_db, paper=case.paper_db)
    for name, time in zip(RACED, seconds, strict=True):
        yield Figure(f"  time to FISTA's error: {name}", time, "s")
    target = 2 if case.kind == "inpaint" else None
    yield Figure("  sgp-learned is sooner by", seconds[0] / seconds[1], "×", at_least=target)


def _measure(case: Case, picture: np.ndarray) -> tuple[float, list, np.ndarray]:
    call = pose(case, picture)
    optimum = call(**REFERENCE).values
    ends = (call(tolerance=0, **options).values for options in SCORED.values())
    scores = [(_db(x, picture), _db(x, optimum)) for x in ends]
    goal = scores[0][0] + NEAR_DB

    def seconds(options: dict) -> float:
        options = {"goal": goal, "iterations": MOST_ITERATIONS, **options}
        found = trace(call, measure=lambda _, x: _db(x.numpy(), picture), **options)
        return found.seconds[-1] if found.values[-1] <= goal else math.inf

    times = [list(map(seconds, RACED.values())) for _ in range(ROUNDS)]
    return _db(optimum, picture), scores, np.median(times, axis=0)


def _db(x: np.ndarray, reference: np.ndarray) -> float:
    return 20 * math.log10(relative_error(x, reference))
