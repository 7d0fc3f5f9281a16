"""The default beside svmbir at its best, on real volumes from 32 views with 10,000 photons.

Both weight by the counts. svmbir allows no negative value, and is tuned on each scan's own truth.
"""

import math
import statistics
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks import rod
from benchmarks.harness import Figure, best_on_grid
from benchmarks.pictures import absent
from benchmarks.real_volumes import FILES, SCANS, real_volume, simulated
from benchmarks.svmbir_race import ours, with_svmbir

SHAPES = {"p": 1.2, "T": 1.0}, {"p": 1.0, "T": 0.1}  # its default prior, and nearly TV
ITERATIONS = 100
_PIXEL_MM = 0.01


def best_of_svmbir(scan: rod.CtScan, cache: str, shape: dict[str, float]) -> float:
    """Return svmbir's PSNR at its best sharpness, on a grid with steps of a half."""

    def cost(scale: float) -> float:
        return -next(with_svmbir(scan, cache, [ITERATIONS], sharpness=math.log2(scale), **shape))[0]

    return -best_on_grid(cost, 2.0, math.sqrt(2))[1]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if absent("volumes"):
        return
    (modality, options), leads = SCANS["CT, few views"], []
    for name in FILES:
        with tempfile.TemporaryDirectory() as folder:
            truth = simulated(Path(folder, "case"), modality, real_volume(name), **options).truth
            scan = rod.of_volume(_PIXEL_MM * truth, options["frames"])
            best = max(best_of_svmbir(scan, folder, shape) for shape in SHAPES)
        leads.append(ours(scan, nonnegative=True)[0] - best)
        yield Figure(f"{name}: svmbir at its best", best, "dB")
        yield Figure("  our lead with no options", ours(scan)[0] - best, "dB")
        yield Figure("  our lead with --nonnegative", leads[-1], "dB")
    yield Figure(
        "Our lead with --nonnegative, on average", statistics.fmean(leads), "dB", at_least=1
    )
