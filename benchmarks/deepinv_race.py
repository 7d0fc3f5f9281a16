"""Time to the same SNR beside deepinv's best PnP solver, at 1024² × 600 frames with `cnn`.

The problem is that of the IPA paper's Table 1, and the goal is 0.1 dB below where our ADMM ends.
Our times include reading the frames from disk and measuring their scale. deepinv's start with the
frames and the transfer functions in memory.
"""

import collections
import contextlib
import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

import distrecon
from benchmarks.harness import Figure
from benchmarks.ipa_paper.many_frames import PRIOR, SOLVERS
from benchmarks.ipa_paper.tomography import CONTRAST, simulate, trace
from benchmarks.pictures import absent, mosaic
from distrecon.feedback import silent
from distrecon.io.dataset import Dataset
from distrecon.numerics import arrays
from distrecon.pipeline.problem import build_problem, open_surveyed
from distrecon.planning.planner import make_plan

ROOT = Path(__file__).parents[1]
PEER = Path(os.environ.get("DEEPINV_PYTHON", ROOT / ".venv-deepinv" / "bin" / "python"))
FRAMES = 600
SHORT_DB = 0.1
# Like deepinv, we get the best of several settings: γ times the curvature, and relative strength.
TRIALS = {"admm": ((20, 1), (50, 0.5), (100, 0.25)), "ipa-vr": ((5, 1),)}


def prepare(picture: np.ndarray, folder: Path) -> tuple[Dataset, float]:
    """Simulate, and store the problem for the peer. Returns the dataset and the goal.

    The peer's units make white 1 and the curvature 1, because its solvers have absolute thresholds.
    """
    dataset = simulate(picture, FRAMES, folder / "frames.zarr")
    (last,) = collections.deque(trace(dataset, picture, **PRIOR, **SOLVERS["admm"]), maxlen=1)
    plan = make_plan(dataset, distrecon.Settings(periodic=True, **PRIOR))
    with open_surveyed(plan, silent) as (engine, found):
        problem = build_problem(engine, plan, found)
    model, gain = plan.model, problem.scales.curvature**0.5
    impulse = torch.zeros(model.volume_shape)
    impulse[0, 0, 0, 0] = 1 / gain
    x = model.basis.analyse(impulse)
    responses = (model.operator([i], arrays.CPU).forward(x)[0] for i in range(FRAMES))
    np.save(folder / "transfer", np.stack([torch.fft.rfft2(each) for each in responses]))
    np.save(
        folder / "frames",
        dataset.frames.read(range(FRAMES), plan.region.window) / (gain * CONTRAST),
    )
    np.save(folder / "picture", picture)
    facts = {
        "goal_db": last.snr_db - SHORT_DB,
        "weight": problem.weight / (gain * CONTRAST) ** 2,
        "least_sigma": problem.prior.least_sigma / CONTRAST,
    }
    (folder / "facts.json").write_text(json.dumps(facts))
    return dataset, facts["goal_db"]


def seconds_to(
    goal: float, dataset: Dataset, picture: np.ndarray, solver: str, trial: tuple[float, float]
) -> float:
    """Return how long one of our solvers takes to reach the goal, or infinity."""
    gamma, strength = trial
    options = {**PRIOR, **SOLVERS[solver], "strength": strength * PRIOR["strength"]}
    with contextlib.closing(trace(dataset, picture, gamma, **options)) as points:
        return next((point.seconds for point in points if point.snr_db >= goal), np.inf)


def has_peer() -> bool:
    """Return whether deepinv's environment exists, and say so if it does not."""
    if not PEER.exists():
        print("  Skipped: deepinv needs an environment of its own. Run `make .venv-deepinv`.")
    return PEER.exists()


def run() -> Iterator[Figure]:
    """Yield the figures."""
    if not has_peer() or absent("images-grey"):
        return
    picture, ours = mosaic(), {}
    with tempfile.TemporaryDirectory() as folder:
        dataset, goal = prepare(picture, Path(folder))
        yield Figure("The goal", goal, "dB")
        for solver, trials in TRIALS.items():
            ours[solver] = min(seconds_to(goal, dataset, picture, solver, t) for t in trials)
            yield Figure(f"distrecon, {solver}", ours[solver], "s")
        line = [PEER, "-m", "benchmarks.deepinv_peer", folder]
        peer = json.loads(subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    for key, operator, target in (
        ("plain", "a plain operator", 5),
        ("closed", "our closed form", None),
    ):
        settings = ", ".join(f"{name} {value}" for name, value in peer[key]["trial"].items())
        print(f"  deepinv {peer['version']} is best with {settings}: {peer[key]['passes']} passes")
        yield Figure(f"deepinv, given {operator}", peer[key]["seconds"], "s")
        speed = peer[key]["seconds"] / min(ours.values())
        yield Figure("  our best is sooner by", speed, "×", at_least=target)
