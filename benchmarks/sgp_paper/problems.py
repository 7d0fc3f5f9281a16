"""The paper's problems as calls of `distrecon.solve`, with its λ and its start."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

import distrecon
from benchmarks.tracing import posed_with
from distrecon.solvers.problem import Problem
from distrecon.training.forward_models import FORWARD_MODELS


class Case(NamedTuple):
    """One row of the table."""

    name: str
    kind: str
    settings: tuple[float, ...] = ()
    """The share of the samples, or the number of views."""
    factor: float = 1.0
    """On λ."""
    noise: float = 0.0
    gain_db: float | None = None
    """The target for 20 learned iterations over 100 of FISTA."""
    paper_db: float | None = None
    side: int = 256
    pictures: tuple[int, ...] = (1, 2, 3)


CASES = (
    Case("Inpainting from 30%", "inpaint", (0.3,), gain_db=3, paper_db=8.6),
    Case("Inpainting from 50%", "inpaint", (0.5,), gain_db=3, paper_db=7.0),
    Case("Inpainting from 70%", "inpaint", (0.7,), gain_db=3, paper_db=4.0),
    Case("Inpainting, λ/2", "inpaint", factor=0.5, gain_db=3),
    Case("Inpainting, 2λ", "inpaint", factor=2, gain_db=3),
    Case("Inpainting, noise 5", "inpaint", noise=5, gain_db=3),
    Case("Fourier from 30%", "fourier", (0.3,), gain_db=0, paper_db=0.3),
    Case("Fourier from 50%", "fourier", (0.5,), gain_db=0, paper_db=0.7),
    Case("Fourier from 70%", "fourier", (0.7,), gain_db=0, paper_db=0.8),
    Case("Fourier, λ/2", "fourier", factor=0.5, gain_db=0),
    Case("Fourier, 2λ", "fourier", factor=2, gain_db=0),
    Case("Fourier, noise 5", "fourier", noise=5, gain_db=0, paper_db=0.4),
    Case("Deblurring", "deblur", pictures=(1,)),
    Case("CT from 144 views", "ct", (144,), side=512, pictures=(9,)),
)


def pose(case: Case, picture: np.ndarray) -> Callable[..., distrecon.Estimate]:
    """Return a call that takes a solver's options, for a picture in 0..255."""
    clean, generator = torch.from_numpy(picture)[None, None], np.random.default_rng(0)
    operator, weight, start_of, gain = FORWARD_MODELS[case.kind](
        clean.shape, generator, *case.settings
    )
    measured = operator.forward(clean)
    measured += case.noise * torch.from_numpy(generator.standard_normal(measured.shape, np.float32))

    def as_in_the_paper(problem: Problem) -> Problem:
        return replace(
            problem,
            initial=start_of(measured).contiguous(),
            weight=case.factor * weight * gain,
            scales=problem.scales._replace(contrast=255.0),
            closed_forms=problem.closed_forms._replace(lipschitz=gain),
        )

    call = functools.partial(distrecon.solve, [operator], [measured], clean.shape, prior="wavelet")
    return posed_with(call, as_in_the_paper)
