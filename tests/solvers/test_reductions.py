"""Solvers, losses and priors take every number about the whole problem from one object.

So two threads that each hold half of the slices, and share only that object, find the volume of
one process. The scans are parallel-beam CT, whose slices do not see each other.
"""

import contextlib
import dataclasses
import functools
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import distrecon
from distrecon.engines.local import LocalEngine
from distrecon.feedback import Notes, silent
from distrecon.losses.huber import RoundedDeviations
from distrecon.losses.poisson import Poisson
from distrecon.modalities.sources import open_source
from distrecon.numerics.reductions import Reductions
from distrecon.pipeline.check_solution import check_solution
from distrecon.pipeline.problem import build_problem, run_solver
from distrecon.planning.planner import make_plan
from distrecon.solvers import SOLVERS
from distrecon.solvers.default_parameters import survey
from tests.scans import relative_error

HALVES = slice(0, 2), slice(2, 4)


@dataclasses.dataclass
class OneOfTwo(Reductions):
    rank: int
    parts: list
    barrier: threading.Barrier

    def both(self, part):
        self.parts[self.rank] = float(part)
        self.barrier.wait()
        parts = list(self.parts)
        self.barrier.wait()
        return parts

    def sum(self, part):
        return sum(self.both(part))

    def max(self, part):
        return max(self.both(part))

    def random_normal(self, like):
        return super().random_normal(torch.cat([like, like], 1))[:, HALVES[self.rank]]


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    folder = tmp_path_factory.mktemp("halves")
    scan = distrecon.simulate_ct(folder / "scan", size=32, slices=4, frames=20, photons=500)["scan"]
    return open_source(distrecon.import_scan(scan, folder / "d.zarr")["path"], Notes())


@pytest.fixture(autouse=True)
def _no_shared_locks(monkeypatch):
    """Python 3.11 computes a cached property under one lock for all objects and threads."""
    for kind in (RoundedDeviations, Poisson):
        for member in vars(kind).values():
            if isinstance(member, functools.cached_property):
                monkeypatch.setattr(member, "lock", contextlib.nullcontext(), raising=False)


def solved(plan, reduce):
    engine = LocalEngine(plan, plan.device, plan.memory.cache, reduce=reduce)
    with contextlib.closing(engine):
        found = survey(engine, plan.fitted, plan.model.inverse(plan.fitted_frames), reduce)
        problem = build_problem(engine, plan, found)
        solution = run_solver(engine, plan, problem, silent)
        return check_solution(engine, plan, problem, solution, silent)[:2]


CASES = [
    *({"solver": name} for name in SOLVERS),
    *({"solver": name, "loss": "l1"} for name in ("ipa", "admm", "pdhg")),
    *({"solver": name, "loss": "poisson"} for name in ("ipa-vr", "fista", "sgp")),
    {"solver": "ipa-vr", "residual": True},
]


@pytest.mark.parametrize("options", CASES, ids=lambda case: "-".join(map(str, case.values())))
def test_two_halves_that_share_their_reductions_equal_the_whole(dataset, options):
    prior = "wavelet" if SOLVERS[options["solver"]].traits.prior_use else "none"
    options = {"prior": prior, "iterations": 5, "warm_start": False, **options}
    plans = [
        make_plan(dataset, distrecon.Settings(crop=f"{rows.start}:{rows.stop},:", **options))
        for rows in (slice(0, 4), *HALVES)
    ]
    volume, summary = solved(plans[0], Reductions())
    shared = [0.0, 0.0], threading.Barrier(2, timeout=30)
    with ThreadPoolExecutor(2) as pool:
        halves = list(pool.map(solved, plans[1:], [OneOfTwo(rank, *shared) for rank in (0, 1)]))
    assert relative_error(torch.cat([half for half, _ in halves], 1), volume) < 1e-4
    for _, own in halves:
        assert own.iterations == summary.iterations
        assert own.fit.explained == pytest.approx(summary.fit.explained, rel=1e-4)
        assert own.objective == pytest.approx(summary.objective, rel=1e-4)
        assert (own.residual or 0) == pytest.approx(summary.residual or 0, rel=1e-3)
