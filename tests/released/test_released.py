"""A program that was written against commit 2209ad6 keeps working. More names may be added."""

import json
import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
from torch import Tensor

import distrecon
from distrecon.priors import PRIORS
from distrecon.priors.gaussian import GaussianDenoiser
from distrecon.priors.protocols import Tiling
from distrecon.solvers import SOLVERS
from distrecon.solvers.passes import gradient, lipschitz
from distrecon.solvers.protocols import Traits
from tests.released import record
from tests.scans import relative_error

RELEASED = json.loads(record.INTERFACE.read_text())


@pytest.mark.parametrize(("name", "then"), RELEASED["signatures"].items())
def test_a_function_takes_its_released_arguments_and_needs_no_others(name, then):
    now = record.parameters(getattr(distrecon, name))
    positional = [key for key, (kind, _) in then.items() if kind.startswith("POSITIONAL")]
    assert list(now)[: len(positional)] == positional
    assert {key: now[key][0] for key in then} == {key: kind for key, (kind, _) in then.items()}
    required = {key for key, (kind, needed) in now.items() if needed and "VAR_" not in kind}
    assert required <= {key for key, (_, needed) in then.items() if needed}


@pytest.mark.parametrize(("name", "then"), RELEASED["classes"].items())
def test_a_class_keeps_its_released_fields_methods_and_bases(name, then):
    assert set(then) <= set(record.members(getattr(distrecon, name)))


@pytest.mark.parametrize(("name", "then"), RELEASED["commands"].items())
def test_a_command_takes_its_released_options_and_needs_no_others(name, then):
    now = record.command_options()[name]
    assert {word: now[word][0] for word in then} == {word: n for word, (n, _) in then.items()}
    assert {word for word in now if now[word][1]} <= {word for word in then if then[word][1]}


def test_every_command_prints_its_released_json_keys(tmp_path):
    now = record.json_keys(tmp_path)
    lost = {name: set(keys) - set(now[name]) for name, keys in RELEASED["json"].items()}
    assert {name: keys for name, keys in lost.items() if keys} == {}


@pytest.fixture(scope="module")
def scans(tmp_path_factory):
    return record.simulate(tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize("name", record.RUNS)
def test_a_run_gives_its_recorded_volume(scans, name):
    assert relative_error(record.result(scans, name), np.load(record.RESULTS)[name]) < 1e-5


def test_a_solver_and_a_prior_written_by_the_released_manual_still_run(beads, monkeypatch):
    @dataclass(frozen=True)
    class State:
        x: Tensor
        step: float
        iteration: int = 0

    @dataclass(frozen=True)
    class Descent:
        traits: ClassVar = Traits(batch=True, needs_gradient=True, volumes=4)

        def parameters(self, problem, state):
            return {"step": state.step}

        def start(self, problem) -> State:
            return State(problem.initial, 1 / lipschitz(problem, problem.all_blocks))

        def step(self, problem, state):
            moved = state.x - state.step * gradient(problem, problem.all_blocks, state.x)
            x = problem.denoise(moved, math.sqrt(state.step * problem.weight))
            return replace(state, x=x, iteration=state.iteration + 1)

    class Shrinkage(GaussianDenoiser):
        tiling = Tiling(halo=(0, 1, 1))

        def _denoise(self, x, sigma, core):
            return (x - x.clamp(-sigma, sigma) / 10)[:, *core]

    monkeypatch.setitem(SOLVERS, "descent", Descent)
    monkeypatch.setitem(PRIORS, "shrinkage", lambda _: Shrinkage())
    run = distrecon.reconstruct(beads, solver="descent", prior="shrinkage", iterations=30)
    assert run.summary["fit_explained"] > 0.5
