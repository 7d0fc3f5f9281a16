"""How a worker has the driver do something for it, in the middle of a task."""

import queue
from collections.abc import Callable
from typing import Any

from distrecon.feedback import Progress

Request = Callable[[Progress], Any]
"""What a worker asks the driver to do, given the driver's own `Progress`."""


class DriverRequests:
    """A part of an actor. The work waits at each request, so it cannot outlive the driver."""

    def __init__(self) -> None:
        self._requests: queue.Queue[Request | None] = queue.Queue()
        self._answers: queue.Queue[Any] = queue.Queue()

    def next_request(self, *answer: object) -> Request | None:
        """Answer the work's last request, if any, and return its next, or None at its end."""
        for each in answer:
            self._answers.put(each)
        return self._requests.get()

    def _ask(self, request: Request) -> Any:
        self._requests.put(request)
        return self._answers.get()

    def _in_driver(self, function: Callable[[], Any]) -> Any:
        return self._ask(lambda _: function())

    def _end_requests(self) -> None:
        self._requests.put(None)
