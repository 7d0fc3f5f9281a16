"""The multi-slice model beside Born's in IDT, on dense beads."""

import tempfile
from collections.abc import Iterator

import distrecon
from benchmarks.harness import Figure, relative_error

DENSE = {"diameter_um": 5, "contrast": 0.04}
MODELS = ("born", "multislice")


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan = distrecon.simulate_idt(f"{folder}/beads", size=128, beads=4, **DENSE)
        truth, errors = distrecon.read_volume(scan["truth"])["delta_n"], []
        for model in MODELS:
            result = distrecon.reconstruct(scan["scan"], model=model)
            errors.append(relative_error(result.volume["delta_n"], truth))
            yield Figure(f"Beads, {model}: relative error of delta_n", errors[-1])
            yield _time_of(result)
        yield Figure("Multi-slice's error over Born's", errors[1] / errors[0], at_most=0.7)


def _time_of(result: distrecon.Reconstruction) -> Figure:
    return Figure(f"  {result.summary['iterations']} iterations", result.summary["seconds"], "s")
