"""The two ways in which a command can fail."""

DOUBTED = 3
"""The exit code of a run with --strict that has written its volume, and has a doubt."""


class InputError(ValueError):
    """The user's files or options are at fault. The message names the place, cause and remedy."""


class RunError(RuntimeError):
    """The input was accepted, but the work could not be finished."""


class DivergedError(RunError):
    """The solver blew up, so there is no use in going on from its checkpoint."""


class WorkerLostError(RunError):
    """A worker or its node is gone. The others can go on from the last checkpoint."""


def first_line(error: BaseException) -> str:
    """Return what a library's error says, without the advice and the traces that follow."""
    return str(error).strip().partition("\n")[0]
