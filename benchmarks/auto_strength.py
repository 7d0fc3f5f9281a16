"""--strength auto beside the best strength that the truth finds, and on the algae yardstick."""

import math
import tempfile
from collections.abc import Iterator

import distrecon
from benchmarks.harness import Figure, best_on_grid, relative_error
from benchmarks.pictures import DATA, absent
from tests.measured import YARDSTICK

SIMULATORS = {
    "IDT": (distrecon.simulate_idt, (200, 3000, 50_000)),
    "CT": (distrecon.simulate_ct, (200, 3000, 50_000)),
    "ODT": (distrecon.simulate_odt, (50, 1000, 20_000)),
}
MAIN_PRIORS = {"IDT": ["tv"], "CT": ["foe", "tv"], "ODT": ["foe"]}
OTHER_PRIORS = "beltrami", "quadratic", "wavelet", "cnn", "icnn"  # at the middle noise level
SEED = 7  # the rule's constants were chosen on other scans


def compare(name: str, scan: str, truth: distrecon.Volume, prior: str) -> Iterator[Figure]:
    """Yield how far auto is from the best, and what it costs."""

    def solve(strength: float | str) -> tuple[float, dict]:
        result = distrecon.reconstruct(scan, prior=prior, strength=strength)
        return 20 * math.log10(relative_error(result.volume.values, truth.values)), result.summary

    best, least = best_on_grid(lambda strength: solve(strength)[0], 1.0, math.sqrt(2))
    (plain_db, plain), (auto_db, auto) = solve(1), solve("auto")
    chosen = f"{name}: {auto['parameters']['strength']:g} against {best:.2g}"
    most_db, most_time = (0.5, 3) if prior in ("foe", "tv") else (None, None)
    yield Figure(chosen, auto_db - least, "dB", at_most=most_db)
    yield Figure("  the default's distance", plain_db - least, "dB")
    yield Figure(
        "  time over one solve's", auto["seconds"] / plain["seconds"], "×", at_most=most_time
    )


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for modality, (simulate, levels) in SIMULATORS.items():
        for photons in levels:
            with tempfile.TemporaryDirectory() as folder:
                made = simulate(f"{folder}/scan", photons=photons, seed=SEED)
                truth = distrecon.read_volume(made["truth"])
                for prior in (
                    *MAIN_PRIORS[modality],
                    *(OTHER_PRIORS if photons == levels[1] else ()),
                ):
                    name = f"{modality}, {photons} photons, {prior}"
                    yield from compare(name, made["scan"], truth, prior)
    if not absent("idt-algae"):
        auto = distrecon.reconstruct(DATA / "idt-algae", strength="auto", **YARDSTICK).summary
        name = f"Algae yardstick, at the strength {auto['parameters']['strength']:g}"
        yield Figure(name, auto["holdout_explained"], at_least=0.875)
