"""The experiments of Benyamin et al., "Accelerated Variational PDEs", and the stencils' speed."""

from collections.abc import Iterator

from benchmarks.harness import Figure
from benchmarks.pde_paper import experiments, inside_ipa, speed, tv_race
from benchmarks.pictures import absent


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if not absent("images-grey"):
        yield from experiments.run()
        yield from tv_race.run()
    yield from speed.run()
    yield from inside_ipa.run()
