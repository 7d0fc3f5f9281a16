"""How long a run waits for a worker, for another writer and after a signal."""

import contextlib
import os
from typing import NamedTuple

from distrecon.errors import InputError

VARIABLE = "DISTRECON_TIMEOUT"
_USUAL_SECONDS, _LEAST_SECONDS, _MOST_SECONDS = 30, 1, 86_400


class Timeouts(NamedTuple):
    """The time-outs, in seconds. One environment variable scales them all."""

    silence: float
    """After this long with no sign of life, a worker or a node is lost."""

    @property
    def claim(self) -> float:
        """After this long with no renewal, a claim from another host has expired."""
        return 2 * self.silence

    @property
    def clean_up(self) -> float:
        """What a command gets for tidying up, once a signal has ended its work."""
        return self.silence / 2

    def stopping(self, save_seconds: float) -> float:
        """Return what a run gets after a signal, for its iteration and a checkpoint this slow."""
        return min(1.5 * self.silence + 3 * save_seconds, 8 * self.silence)


def timeouts() -> Timeouts:
    """Return the time-outs that the environment asks for."""
    text = os.environ.get(VARIABLE) or str(_USUAL_SECONDS)
    with contextlib.suppress(ValueError):
        if _LEAST_SECONDS <= (seconds := float(text)) <= _MOST_SECONDS:
            return Timeouts(seconds)
    raise InputError(
        f"{VARIABLE} is {text!r}. Give a number of seconds from {_LEAST_SECONDS} to "
        f"{_MOST_SECONDS}, or unset it."
    )
