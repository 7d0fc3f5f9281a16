"""The paper's tomography problem: a picture as one clear slice in focus, at 20 dB input SNR.

The optics are the algae microscope's, with LEDs that fill the pupil. As in the paper, the frames
come from the model that is inverted, which is periodic, and the object is known to be real.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

import distrecon
from benchmarks.pictures import snr_db
from benchmarks.scans import leds, optics
from distrecon.feedback import Notes, silent
from distrecon.io.dataset import Dataset
from distrecon.io.frame_set import FrameRecord
from distrecon.io.scan import Imported, Scan
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.numerics import arrays
from distrecon.operators.protocols import NormalEquations
from distrecon.pipeline.problem import build_problem, open_surveyed
from distrecon.planning.planner import make_plan
from distrecon.solvers.blocks import BlockFunction, Blocks, Mean
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Solver, State

CONTRAST = 0.01  # delta_n of white
INPUT_SNR_DB = 20
GAMMA = 5.0  # times the data's curvature
PIXEL_UM = 0.625  # just short of aliasing


@dataclass(frozen=True)
class Simulated(Scan):
    """A `Scan` of a picture."""

    picture: np.ndarray
    frames: int

    @property
    def geometry(self) -> IdtGeometry:
        """The optics and the LEDs."""
        keys = {**optics(slices=1), "pixel_um": PIXEL_UM}
        return IdtGeometry(**keys, illumination_na=leds(self.frames, keys["objective_na"]).tolist())

    @property
    def shape(self) -> tuple[int, int, int]:
        """(frame, row, column)."""
        return self.frames, *self.picture.shape

    def preprocess(self, write: Callable[[int, np.ndarray], None], _: object) -> Imported:
        """Write the noisy frames."""
        model = BornModel(self.geometry, tuple(slice(0, n) for n in self.picture.shape), True)
        volume = torch.zeros(model.volume_shape)
        volume[0, 0] = CONTRAST * torch.from_numpy(self.picture)
        x, generator = model.basis.analyse(volume), torch.Generator().manual_seed(0)

        def clean(frame: int) -> torch.Tensor:
            return model.operator([frame], arrays.CPU).forward(x)[0]

        power = np.mean([clean(frame).square().mean() for frame in range(self.frames)])
        noise = float(np.sqrt(power)) * 10 ** (-INPUT_SNR_DB / 20)
        for frame in range(self.frames):
            write(
                frame,
                (clean(frame) + noise * torch.randn(self.shape[1:], generator=generator)).numpy(),
            )
        facts = {"left_out": None, "background": 1, "noise": noise, "bad_pixels": 0}
        return Imported(
            self.geometry, [FrameRecord(name=str(n), **facts) for n in range(self.frames)]
        )


def simulate(picture: np.ndarray, frames: int, location: Path) -> Dataset:
    """Write a dataset."""
    return Simulated(picture, frames).imported(str(location), "a picture", Notes(), silent)


@dataclass(frozen=True)
class Point:
    """Where a run had come to."""

    iteration: int
    seconds: float
    """With the plan and the pass that measures the scales, but without the scoring."""
    snr_db: float
    problem: Problem
    solver: Solver[Any]
    state: State


def trace(
    dataset: Dataset, picture: np.ndarray, relative_gamma: float = GAMMA, **options: object
) -> Iterator[Point]:
    """Yield every iterate. `relative_gamma` is γ times the data's curvature."""
    started = time.perf_counter()
    settings = distrecon.Settings(periodic=True, **options)
    plan = make_plan(dataset, settings)
    with open_surveyed(plan, silent) as (engine, found):
        solver, posed = settings.build_solver(), build_problem(engine, plan, found)
        prior = dataclasses.replace(
            posed.prior, denoiser=lambda x, s: _real(engine.denoise(x[:1], s))
        )
        problem = dataclasses.replace(posed, prior=prior)
        if hasattr(solver, "gamma"):
            solver = dataclasses.replace(solver, gamma=relative_gamma / problem.scales.curvature)
        else:
            real = _RealData(engine, posed.closed_forms.normal)
            problem = dataclasses.replace(
                problem, blocks=real, closed_forms=posed.closed_forms._replace(normal=real)
            )
        state = solver.start(problem)
        while state.iteration < plan.iterations:
            state = solver.step(problem, state)
            seconds = time.perf_counter() - started
            snr = snr_db(state.x[0], picture)
            yield Point(state.iteration, seconds, snr, problem, solver, state)
            started = time.perf_counter() - seconds


class _RealData(NamedTuple):
    """The data term of a real object. It allows a gradient solver a step several times as long."""

    blocks: Blocks
    normal: NormalEquations

    def product(self, x: torch.Tensor) -> torch.Tensor:
        return _real(self.normal.product(_real(x)))

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: torch.Tensor) -> Mean:
        volume, results = self.blocks.mean(function, blocks, *map(_real, volumes))
        return Mean(_real(volume), results)


def _real(x: torch.Tensor) -> torch.Tensor:
    return torch.cat([x[:1], torch.zeros_like(x[:1])])
