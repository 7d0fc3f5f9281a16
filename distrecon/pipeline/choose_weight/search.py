"""Carry out the trials of --strength auto."""

import functools
import math
from typing import cast

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.launch import open_region_pool
from distrecon.engines.recovery import with_recovery
from distrecon.feedback import Notes, Progress
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.operators.factors import MISSING_WEDGE
from distrecon.pipeline.choose_weight.rule import MOST_DOUBLINGS, Trial, Trials, choose, is_wanted
from distrecon.pipeline.choose_weight.trial_plan import DIRECTIONS
from distrecon.pipeline.problem import build_problem, open_surveyed, with_strength, with_warm_start
from distrecon.pipeline.resume import saved_identity
from distrecon.planning.plan import Plan
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.loop import Position, Solution, solve
from distrecon.solvers.problem import Problem
from distrecon.solvers.splitting import SplitState
from distrecon.validation import Record

SEARCH = "strength_search"
"""The key of a `Search`, in summaries and checkpoints."""
_MOST_ITERATIONS, _MOST_EPOCHS = 50, 3  # of a trial, whichever is more
_STAGE = "Choosing the strength"


class Search(Record):
    """What the trials of --strength auto found."""

    strength: float
    crop: str
    held_out: int
    """How many frames were held out."""
    tried: tuple[dict[str, float], ...]
    """Each `strength`, with its `misfit` over the least."""


def choose_weight(plan: Plan, work: str, notes: Notes, progress: Progress) -> Search | None:
    """Return the strength that held-out frames choose, or None if the settings leave no choice.

    A run that resumes keeps the choice of its checkpoint.
    """
    if (trial_plan := plan.trials) is None:
        return None
    if saved := saved_identity(work).get(SEARCH):
        return Search.checked(saved, work)
    trials, _ = with_recovery(lambda own: _try_both_directions(own, progress), trial_plan, notes)
    strength, least = 1.0, min((trial.misfit for trial in trials.values()), default=0)
    if not least:
        notes.add("The held-out frames are blank, so the strength stays at 1.")
    elif abs(math.log2(strength := choose(trials, _saturates(plan)))) > MOST_DOUBLINGS - 0.5:
        notes.add(f"--strength auto ended at its limit of {strength:g}. Check the geometry.")
    elif strength == 1 and _has_wedge(trial_plan):
        notes.add("Because of the unseen angles, --strength auto tried no strength below 1.")
    return Search(
        strength=strength,
        crop=as_crop(trial_plan.region.window),
        held_out=len(trial_plan.frames_of(trial_plan.held_out)),
        tried=tuple(
            {"strength": 2**k, "misfit": trials[k].misfit / least} for k in sorted(trials) if least
        ),
    )


def _try_both_directions(plan: Plan, progress: Progress) -> dict[int, Trial]:
    progress(_STAGE, 0, DIRECTIONS)
    upward, downward = functools.partial(_try, 0, 1, {}), functools.partial(_try, -1, -1)
    with open_region_pool(plan, progress) as run:
        if _has_wedge(plan):
            return dict(run(_STAGE, {0: upward})[0])
        if plan.resources.workers > 1 and not plan.is_sharded:
            up, down = run(_STAGE, {0: upward, 1: functools.partial(downward, {})})
        else:  # in turn, the second series can often be cut short
            (up,) = run(_STAGE, {0: upward})
            (down,) = run(_STAGE, {1: functools.partial(downward, up)})
    return {**up, **down}


def _try(k: int, step: int, known: Trials, plan: Plan, stop: Stop, progress: Progress) -> Trials:
    """Try the strengths 2ᵏ for as long as the rule wants, each from the last one's state."""
    trials, solution = dict(known), None
    if not is_wanted(k, trials, _saturates(plan)):
        return trials
    with open_surveyed(plan, progress) as (engine, found):
        problem = with_warm_start(build_problem(engine, plan, found), plan, progress)
        while problem.scales.curvature and is_wanted(k, trials, _saturates(plan)):
            solution = _solve_from(solution, plan, with_strength(problem, plan, 2.0**k), stop)
            fit = measure_fit(engine, plan.held_out, solution.x)
            unexplained = (1 - (fit.explained or 0)) * fit.variance
            trials[k] = Trial(fit.value, plan.noise**2 / (unexplained or 1))
            k += step
    return trials


def _has_wedge(plan: Plan) -> bool:
    """Return whether a weaker prior would do its harm where no held-out frame can see it."""
    return plan.model.factors(plan.fitted_frames) == MISSING_WEDGE


def _saturates(plan: Plan) -> bool:
    return plan.prior is not None and not plan.prior.traits.has_value


def _solve_from(last: Solution | None, plan: Plan, problem: Problem, stop: Stop) -> Solution:
    def obey_stop(_: object) -> None:
        if stop.requested:
            raise StoppedError

    solver, state = plan.settings.build_solver(), last.state if last else None
    if last and solver.traits.splits:
        growth = solver.parameters(problem, state)["gamma"] / last.parameters["gamma"]
        state = cast(SplitState, state).rescaled(growth)
    more = min(max(_MOST_ITERATIONS, _MOST_EPOCHS * plan.schedule.epoch), plan.iterations)
    return solve(
        solver,
        problem,
        (state.iteration if state else 0) + more,
        plan.settings.tolerance_at(1.0),
        resume=lambda: Position(state, state.x) if state else None,
        on_step=obey_stop,
    )
