"""Every prior and every solver with its defaults, on the algae yardstick and on simulated beads.

Held-out frames cannot judge what no frame measures, so the beads' true error stands beside them.
"""

import itertools
import tempfile
from collections.abc import Iterator

import distrecon
from benchmarks.harness import Figure, relative_error
from benchmarks.pictures import DATA, absent
from distrecon.priors import PRIORS
from distrecon.solvers import SOLVERS
from tests.measured import YARDSTICK

# BM3D takes minutes for each iteration of the yardstick.
LIMITS = {"bm3d": {"iterations": 1, "warm_start": True}}
CONVERGED = (
    {"solver": "admm", "iterations": 600},
    {"solver": "fista", "iterations": 1500},
    {"solver": "ipa-vr", "iterations": 900, "block_size": 4, "minibatch": 4},
)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("idt-algae"):
        return
    with tempfile.TemporaryDirectory() as folder:
        simulated = distrecon.simulate_idt(f"{folder}/beads", size=96, slices=11)
        truth = distrecon.read_volume(simulated["truth"]).values
        beads = distrecon.import_scan(simulated["scan"], f"{folder}/beads.zarr")["path"]
        algae = distrecon.import_scan(DATA / "idt-algae", f"{folder}/algae.zarr")["path"]

        volumes = [distrecon.reconstruct(beads, tolerance=0, **o).volume.values for o in CONVERGED]
        spread = max(itertools.starmap(relative_error, itertools.combinations(volumes, 2)))
        yield Figure("With TV, admm, fista and ipa-vr differ by", 100 * spread, "%", at_most=2)

        choices = [{"prior": name, **LIMITS.get(name, {})} for name in PRIORS]
        choices += [{"solver": name} for name in SOLVERS if name != distrecon.Settings().solver]
        for options in (*choices, {"loss": "l1"}):
            run = distrecon.reconstruct(algae, **YARDSTICK, **options, calibrate="none").summary
            name = " ".join(f"--{key} {value}" for key, value in options.items())
            yield Figure(f"{name}: held-out variance explained", run["holdout_explained"])
            yield Figure(f"  time for {run['iterations']} iterations", run["seconds"], "s")
            volume = distrecon.reconstruct(beads, **options).volume.values
            yield Figure("  relative error on the beads", relative_error(volume, truth))
