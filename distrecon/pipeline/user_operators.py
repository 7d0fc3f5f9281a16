"""One solve of a user's own operators and measurements."""

from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray
from torch import Tensor

from distrecon.engines.callbacks import Watcher
from distrecon.engines.launch import open_machines, private_ray
from distrecon.engines.recovery import with_recovery
from distrecon.feedback import Notes, Progress
from distrecon.pipeline.check_solution.region import RegionSummary, check_solution
from distrecon.pipeline.problem import build_problem, open_surveyed, run_solver
from distrecon.pipeline.profiling import Profiler
from distrecon.pipeline.summary import summarise_solve
from distrecon.planning.given_start import with_start_in_memory
from distrecon.planning.plan import Plan
from distrecon.planning.resources import computing
from distrecon.planning.user_operators import plan_custom
from distrecon.results import Estimate
from distrecon.settings.runs import CustomSettings


@computing()
def solve_custom(
    operators: Sequence[object],
    measurements: Sequence[NDArray[Any]],
    settings: CustomSettings,
    progress: Progress,
    watcher: Watcher | None = None,
) -> Estimate:
    """Plan, solve and check. After the loss of a worker, the solve starts again."""

    def attempt(plan: Plan) -> tuple[Tensor, RegionSummary, object]:
        with open_surveyed(plan, progress) as (engine, found):
            problem = build_problem(engine, plan, found)
            solution = run_solver(engine, plan, problem, progress, watcher=watcher)
            return check_solution(engine, plan, problem, solution, progress)

    notes = Notes()
    with Profiler() as profiler, open_machines(settings, notes) as resources:
        plan = with_start_in_memory(plan_custom(operators, measurements, settings, resources))
        notes.add(*plan.notes)
        with private_ray(plan):
            (x, summary, _), losses = with_recovery(attempt, plan, notes)
        facts = summarise_solve(plan, [summary], notes) | {
            "recoveries": losses,
            "notes": list(notes),
        }
        return Estimate(x.numpy().reshape(settings.shape), facts | profiler.reading())
