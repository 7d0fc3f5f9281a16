"""IPA and the loop on blocks of dense matrices, where NumPy knows the answer."""

import numpy as np
import pytest
import torch

from distrecon import RunError
from distrecon.solvers.blocks import Mean, Total
from distrecon.solvers.ipa import Ipa
from distrecon.solvers.loop import solve
from distrecon.solvers.minibatches import Schedule
from distrecon.solvers.problem import Problem, Scales
from distrecon.solvers.scaled_prior import ScaledPrior
from tests.scans import relative_error

UNKNOWNS = 6


class DenseTerm:
    def __init__(self, generator):
        self.a, self.y = generator.normal(size=(8, UNKNOWNS)), generator.normal(size=8)

    def prox(self, v, gamma):
        normal = np.eye(UNKNOWNS) + gamma * self.a.T @ self.a
        return np.linalg.solve(normal, v + gamma * self.a.T @ self.y)

    def proximal_map(self, estimate):
        return self

    def add_step(self, v, gamma, total):
        total += torch.from_numpy(self.prox(v.numpy(), gamma)).float() - v


class DenseBlocks:
    def __init__(self, count):
        generator = np.random.default_rng(0)
        self.terms = [DenseTerm(generator) for _ in range(count)]

    def mean(self, function, blocks, *volumes):
        total = Total((UNKNOWNS,), torch.device("cpu"))
        for block in blocks:
            function(self.terms[block], total, *volumes)
        return Mean(total.volume / len(blocks), {})


def ridge(x, sigma):
    return x / (1 + sigma**2)


def problem(schedule, denoise=ridge, curvature=8.0):
    prior, zero = ScaledPrior(denoiser=denoise), torch.zeros(UNKNOWNS)
    return Problem(DenseBlocks(schedule.blocks), schedule, prior, 2.0, Scales(curvature), zero)


def ridge_solution(terms):
    normal = np.mean([t.a.T @ t.a for t in terms], axis=0) + 2.0 * np.eye(UNKNOWNS)
    return np.linalg.solve(normal, np.mean([t.a.T @ t.y for t in terms], axis=0))


@pytest.mark.parametrize("schedule", [Schedule(5, 1, "iid"), Schedule(5, 3), Schedule(5, 5)])
def test_the_iterates_are_those_of_the_papers_algorithm(schedule):
    posed, gamma = problem(schedule), 0.3
    x = s = np.zeros(UNKNOWNS)
    for k in range(12):
        z = np.mean([posed.blocks.terms[i].prox(x + s, gamma) for i in schedule.draw(k)], axis=0)
        x = ridge(z - s, np.sqrt(gamma * 2.0))
        s = s + x - z
    assert relative_error(solve(Ipa(gamma), posed, 12, 0).x, x) < 1e-5


def test_one_block_reaches_the_minimiser_and_stops_by_tolerance():
    posed = problem(Schedule(1, 1))
    solution = solve(Ipa(), posed, 1000, 1e-6)
    assert solution.stop_reason == "tolerance"
    assert solution.history[-1].change < 1e-6 <= solution.history[-2].change
    assert relative_error(solution.x, ridge_solution(posed.blocks.terms)) < 1e-4


def test_the_gap_to_the_minimiser_shrinks_with_gamma():
    posed = problem(Schedule(4, 4))
    best = ridge_solution(posed.blocks.terms)
    coarse, fine = (relative_error(solve(Ipa(g), posed, 1000, 0).x, best) for g in (0.02, 0.002))
    assert fine < coarse / 5


def test_a_tolerance_of_zero_never_stops_even_at_a_fixed_point():
    solution = solve(Ipa(), problem(Schedule(4, 2), lambda x, _: 0 * x), 6, 0)
    assert (solution.iterations, solution.stop_reason) == (6, "iterations")
    assert [epoch.iteration for epoch in solution.history] == [2, 4, 6]


def test_an_exact_solution_in_one_step_stops_cleanly():
    solution = solve(Ipa(), problem(Schedule(1, 1), lambda x, _: torch.ones_like(x)), 50, 0.01)
    assert (solution.iterations, solution.stop_reason) == (2, "tolerance")
    assert solution.history[-1].change == 0


def test_a_volume_that_the_denoiser_keeps_clearing_ends_at_the_limit():
    solution = solve(Ipa(), problem(Schedule(1, 1), lambda x, _: 0 * x), 50, 0.01)
    assert (solution.iterations, solution.stop_reason) == (50, "iterations")
    assert not solution.x.any()


@pytest.mark.parametrize("denoise", [lambda x, _: x * np.nan, lambda x, _: 100 * x])
def test_divergence_is_an_error(denoise):
    with pytest.raises(RunError, match="diverged"):
        solve(Ipa(), problem(Schedule(2, 1), denoise), 1000, 0)
