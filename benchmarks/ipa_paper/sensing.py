"""Figure 1: compressive sensing with the l1 loss and DnCNN, as γ falls.

Pictures of 64² are measured by a Gaussian matrix with 0.7 rows a pixel. A tenth of the measurements
carry noise of 5/255. An iteration draws one of two halves of them.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

import distrecon
from benchmarks.harness import Figure
from benchmarks.pictures import set12, snr_db
from distrecon.feedback import silent
from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.pipeline.problem import build_problem, open_surveyed
from distrecon.planning.resources import ClusterResources
from distrecon.planning.user_operators import plan_custom
from distrecon.settings import CustomSettings
from distrecon.solvers.ipa import Ipa
from distrecon.solvers.loop import solve
from distrecon.solvers.residual import fixed_point_residual
from distrecon.solvers.scaled_prior import ScaledPrior

SIDE, ROWS = 64, 2868
PICTURES = (1, 2, 7)
# Below some γ the denoiser overrules good measurements. Ours does so within the paper's range.
PAPER_RESIDUALS = {0.08: None, 0.04: None, 0.02: 1.07e-5, 0.01: None, 0.005: 3.59e-6}
SIGMA = 3 / 255
ITERATIONS = 500


def recover(
    halves: Sequence[distrecon.MatrixOperator], picture: np.ndarray, gamma: float
) -> tuple[float, float]:
    """Return the fixed-point residual and the SNR, for the paper's γ."""
    generator = np.random.default_rng(0)
    noise = 5 / 255 * generator.standard_normal(ROWS) * (generator.random(ROWS) < 0.1)
    measured = [
        (half.matrix.numpy() @ picture.ravel() + errors).astype(np.float32)
        for half, errors in zip(halves, np.split(noise, 2), strict=True)
    ]
    options = {"solver": "ipa", "loss": "l1", "prior": "dncnn", "minibatch": 1, "selection": "iid"}
    plan = plan_custom(
        halves,
        measured,
        CustomSettings(shape=picture.shape, **options),
        ClusterResources.in_process(),
    )
    # Our loss is δ·‖y − A·x‖₁. So with our γ at 1, δ plays the part of the paper's γ.
    region = plan.region._replace(build_term=functools.partial(AbsoluteDeviations, delta=gamma))
    plan, solver = replace(plan, regions=(region,)), Ipa(gamma=1.0)
    with open_surveyed(plan, silent) as (engine, seen):
        prior = ScaledPrior(denoiser=engine.denoise)
        problem = replace(build_problem(engine, plan, seen), prior=prior, weight=SIGMA**2)
        found = solve(solver, problem, ITERATIONS, tolerance=0)
        return fixed_point_residual(problem, found.x, solver.split(problem, found.state)), snr_db(
            found.x, picture
        )


def gaussian_halves() -> list[distrecon.MatrixOperator]:
    """Return the matrix as two blocks."""
    matrix = np.random.default_rng(1).standard_normal((ROWS, SIDE**2)) / np.sqrt(ROWS)
    return [distrecon.MatrixOperator(half) for half in np.split(matrix, 2)]


def run() -> Iterator[Figure]:
    """Yield the figures."""
    halves, residuals = gaussian_halves(), {}
    for gamma, paper in PAPER_RESIDUALS.items():
        residual, snr = np.mean([recover(halves, set12(n, SIDE), gamma) for n in PICTURES], axis=0)
        residuals[gamma] = residual
        yield Figure(f"Figure 1, γ = {gamma}: residual", residual, paper=paper)
        yield Figure("  SNR", snr, "dB")
    for gamma in (0.08, 0.02):
        fall = residuals[gamma] / residuals[gamma / 4]
        yield Figure(f"Figure 1: a quarter of γ = {gamma} lowers the residual", fall, "×", paper=3)
