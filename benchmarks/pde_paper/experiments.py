"""Tables 1 and 2, deblurring and inpainting, all with Beltrami's energy."""

import functools
import math
from collections.abc import Iterator
from unittest import mock

import numpy as np
import scipy.ndimage
import tifffile

import distrecon
from benchmarks.harness import Figure
from benchmarks.pictures import DATA, psnr_db, set12, with_noise
from distrecon.solvers.pde import Pde
from tests.pictures import scratches

TABLE_1 = {0.2: (124, 60, 50), 1: (183, 85, 71), 5: (273, 122, 101)}
TABLE_2 = {None: 100, "nesterov": 250, 636: 400, 6.36: 1000, 1446: 1000}
SETTLED = 1e-3  # of the least energy


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for experiment in (iteration_counts, dampings, deblurring, inpainting):
        yield from experiment()


def iteration_counts() -> Iterator[Figure]:
    """Run Table 1."""
    noisy = with_noise(tifffile.imread(DATA / "images-grey/baboon.tif") / np.float32(255), 0.1)
    denoise = functools.partial(distrecon.denoise, noisy, scheme="first-order", tolerance=1e-4)
    gaps = []
    for square, counts in TABLE_1.items():
        for fidelity, count in zip((1000, 5000, 7000), counts, strict=True):
            found = denoise(fidelity=fidelity, beta=math.sqrt(square)).summary["iterations"]
            gaps.append(abs(found / count - 1))
            yield Figure(f"Table 1, β² = {square}, λ = {fidelity}: iterations", found, paper=count)
    yield Figure("Table 1: the largest gap", 100 * max(gaps), "%", at_most=10)


def dampings() -> Iterator[Figure]:
    """Run Table 2. Like its figure, this goes by the energy, which must stay near the least."""
    noisy = with_noise(set12(8), 0.1)
    traces = {damping: _energies(noisy, damping) for damping in TABLE_2}
    goal = (1 + SETTLED) * min(map(min, traces.values()))
    for damping, count in TABLE_2.items():
        found = 2 + np.flatnonzero(np.greater(traces[damping], goal))[-1]
        yield Figure(f"Table 2, damping {damping or 'optimal'}: iterations", found, paper=count)


def _energies(noisy: np.ndarray, damping: float | str | None) -> list[float]:
    """Return the energy after each iteration, over λ and without its constant."""
    energies, step = [], Pde.step

    def watched(solver, problem, state):
        state = step(solver, problem, state)
        prior = problem.penalty(state.x)
        energies.append(prior + float((state.x - problem.target).square().sum()) / 2)
        return state

    with mock.patch.object(Pde, "step", watched):
        distrecon.denoise(noisy, fidelity=1000, damping=damping, iterations=2500, tolerance=0)
    return energies


def deblurring() -> Iterator[Figure]:
    """Run section 5.3 on two pictures, for the paper does not name its own."""
    papers = {"damping": 4, "iterations": 2038, "tolerance": 0}
    for number in (1, 8):
        sharp = set12(number, 512)
        blurred = scipy.ndimage.gaussian_filter(sharp, 3)
        before = psnr_db(blurred, sharp)
        yield Figure(f"Deblurring picture {number}: PSNR of the input", before, "dB", paper=25.6)
        for name, options in (("the paper's settings", papers), ("default damping and stop", {})):
            found = distrecon.deblur(blurred, blur_sigma=3, fidelity=1e7, **options)
            gain = psnr_db(found.values, sharp) - before
            yield Figure(f"  gain with {name}", gain, "dB", paper=6.7)
            yield Figure(f"  time for {found.summary['iterations']}", found.summary["seconds"], "s")


def inpainting() -> Iterator[Figure]:
    """Run section 5.2 with a mask of our own, and the same with the default damping."""
    whole = set12(1, 512)
    known = scratches(whole.shape)
    inpaint = functools.partial(distrecon.inpaint, whole * known, mask=known, tolerance=1e-4)
    start = inpaint(prior="none", sigma=0).values
    yield Figure("Inpainting: PSNR of the nearest neighbours", psnr_db(start, whole), "dB")
    for name, damping in (("damping 5π", 5 * math.pi), ("default damping", None)):
        found = inpaint(fidelity=1e6, damping=damping)
        yield Figure(f"  {name}: PSNR", psnr_db(found.values, whole), "dB")
        yield Figure("  iterations", found.summary["iterations"], paper=687)
        yield Figure("  time", found.summary["seconds"], "s")
