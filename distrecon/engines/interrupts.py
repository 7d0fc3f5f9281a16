"""Hold Ctrl-C and SIGTERM back until a checkpoint is written."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType
from typing import Any, NoReturn

from distrecon.errors import WorkerLostError
from distrecon.feedback import logger


class StoppedError(Exception):
    """The work was asked to stop, and has written its checkpoint."""


class Stop:
    """A request to stop after this iteration, from a signal or from another thread."""

    def __init__(self) -> None:
        self.requested = False
        self.is_awaited = False
        """Whether the work is at a stage in which it answers a request with a checkpoint."""

    @contextlib.contextmanager
    def on_signals(self) -> Iterator[None]:
        """Make the first signal a request, and pass it on at the end. A second acts at once."""
        main = threading.current_thread() is threading.main_thread()
        before = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM) if main}
        before = {
            n: handler for n, handler in before.items() if handler not in (None, signal.SIG_IGN)
        }
        caught: list[int] = []

        def catch(number: int, frame: FrameType | None) -> None:
            if caught:
                _pass_on(before[signal.Signals(number)], number)
            caught.append(number)
            self.requested = True
            with contextlib.suppress(RuntimeError):  # the signal fell within another message
                logger.warning("Stopping after this iteration. Interrupt again to stop at once.")

        for number in before:
            signal.signal(number, catch)
        self.is_awaited = True
        try:
            yield
        except (StoppedError, WorkerLostError):  # a scheduler may end the workers too
            if not caught:
                raise
        finally:
            self.is_awaited = False
            for number, handler in before.items():
                signal.signal(number, handler)
        if caught:
            _pass_on(before[signal.Signals(caught[0])], caught[0])


def _pass_on(handler: Any, number: int) -> NoReturn:
    if not callable(handler):  # the default would end the process with no clean-up
        raise SystemExit(128 + number)
    handler(number, None)
    raise KeyboardInterrupt(number)
