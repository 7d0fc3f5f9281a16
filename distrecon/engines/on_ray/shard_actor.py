"""The actor that holds one shard of a volume."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch

from distrecon.engines.callbacks import IN_DRIVER
from distrecon.engines.interrupts import Stop
from distrecon.engines.on_ray.actors import set_up_process
from distrecon.engines.on_ray.driver_requests import DriverRequests
from distrecon.engines.on_ray.process_group import TorchCommunicator
from distrecon.engines.protocols import RegionTask
from distrecon.feedback import silent
from distrecon.io.streaming import in_threads
from distrecon.losses import LOSSES, LossKind
from distrecon.numerics import arrays
from distrecon.numerics.communicator import Communicator
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources
from distrecon.solvers import SOLVERS
from distrecon.solvers.protocols import Solver

CALLS_AT_ONCE = 4
"""The work, the driver's wait for a request, its request to stop, and a call to `register`."""


class ShardActor(DriverRequests):
    """Works on one shard. The leader also speaks to the driver, and keeps all addresses."""

    def __init__(self, worker: WorkerResources) -> None:
        super().__init__()
        self._worker, self._stop, self._device = worker, Stop(), arrays.CPU
        self._communicator = Communicator()
        self._addresses: dict[str, bytes] = {}

    def device(self) -> str:
        return str(set_up_process(self._worker))

    def register(self, entries: Mapping[str, bytes]) -> dict[str, bytes]:
        """Add a worker's entries to those by which the workers find each other, and return all."""
        self._addresses.update(entries)
        return self._addresses.copy()

    def connect(self, rank: int, size: int, device: str, leader: Any) -> None:
        """Join the other workers. All compute on the same kind of device."""
        set_up_process(self._worker)  # each call may come in a new thread
        self._device = torch.device(device)
        if size > 1:
            self._communicator = TorchCommunicator(rank, size, self._device, leader)
        self._communicator.in_driver = self._in_driver

    def work(self, task: RegionTask, plan: Plan, solver: type[Solver[Any]], loss: LossKind) -> Any:
        """Run a task on this shard. The driver's program may have added the solver and the loss."""
        set_up_process(self._worker)
        SOLVERS.setdefault(plan.settings.solver_name, solver)
        LOSSES.setdefault(plan.settings.loss, loss)
        plan = plan.on_shard(self._communicator).on_device(self._device)
        if not self._communicator.is_leader:
            return task(plan, self._stop, silent)
        IN_DRIVER.set(self._in_driver)
        result = task(plan, self._stop, lambda *told: self._ask(lambda progress: progress(*told)))
        self._end_requests()
        return result

    def call(self, function: Callable[[Communicator, torch.device], Any]) -> Any:
        """Return what a function gives for this worker's communicator and device."""
        set_up_process(self._worker)
        return function(self._communicator, self._device)

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        set_up_process(self._worker)
        return in_threads(function, items)

    def stop(self) -> bool:
        """Ask the work to stop. Returns whether it will write a checkpoint first."""
        self._stop.requested = True
        return self._stop.is_awaited
