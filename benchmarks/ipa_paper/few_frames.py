"""Figure 4 and Table 4: 60 frames of 256², of which IPA takes 5 in an iteration.

Each figure is the mean over Cameraman, House and Parrot, and so is the paper's beside it.
"""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.harness import Figure, best_on_grid
from benchmarks.ipa_paper.tomography import Point, simulate, trace
from benchmarks.pictures import set12
from distrecon.solvers.residual import fixed_point_residual

PICTURES = (1, 2, 7)
FIVE = {"block_size": 5, "minibatch": 1}
STRENGTH = 0.02  # one for all priors; the defaults allow for errors in the model
ITERATIONS_BY_GAMMA = {200: 48, 10: 48, 0.5: 420}  # a range of 400, as in the paper


class Column(NamedTuple):
    """Of Table 4."""

    solver: str
    prior: str
    frames: int
    paper_db: float | None


COLUMNS = (
    Column("admm", "dncnn", 5, 17.43),
    Column("ipa", "tv", 60, 19.28),
    Column("ipa", "bm3d", 60, 19.21),
    Column("ipa", "dncnn", 60, 19.78),
    Column("admm", "dncnn", 60, 20.15),
    Column("ipa-vr", "dncnn", 60, None),
    Column("ipa-vr", "cnn", 60, None),
)


def ends(frames: int, solver: str, prior: str, **options: float) -> Iterator[Point]:
    """Yield the last iterate for each picture, while its engine is still open."""
    options = {"strength": STRENGTH, **({} if solver == "admm" else FIVE), **options}
    for picture in map(set12, PICTURES):
        with tempfile.TemporaryDirectory() as folder:
            dataset = simulate(picture, frames, Path(folder, "frames.zarr"))
            points = trace(dataset, picture, solver=solver, prior=prior, **options)
            yield from (point for point in points if point.iteration == options["iterations"])


def residual(point: Point) -> float:
    """Return ‖S(v)‖²/‖v‖² there."""
    split = point.solver.split(point.problem, point.state)
    return fixed_point_residual(point.problem, point.state.x, split)


def best_snr_db(solver: str, prior: str) -> float:
    """Return the mean SNR at the strength that is best for these very pictures."""

    def cost(strength: float) -> float:
        points = ends(60, solver, prior, iterations=48, strength=strength)
        return -float(np.mean([point.snr_db for point in points]))

    return -best_on_grid(cost, STRENGTH, 2**0.5)[1]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for gamma, iterations in ITERATIONS_BY_GAMMA.items():
        points = ends(60, "ipa", "dncnn", relative_gamma=gamma, iterations=iterations)
        snr, distance = np.mean([(point.snr_db, residual(point)) for point in points], axis=0)
        yield Figure(f"Figure 4, γ·c = {gamma}, {iterations} iterations: SNR", snr, "dB")
        yield Figure("  residual", distance)
    for solver, prior, frames, paper in COLUMNS:
        snr = np.mean([point.snr_db for point in ends(frames, solver, prior, iterations=48)])
        yield Figure(f"Table 4, {solver} with {prior} on {frames} frames", snr, "dB", paper=paper)
    for solver in ("ipa", "admm"):
        by_tv = best_snr_db(solver, "tv")
        yield Figure(f"Table 4, {solver} with tv at its best strength", by_tv, "dB")
        yield Figure("  foe at its best", best_snr_db(solver, "foe"), "dB", at_least=by_tv + 0.5)
