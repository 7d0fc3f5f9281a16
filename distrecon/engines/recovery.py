"""Go on after the loss of a worker or a node, or after a GPU has run out of memory.

A lost worker takes its blocks' and patches' states with it, and those of the others have moved on
since. So all start afresh from the last checkpoint, and Ray is never asked to repeat a call.
"""

import gc
from collections.abc import Callable
from typing import TypeVar

from distrecon.errors import RunError, WorkerLostError
from distrecon.feedback import Notes
from distrecon.numerics import devices
from distrecon.planning.plan import Plan

Result = TypeVar("Result")

MOST_FRUITLESS = 5
"""Losses in a row with no new checkpoint between them, at which a run gives up."""


def with_recovery(
    attempt: Callable[[Plan], Result],
    plan: Plan,
    notes: Notes,
    reached: Callable[[], int] = lambda: 0,
) -> tuple[Result, int]:
    """Return the result of the first attempt that succeeds, and how many lost a worker.

    `reached` says how many iterations are safe in checkpoints.
    """
    losses, fruitless, before = 0, 0, reached()
    while True:
        try:
            return attempt(plan), losses
        except WorkerLostError as error:
            losses, now = losses + 1, reached()
            fruitless, before = 1 if now > before else fruitless + 1, now
            if fruitless == MOST_FRUITLESS:
                raise RunError(
                    f"Workers were lost {fruitless} times in a row. The last time: {error} "
                    "If they run out of memory, give a lower --memory."
                ) from error
            notes.add(f"{error} Going on from the {'last checkpoint' if now else 'start'}.")
        except RuntimeError as error:
            if not (devices.is_out_of_memory(error) and (smaller := plan.with_less_gpu_memory())):
                raise
            plan = smaller
            notes.add(
                "A GPU ran out of memory. Going on in smaller batches, from the "
                f"{'last checkpoint' if reached() else 'start'}."
            )
        gc.collect()  # the traceback may still hold the arrays of the failed attempt
        devices.release_memory()
