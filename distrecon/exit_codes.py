"""The message and the exit code that stand for a failure."""

import signal
from collections.abc import Iterable

from distrecon.errors import DOUBTED, InputError, RunError

FAILED, BAD_INPUT = 1, 2

_BEST_FIRST = (0, DOUBTED, BAD_INPUT, FAILED)


def explain(error: BaseException) -> tuple[str, int]:
    """Return what to tell the user, with the error's notes, and the exit code."""
    match error:
        case InputError():
            message, code = str(error), BAD_INPUT
        case RunError():
            message, code = str(error), FAILED
        case OSError():
            message = f"{error}. Earlier results are untouched; mend that and run again."
            code = FAILED
        case MemoryError():
            message, code = "Memory ran out. Give a lower --memory.", FAILED
        case KeyboardInterrupt():
            number = error.args[0] if error.args else signal.SIGINT
            message, code = "Interrupted. No result is left half-written.", 128 + number
        case _:
            message = f"An unexpected {error!r} ended the run. Run this scan alone to see where."
            code = FAILED
    return " ".join([message, *getattr(error, "__notes__", ())]), code


def worst(codes: Iterable[int]) -> int:
    """Return the worst of these exit codes. A missing volume is worse than a doubted one."""
    return max(codes, key=_BEST_FIRST.index, default=0)
