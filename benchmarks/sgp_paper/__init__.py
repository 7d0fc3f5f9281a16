"""The problems of Lee and Chun, "Accelerating Optimization Algorithms With Dynamic …"."""

from collections.abc import Iterator

from benchmarks.harness import Figure
from benchmarks.pictures import absent
from benchmarks.sgp_paper import defaults, races
from benchmarks.sgp_paper.problems import CASES


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("images-grey"):
        return
    for case in CASES:
        yield from races.run(case)
    yield from defaults.run()
