"""The two ways in which a command can fail."""


class InputError(ValueError):
    """The user's files or options are at fault. The message names the place, cause and remedy."""


class RunError(RuntimeError):
    """The input was accepted, but the work could not be finished."""
