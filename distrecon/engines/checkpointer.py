"""When one region's run is saved, what is saved, and how it is taken up again."""

import functools
import secrets
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from time import monotonic
from typing import Any, cast

import torch
from torch import Tensor

from distrecon.engines.interrupts import Stop, StoppedError
from distrecon.engines.protocols import Engine, Recall, Write
from distrecon.io.checkpoints import Checkpoint, CheckpointStore, SavedArray
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.sharding import SLICES, Sharding, narrowed
from distrecon.planning.disk import checkpoint_seconds
from distrecon.planning.plan import Plan
from distrecon.priors.protocols import ConvexPrior
from distrecon.priors.sharded.formula import formula_sharding
from distrecon.settings.runs import Settings
from distrecon.solvers.loop import Epoch, Position
from distrecon.solvers.problem import Problem
from distrecon.solvers.protocols import Lifted, Solver
from distrecon.solvers.states import declared_fields, declared_state, field_names, saved_fields

VOLUME, SAMPLE = "volume", "sample-"
"""The names of a finished region's arrays. Samples are numbered."""

_LEAST_PAUSE_SECONDS = 60
_PAUSE_PER_SAVE = 30  # so that checkpoints take about 3% of the time


class Checkpointer:
    """Keeps one region's checkpoint up to date.

    Each worker that holds a shard has one, which reads and writes that worker's parts. The leader's
    decides when a checkpoint is due.
    """

    def __init__(
        self, store: CheckpointStore, identity: dict[str, Any], plan: Plan, stop: Stop
    ) -> None:
        """`identity` holds all that shapes the run's result, and is stored in each checkpoint."""
        self._store, self._identity, self._stop = store, identity, stop
        self._device, self._every = plan.device, cast(Settings, plan.settings).checkpoint_every
        self._communicator = plan.model.communicator
        self._shardings = _state_shardings(plan)
        self._pictures = plan.model.volume_shape[:2]
        self._saved = self._store.saved()
        self._checksum, self._prior = 0, dict[str, float]()
        self._save_seconds = checkpoint_seconds(plan)  # until one has been timed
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
        return functools.partial(_recall, self._store, self._files, self._communicator.rank)

    def check_data(self, checksum: int) -> None:
        """Note the frames' checksum, and refuse a checkpoint that was made from other pixels."""
        if self._saved is not None and self._saved.checksum != checksum:
            raise self._store.other_data()
        self._checksum = checksum

    def settled(self, problem: Problem) -> Problem:
        """Return the problem with the prior's weight and unit that its checkpoint began with."""
        own = {"weight": problem.weight, "unit": problem.prior.unit}
        self._prior = own if self._saved is None else self._saved.facts.get("prior", own)
        prior = replace(problem.prior, unit=self._prior["unit"])
        return replace(problem, prior=prior, weight=self._prior["weight"])

    def position(self, solver: Solver[Any], problem: Problem) -> Position[Any] | None:
        """Return where the solver had come to, if it had begun."""
        if self._saved is None:
            return None
        read = functools.cache(self._read)  # an epoch often starts at x itself
        kind, facts = declared_state(type(solver)) or type(solver.start(problem)), self._saved.facts
        names = [name for name in (*field_names(kind), "epoch_start") if name not in facts["state"]]
        volumes = {n: read(self._files[n], self._shardings[n]) for n in names if n in self._files}
        epoch_start = volumes.pop("epoch_start")
        history = tuple(Epoch(*line) for line in facts["history"])
        return Position(kind(**volumes, **facts["state"]), epoch_start, history)

    def after_step(self, engine: Engine, position: Position[Any]) -> None:
        """Write a checkpoint if one is due. Raises `StoppedError` after it, if asked to stop."""
        if position.state.iteration == 1:
            saved_fields(position.state)  # refuse it now, and not at the first checkpoint
        asked = self._stop.requested
        due = self._communicator.is_leader and self._is_due(position.state.iteration)
        stopping, due = self._communicator.all_reduce(torch.tensor([asked, due]).int()).tolist()
        if stopping or due:
            started = monotonic()
            self._save(engine, position)
            self._saved_at = monotonic()
            self._save_seconds = self._saved_at - started
        if stopping:
            raise StoppedError

    def finish(self, iteration: int, volume: Tensor, samples: Sequence[Tensor], facts: Any) -> None:
        """Replace the checkpoint by the region's result, whose `facts` are JSON's values."""
        write = self._writer(iteration)
        files = {VOLUME: _along(write(VOLUME, volume), self._shardings["x"])}
        files |= {f"{SAMPLE}{n}": write(f"{SAMPLE}{n}", each) for n, each in enumerate(samples)}
        self._commit(iteration, gather_saved(self._communicator, files), facts, finished=True)

    def _read(self, saved: SavedArray, sharding: Sharding) -> Tensor:
        if self._communicator.size == 1:
            return torch.from_numpy(self._store.read(saved)).to(self._device)
        own = self._communicator.own(sharding)
        if len(saved.shape) == 2:  # version 1 has a row of icnn's variables for each picture
            whole = torch.from_numpy(self._store.read(saved)).view(*self._pictures, 1, -1)
            return narrowed(whole, SLICES, own).contiguous().to(self._device)
        return torch.from_numpy(self._store.read(saved, sharding.axis, own)).to(self._device)

    @property
    def _files(self) -> dict[str, SavedArray]:
        return {} if self._saved is None else self._saved.arrays

    def _is_due(self, iteration: int) -> bool:
        if self._every is not None:
            return self._every > 0 and iteration % self._every == 0
        pause = max(_LEAST_PAUSE_SECONDS, _PAUSE_PER_SAVE * self._save_seconds)
        return monotonic() - self._saved_at > pause

    def _save(self, engine: Engine, position: Position[Any]) -> None:
        state, write = position.state, self._writer(position.state.iteration)
        files, numbers = {}, {}
        written: dict[int, SavedArray] = {}  # an epoch often starts at x itself
        for name, value in {**saved_fields(state), "epoch_start": position.epoch_start}.items():
            if isinstance(value, Tensor):
                files[name] = written[id(value)] = written.get(id(value)) or _along(
                    write(name, value), self._shardings[name]
                )
            else:
                numbers[name] = value
        files = {**self._files, **engine.save(write), **gather_saved(self._communicator, files)}
        facts = {"state": numbers, "history": position.history, "prior": self._prior}
        self._commit(state.iteration, files, facts)

    def _writer(self, iteration: int) -> Write:
        # A worker that was given up for lost may still be writing, so no name is used twice.
        return functools.partial(_write, self._store, f"{iteration}-{secrets.token_hex(4)}")

    def _commit(
        self, iteration: int, files: dict[str, SavedArray], facts: Any, finished: bool = False
    ) -> None:
        self._saved = Checkpoint(
            run=self._identity,
            checksum=self._checksum,
            iteration=iteration,
            finished=finished,
            arrays=files,
            facts=facts,
        )
        if self._communicator.is_leader:
            # By the driver, so that a leader that was given up for lost can commit nothing more.
            self._communicator.in_driver(functools.partial(self._store.commit, self._saved))


def gather_saved(communicator: Communicator, own: dict[str, SavedArray]) -> dict[str, SavedArray]:
    """Return the arrays whose parts the workers have written. Only the leader gets them."""
    shards = defaultdict(list)
    for written in communicator.gather_json({n: each.model_dump() for n, each in own.items()}):
        for name, fields in written.items():
            shards[name].append(SavedArray(**fields))
    return {name: SavedArray.joined(parts) for name, parts in shards.items()}


def _state_shardings(plan: Plan) -> dict[str, Sharding]:
    """Return how the workers share each tensor that the solver's loop must save."""
    model, fields = plan.model, declared_fields(plan.settings.solver_type, Lifted)
    volume = lifted = model.shardings(model.communicator.size).volume
    if plan.is_sharded and plan.prior and fields and plan.settings.factor:
        lifted = formula_sharding(cast(ConvexPrior, plan.prior), volume, model.volume_shape[1])
    return defaultdict(lambda: volume, dict.fromkeys(fields, lifted))


def _along(saved: SavedArray, sharding: Sharding) -> SavedArray:
    return saved if len(sharding.spans) == 1 else saved.model_copy(update={"axis": sharding.axis})


def _recall(
    store: CheckpointStore,
    files: Mapping[str, SavedArray],
    rank: int,
    name: str,
    sharding_of: Callable[[Sequence[int]], Sharding] | None = None,
) -> Tensor | None:
    if name not in files:
        return None
    if sharding_of is None:
        return torch.from_numpy(store.read(files[name]))
    sharding = sharding_of(files[name].shape)
    return torch.from_numpy(store.read(files[name], sharding.axis, sharding.spans[rank]))


def _write(store: CheckpointStore, prefix: str, name: str, value: Tensor) -> SavedArray:
    return store.write(f"{prefix}-{name}", value.cpu().numpy())
