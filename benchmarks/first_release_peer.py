"""Release 0.1's multi-slice run on the algae yardstick, until it reaches a score.

It runs with that release on the path, and prints the score and the seconds of every fourth
iteration. The time of scoring does not count.
"""

import json
import sys
import time

started = time.perf_counter()

import distrecon  # noqa: E402
from distrecon.solvers.fit import measure_fit  # noqa: E402
from distrecon.solvers.ipa_vr import VarianceReducedIpa  # noqa: E402

scan, options, goal = sys.argv[1], json.loads(sys.argv[2]), float(sys.argv[3])
step = VarianceReducedIpa.step


def scored_step(solver, problem, state):
    """Take a step, and end the process once the held-out block has the score."""
    global started
    state = step(solver, problem, state)
    if not problem.is_linear and state.iteration % 4 == 0:
        now = time.perf_counter()
        score = measure_fit(problem.blocks, [problem.schedule.blocks], state.x).explained
        print(json.dumps([score, now - started]), flush=True)
        if score >= goal:
            sys.exit()
        started += time.perf_counter() - now
    return state


VarianceReducedIpa.step = scored_step
distrecon.reconstruct(scan, model="multislice", **options)
