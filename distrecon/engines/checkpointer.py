"""When one region's run is saved, what is saved, and how it is taken up again."""

import dataclasses
import functools
import math
import secrets
from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Any, get_type_hints

import torch
from torch import Tensor

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.protocols import Engine, Recall, Write
from distrecon.io.checkpoints import ArrayFile, CheckpointStore, Saved
from distrecon.pipeline.region_result import Findings
from distrecon.pipeline.resume import other_data
from distrecon.planning.plan import Plan
from distrecon.solvers.loop import Epoch, Position
from distrecon.solvers.protocols import Solver

VOLUME, SAMPLE = "volume", "sample-"
"""The arrays of a finished region. Samples are numbered."""

_LEAST_PAUSE_SECONDS = 60
_PAUSE_PER_SAVE = 30  # so that checkpoints take about 3% of the time
_HALOS = 1.3  # patches with theirs, over the volume
_BYTES_PER_SECOND = 200e6  # assumed until a checkpoint has been timed


@dataclasses.dataclass(frozen=True)
class Bookmark:
    """Where a region's checkpoints go, and what they say of the run. Any worker can be sent it."""

    shelf: CheckpointStore
    run: dict[str, Any]
    every: int | None
    """Iterations between checkpoints. With None they are timed."""


class Checkpointer:
    """Keeps one region's checkpoint up to date."""

    def __init__(self, bookmark: Bookmark, plan: Plan, stop: Stop) -> None:
        self._bookmark, self._shelf = bookmark, bookmark.shelf
        self._device = plan.device
        self._stop = stop
        self._saved = self._shelf.saved()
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
        """For the workers, which read what they own when they first need it."""
        return functools.partial(_recall, self._shelf, self._files)

    def bind(self, checksum: int) -> None:
        """Note the frames' checksum, and refuse a checkpoint that was made from other pixels."""
        if self._saved is not None and self._saved.checksum != checksum:
            raise other_data(self._shelf)
        self._checksum = checksum

    def position(self, solver: Solver[Any]) -> Position[Any] | None:
        """Return where the solver had come to, if it had begun."""
        if self._saved is None:
            return None
        names = {name: self._files[name] for name in (*_tensor_fields(solver), "epoch_start")}
        read = functools.cache(
            lambda file: torch.from_numpy(self._shelf.read(file)).to(self._device)
        )
        volumes, facts = {name: read(file) for name, file in names.items()}, self._saved.facts
        epoch_start, history = (
            volumes.pop("epoch_start"),
            tuple(Epoch(*e) for e in facts["history"]),
        )
        return Position(_state_type(solver)(**volumes, **facts["state"]), epoch_start, history)

    def keep(self, engine: Engine, position: Position[Any]) -> None:
        """Write a checkpoint if one is due. Raises `StoppedError` after it, if asked to stop."""
        stopping = self._stop.requested
        if stopping or self._is_due(position.state.iteration):
            started = monotonic()
            self._save(engine, position)
            self._saved_at = monotonic()
            self._save_seconds = self._saved_at - started
        if stopping:
            raise StoppedError

    def finish(self, volume: Tensor, findings: Findings, samples: Sequence[Tensor]) -> None:
        """Replace the checkpoint by the region's result."""
        arrays = {VOLUME: volume, **{f"{SAMPLE}{n}": each for n, each in enumerate(samples)}}
        write = self._writer(findings.iterations)
        files = {name: write(name, values) for name, values in arrays.items()}
        self._commit(findings.iterations, files, findings.model_dump(mode="json"), finished=True)

    @property
    def _files(self) -> dict[str, ArrayFile]:
        return {} if self._saved is None else self._saved.arrays

    def _is_due(self, iteration: int) -> bool:
        if (every := self._bookmark.every) is not None:
            return every > 0 and iteration % every == 0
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
        return functools.partial(_write, self._shelf, f"{iteration}-{secrets.token_hex(4)}")

    def _commit(
        self, iteration: int, files: dict[str, ArrayFile], facts: Any, finished: bool = False
    ) -> None:
        self._saved = Saved(
            run=self._bookmark.run,
            checksum=self._checksum,
            iteration=iteration,
            finished=finished,
            arrays=files,
            facts=facts,
        )
        self._shelf.commit(self._saved)


def checkpoint_bytes(plan: Plan) -> int:
    """Estimate the size of one region's checkpoint."""
    job = plan.job
    sample = torch.zeros(1, 1, 64, 64)
    warm_start = None if job.prior is None else job.prior.warm_start(sample)
    volumes = 1 + len(_tensor_fields(plan.settings.build_solver()))
    volumes += 0 if warm_start is None else math.ceil(_HALOS * warm_start.numel() / sample.numel())
    volumes += job.keeps_volume * len(plan.fitted)
    kept = job.kept * len(plan.frames_of(plan.fitted)) * job.model.frame_pixels
    return 4 * (volumes * math.prod(job.model.volume_shape) + kept)


def _state_type(solver: Solver[Any]) -> Any:
    return get_type_hints(solver.start)["return"]


def _tensor_fields(solver: Solver[Any]) -> list[str]:
    return [name for name, kind in get_type_hints(_state_type(solver)).items() if kind is Tensor]


def _recall(shelf: CheckpointStore, files: Mapping[str, ArrayFile], name: str) -> Tensor | None:
    return torch.from_numpy(shelf.read(files[name])) if name in files else None


def _write(shelf: CheckpointStore, prefix: str, name: str, value: Tensor) -> ArrayFile:
    return shelf.write(f"{prefix}-{name}", value.cpu().numpy())
