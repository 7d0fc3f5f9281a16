"""Go on after the loss of a worker or a node.

A lost worker takes its blocks' and patches' states with it, and those of the others have moved on
since. So all start afresh from the last checkpoint, and Ray is never asked to repeat a call.
"""

from collections.abc import Callable
from typing import TypeVar

from distrecon.errors import RunError, WorkerLostError
from distrecon.feedback import Notes

Result = TypeVar("Result")

MOST_FRUITLESS = 5
"""Losses in a row with no new checkpoint between them, at which a run gives up."""


def with_recovery(
    attempt: Callable[[], Result], notes: Notes, reached: Callable[[], int] = lambda: 0
) -> tuple[Result, int]:
    """Return the result of the first attempt that loses no worker, and how many did.

    `reached` says how many iterations are safe in checkpoints.
    """
    losses, fruitless, before = 0, 0, reached()
    while True:
        try:
            return attempt(), losses
        except WorkerLostError as error:
            losses, now = losses + 1, reached()
            fruitless, before = 1 if now > before else fruitless + 1, now
            if fruitless == MOST_FRUITLESS:
                raise RunError(
                    f"Workers were lost {fruitless} times in a row. The last time: {error} "
                    "If they run out of memory, give a lower --memory."
                ) from error
            notes.add(f"{error} Going on from the {'last checkpoint' if now else 'start'}.")
