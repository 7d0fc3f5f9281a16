"""A user's callback, which stays in the user's process wherever the solver runs."""

import contextlib
import functools
import operator
import secrets
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch

from distrecon.errors import InputError
from distrecon.numerics.arrays import Floats
from distrecon.operators.grid import Grid
from distrecon.operators.protocols import Model
from distrecon.solvers.protocols import State

Callback = Callable[[int, Any], object]
"""callback(iteration, volume) sees each iterate, and stops the solver by returning True."""
Present = Callable[[Floats, Grid], object]
"""present(values, grid) returns an iterate in the form that the callback gets."""

IN_DRIVER: ContextVar[Callable[[Callable[[], Any]], Any]] = ContextVar(
    "in_driver", default=operator.call
)
"""Has the run's main process call a function, and returns the result. A worker sets it."""

_CALLBACKS: dict[str, tuple[Callback, Present]] = {}


class Watcher(NamedTuple):
    """The address of a callback in the driver. It can go to any worker."""

    key: str

    def wants_to_stop(self, model: Model, state: State) -> bool:
        """Show the callback this iterate. Every shard must call this, and gets the same answer."""
        communicator, answer = model.communicator, False
        finished = communicator.gather(model.finish(state.x), model.finished_sharding)
        if communicator.is_leader:
            told = self.key, state.iteration, finished.numpy(), model.grid
            answer = IN_DRIVER.get()(functools.partial(_call, *told))
        return bool(communicator.all_reduce(torch.tensor([int(answer)])))


@contextlib.contextmanager
def watching(callback: Callback | None, present: Present) -> Iterator[Watcher | None]:
    """Give a callback an address for as long as the block lasts."""
    if callback is None:
        yield None
        return
    if not callable(callback):
        raise InputError(
            f"callback is of type {type(callback).__name__}. Give a function f(iteration, volume)."
        )
    _CALLBACKS[key := secrets.token_hex(8)] = callback, present
    try:
        yield Watcher(key)
    finally:
        del _CALLBACKS[key]


def _call(key: str, iteration: int, values: Floats, grid: Grid) -> bool:
    callback, present = _CALLBACKS[key]
    answer = callback(iteration, present(values if values.flags.writeable else values.copy(), grid))
    # A lambda that plots or logs returns something by the way, which must not stop the run.
    return getattr(answer, "dtype", type(answer)) in (bool, torch.bool) and bool(answer)
