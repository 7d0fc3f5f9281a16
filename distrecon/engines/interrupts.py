"""Hold Ctrl-C and SIGTERM back until a checkpoint is written, but never for long."""

import contextlib
import os
import queue
import signal
import threading
import time
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType
from typing import Any, NoReturn

from distrecon.errors import InputError, WorkerLostError
from distrecon.feedback import logger
from distrecon.timeouts import timeouts

_SIGNALS = signal.SIGINT, signal.SIGTERM
_granted_seconds = [0.0]  # the last is how long a signal would now be held back


class StoppedError(Exception):
    """The work was asked to stop, and has written its checkpoint."""


class Stop:
    """A request to stop after this iteration, from a signal or from another thread."""

    def __init__(self) -> None:
        self.requested = False
        self.is_awaited = False
        """Whether the work is at a stage in which it answers a request with a checkpoint."""

    @contextlib.contextmanager
    def on_signals(self, save_seconds: float) -> Iterator[None]:
        """Make the first signal a request, and pass it on at the end.

        A second signal acts at once. So does the first, if it is not answered in the time for an
        iteration and a checkpoint that is expected to take `save_seconds`.
        """
        main = threading.current_thread() is threading.main_thread()
        before = {n: signal.getsignal(n) for n in _SIGNALS if main}
        before = {n: each for n, each in before.items() if each not in (None, signal.SIG_IGN)}
        caught: list[int] = []
        seconds, events = timeouts().stopping(save_seconds), queue.SimpleQueue[int]()

        def catch(number: int, frame: FrameType | None) -> None:
            if caught:
                pass_on(before[signal.Signals(number)], number)
            caught.append(number)
            self.requested = True
            events.put(number)

        for number in before:
            signal.signal(number, catch)
        self.is_awaited = True
        _granted_seconds.append(seconds)
        threading.Thread(target=_repeat_late, args=(events, seconds), daemon=True).start()
        try:
            yield
        except (StoppedError, WorkerLostError):  # a scheduler may end the workers too
            if not caught:
                raise
        finally:
            events.put(0)
            _granted_seconds.pop()
            self.is_awaited = False
            for number, handler in before.items():
                signal.signal(number, handler)
        if caught:
            pass_on(before[signal.Signals(caught[0])], caught[0])


SCAN_STOP: ContextVar[Stop | None] = ContextVar("scan_stop", default=None)
"""In a worker that runs a whole scan, the `Stop` by which the driver ends it."""


def local_stop() -> Stop:
    """Return the `Stop` for a solver that runs in this process."""
    return SCAN_STOP.get() or Stop()


def _repeat_late(events: queue.SimpleQueue[int], seconds: float) -> None:
    """Wait for a signal's number. Send it again, unless a zero follows in time."""
    if not (number := events.get()):
        return
    logger.warning(
        f"Stopping after this iteration, or in {seconds:.0f} s. Interrupt again to stop at once."
    )
    try:
        events.get(timeout=seconds)
    except queue.Empty:
        logger.warning("The iteration takes too long, so the run stops without a new checkpoint.")
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def pass_on(handler: Any, number: int) -> NoReturn:
    """End the work as this handler of a signal would."""
    if not callable(handler):  # the default would end the process with no clean-up
        raise SystemExit(128 + number)
    handler(number, None)
    raise KeyboardInterrupt(number)


def exit_if_signals_are_ignored() -> None:
    """From now on, end this process if it outlives a signal by too long. It is for `main` alone.

    Python handles a signal only between its own instructions, and a clean-up can hang on a dead
    mount. Ending the process there is as safe as a kill.
    """
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    signal.set_wakeup_fd(writing)

    def enforce() -> None:
        while (number := os.read(reading, 1)[0]) not in _SIGNALS:
            continue
        with contextlib.suppress(InputError):  # the command reports that
            time.sleep(_granted_seconds[-1] + timeouts().clean_up)
        os.write(2, b"Error: Interrupted, and ended by force. No result is left half-written.\n")
        os._exit(128 + number)

    threading.Thread(target=enforce, daemon=True).start()
