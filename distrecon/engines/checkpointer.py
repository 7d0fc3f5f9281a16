"""When one region's run is saved, what is saved, and how it is taken up again."""

import functools
import secrets
from collections.abc import Mapping
from time import monotonic
from typing import Any, cast

import torch
from torch import Tensor

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.protocols import Engine, Recall, Write
from distrecon.io.checkpoints import ArrayFile, Checkpoint, CheckpointStore
from distrecon.planning.disk import checkpoint_bytes
from distrecon.planning.plan import Plan
from distrecon.settings.runs import Settings
from distrecon.solvers import SOLVERS
from distrecon.solvers.loop import Epoch, Position
from distrecon.solvers.protocols import state_type, tensor_fields

_LEAST_PAUSE_SECONDS = 60
_PAUSE_PER_SAVE = 30  # so that checkpoints take about 3% of the time
_BYTES_PER_SECOND = 200e6  # assumed until a checkpoint has been timed


class Checkpointer:
    """Keeps one region's checkpoint up to date."""

    def __init__(
        self, store: CheckpointStore, identity: dict[str, Any], plan: Plan, stop: Stop
    ) -> None:
        """`identity` holds all that shapes the run's result, and is stored in each checkpoint."""
        self._store, self._identity, self._stop = store, identity, stop
        self._device, self._every = plan.device, cast(Settings, plan.settings).checkpoint_every
        self._solver = SOLVERS[plan.settings.solver]
        self._saved = self._store.saved()
        self._checksum = 0
        self._save_seconds = checkpoint_bytes(plan) / _BYTES_PER_SECOND
        self._saved_at = monotonic()

    @property
    def has_begun(self) -> bool:
        return self._saved is not None

    @property
    def is_finished(self) -> bool:
        return self._saved is not None and self._saved.finished

    @property
    def recall(self) -> Recall:
        """Reads the checkpoint's arrays. Workers call it for what they own, when they need it."""
        return functools.partial(_recall, self._store, self._files)

    def check_data(self, checksum: int) -> None:
        """Note the frames' checksum, and refuse a checkpoint that was made from other pixels."""
        if self._saved is not None and self._saved.checksum != checksum:
            raise self._store.other_data()
        self._checksum = checksum

    def position(self) -> Position[Any] | None:
        """Return where the solver had come to, if it had begun."""
        if self._saved is None:
            return None
        names = {name: self._files[name] for name in (*tensor_fields(self._solver), "epoch_start")}
        read = functools.cache(
            lambda file: torch.from_numpy(self._store.read(file)).to(self._device)
        )
        volumes, facts = {name: read(file) for name, file in names.items()}, self._saved.facts
        epoch_start = volumes.pop("epoch_start")
        history = tuple(Epoch(*line) for line in facts["history"])
        return Position(state_type(self._solver)(**volumes, **facts["state"]), epoch_start, history)

    def after_step(self, engine: Engine, position: Position[Any]) -> None:
        """Write a checkpoint if one is due. Raises `StoppedError` after it, if asked to stop."""
        stopping = self._stop.requested
        if stopping or self._is_due(position.state.iteration):
            started = monotonic()
            self._save(engine, position)
            self._saved_at = monotonic()
            self._save_seconds = self._saved_at - started
        if stopping:
            raise StoppedError

    def finish(self, iteration: int, arrays: Mapping[str, Tensor], facts: Any) -> None:
        """Replace the checkpoint by the region's result, whose `facts` are JSON's values."""
        write = self._writer(iteration)
        files = {name: write(name, values) for name, values in arrays.items()}
        self._commit(iteration, files, facts, finished=True)

    @property
    def _files(self) -> dict[str, ArrayFile]:
        return {} if self._saved is None else self._saved.arrays

    def _is_due(self, iteration: int) -> bool:
        if self._every is not None:
            return self._every > 0 and iteration % self._every == 0
        pause = max(_LEAST_PAUSE_SECONDS, _PAUSE_PER_SAVE * self._save_seconds)
        return monotonic() - self._saved_at > pause

    def _save(self, engine: Engine, position: Position[Any]) -> None:
        state, write = position.state, self._writer(position.state.iteration)
        files, numbers = {**self._files, **engine.save(write)}, {}
        written: dict[int, ArrayFile] = {}  # an epoch often starts at x itself
        for name, value in {**vars(state), "epoch_start": position.epoch_start}.items():
            if isinstance(value, Tensor):
                files[name] = written[id(value)] = written.get(id(value)) or write(name, value)
            else:
                numbers[name] = value
        self._commit(state.iteration, files, {"state": numbers, "history": position.history})

    def _writer(self, iteration: int) -> Write:
        # A worker that was given up for lost may still be writing, so no name is used twice.
        return functools.partial(_write, self._store, f"{iteration}-{secrets.token_hex(4)}")

    def _commit(
        self, iteration: int, files: dict[str, ArrayFile], facts: Any, finished: bool = False
    ) -> None:
        self._saved = Checkpoint(
            run=self._identity,
            checksum=self._checksum,
            iteration=iteration,
            finished=finished,
            arrays=files,
            facts=facts,
        )
        self._store.commit(self._saved)


def _recall(store: CheckpointStore, files: Mapping[str, ArrayFile], name: str) -> Tensor | None:
    return torch.from_numpy(store.read(files[name])) if name in files else None


def _write(store: CheckpointStore, prefix: str, name: str, value: Tensor) -> ArrayFile:
    return store.write(f"{prefix}-{name}", value.cpu().numpy())
