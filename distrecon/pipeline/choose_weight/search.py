"""Carry out the trials of --strength auto."""

import dataclasses
import math

from distrecon.engines import open_engine
from distrecon.engines.crews import open_crew
from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.recovery import with_recovery
from distrecon.engines.tasks import begin
from distrecon.feedback import Notes, Progress
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.pipeline.choose_weight.rule import MOST_DOUBLINGS, Trial, Trials, choose, is_wanted
from distrecon.pipeline.choose_weight.trial_plan import WALKS
from distrecon.pipeline.problem import pose, started
from distrecon.pipeline.region_result import Search
from distrecon.planning.plan import Plan
from distrecon.priors.protocols import ConvexPrior
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.loop import Position, Solution, solve
from distrecon.solvers.protocols import Problem
from distrecon.solvers.splitting import SplitState

_MOST_ITERATIONS, _MOST_EPOCHS = 50, 3  # of a trial, whichever is more
_STAGE = "Choosing the strength"


def search(plan: Plan, notes: Notes, progress: Progress) -> Search:
    """Choose the strength, by a plan from `plan_trials`."""

    def attempt() -> dict[int, Trial]:
        progress(_STAGE, 0, WALKS)
        with open_crew(plan, progress) as crew:
            if plan.site.workers > 1:
                up, down = crew(_STAGE, {0: _Walk(0, 1), 1: _Walk(-1, -1)})
            else:  # in turn, the second can often be cut short
                (up,) = crew(_STAGE, {0: _Walk(0, 1)})
                (down,) = crew(_STAGE, {1: _Walk(-1, -1, up)})
        return up | down

    trials, _ = with_recovery(attempt, notes)
    strength, least = 1.0, min((trial.misfit for trial in trials.values()), default=0)
    if not least:
        notes.add("The held-out frames are blank, so the strength stays at 1.")
    elif abs(math.log2(strength := choose(trials))) > MOST_DOUBLINGS - 0.5:
        notes.add(f"--strength auto ended at its limit of {strength:g}. Check the geometry.")
    return Search(
        strength=strength,
        crop=as_crop(plan.job.region),
        held_out=len(plan.frames_of(plan.held_out)),
        tried=tuple(
            {"strength": 2**k, "misfit": trials[k].misfit / least} for k in sorted(trials) if least
        ),
    )


@dataclasses.dataclass(frozen=True)
class _Walk:
    """The `Task` that tries the strengths 2ᵏ in turn, each from the solver's state at the last."""

    first: int
    way: int
    known: Trials = dataclasses.field(default_factory=dict)

    def __call__(self, plan: Plan, stop: Stop, progress: Progress, /) -> dict[int, Trial]:
        k, trials, solution = self.first, dict(self.known), None
        if not is_wanted(k, trials):
            return trials
        saturates = plan.job.prior is not None and not isinstance(plan.job.prior, ConvexPrior)
        seen = begin(plan, progress) if plan.start else None
        with open_engine(plan) as engine:
            problem = started(pose(engine, plan, seen), plan, progress)
            while problem.curvature and is_wanted(k, trials):
                weight, ridge = 2.0**k * problem.weight, 2.0**k * problem.ridge
                weighted = dataclasses.replace(problem, weight=weight, ridge=ridge)
                solution = _go_on(plan, weighted, solution, stop)
                fit = measure_fit(engine, plan.held_out, solution.x)
                unexplained = (1 - (fit.explained or 0)) * fit.variance
                trials[k] = Trial(fit.value, plan.job.noise**2 / (unexplained or 1), saturates)
                k += self.way
        return trials


def _go_on(plan: Plan, problem: Problem, last: Solution | None, stop: Stop) -> Solution:
    def keep(_: object) -> None:
        if stop.requested:
            raise StoppedError

    solver, state = plan.settings.build_solver(), last.state if last else None
    if last and isinstance(state, SplitState):
        state = state.rescaled(
            solver.parameters(problem, state)["gamma"] / last.parameters["gamma"]
        )
    more = min(max(_MOST_ITERATIONS, _MOST_EPOCHS * plan.schedule.epoch), plan.iterations)
    return solve(
        solver,
        problem,
        (state.iteration if state else 0) + more,
        plan.tolerance,
        resume=lambda: Position(state, state.x) if state else None,
        keep=keep,
    )
