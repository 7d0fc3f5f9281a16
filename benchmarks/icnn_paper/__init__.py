"""The three experiments of "A Primal-Dual Algorithm … with Learned Convex Regularizers"."""

from collections.abc import Iterator

from benchmarks.harness import Figure
from benchmarks.icnn_paper import quality, races
from benchmarks.icnn_paper.problems import EXPERIMENTS
from benchmarks.pictures import absent


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("images-grey"):
        return
    for name, experiment in EXPERIMENTS.items():
        yield from quality.run(name, experiment)
        yield from races.run(name, experiment)
