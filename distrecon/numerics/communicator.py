"""How the workers that hold a volume's shards exchange data.

Every worker must make the same calls in the same order, and from one thread.
"""

import json
import operator
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.numerics.sharding import Sharding, narrowed, overlap, shifted

Message = tuple[int, Tensor]
"""Another worker's rank, and the values that go to it or the view that is filled from it."""

Operation = Literal["sum", "max"]


class Communicator:
    """The communicator of a process that works alone.

    One for several workers overrides `all_reduce` and `_start`.
    """

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size = rank, size
        self.sent_bytes = 0
        """The size of all arrays that this worker has sent to the others."""
        self.in_driver: Callable[[Callable[[], None]], None] = operator.call
        """Has the run's main process call a function for the leader, and waits for that."""

    @property
    def is_leader(self) -> bool:
        """Whether this is the worker that decides and reports for all."""
        return self.rank == 0

    @property
    def threads(self) -> int:
        """The fewest threads that any worker has. All size their batches of work by this."""
        return torch.get_num_threads()

    def own(self, sharding: Sharding) -> range:
        """Return the range that this worker holds."""
        return sharding.spans[self.rank]

    def all_reduce(self, values: Tensor, operation: Operation = "sum") -> Tensor:
        """Combine all workers' small tensors, which may be overwritten, on their own device."""
        return values

    def all_to_all(self, sends: Sequence[Message], receives: Sequence[Message]) -> None:
        """Fill views with what others send. Two workers list their messages in the same order."""
        self.start_all_to_all(sends, receives)()

    def start_all_to_all(
        self, sends: Sequence[Message], receives: Sequence[Message]
    ) -> Callable[[], None]:
        """Begin `all_to_all`, and return the function that waits for its end."""
        sends, receives = ([each for each in some if each[1].numel()] for some in (sends, receives))
        own = ([values for peer, values in some if peer == self.rank] for some in (sends, receives))
        for source, target in zip(*own, strict=True):
            target.copy_(source)
        sends, receives = ([m for m in some if m[0] != self.rank] for some in (sends, receives))
        self.sent_bytes += sum(values.nbytes for _, values in sends)
        return self._start(sends, receives) if sends or receives else lambda: None

    def reshard(self, values: Tensor, source: Sharding, target: Sharding) -> Tensor:
        """Return this worker's part under another sharding: a transpose, or a halo exchange.

        If nothing has to move, it returns the values themselves.
        """
        if self.size == 1 or source == target:
            return values
        whole = list(values.shape)
        whole[source.axis] = source.size
        result = arrays.empty_like(values, target.shape(whole, self.rank))
        held, wanted = self.own(source), self.own(target)
        if source.axis == target.axis:
            sends = [narrowed(values, source.axis, overlap(held, s), held) for s in target.spans]
            views = [
                narrowed(result, source.axis, overlap(wanted, s), wanted) for s in source.spans
            ]
        else:
            sends = [narrowed(values, target.axis, span) for span in target.spans]
            views = [narrowed(result, source.axis, span) for span in source.spans]
        self.all_to_all(list(enumerate(sends)), list(enumerate(views)))
        return result

    def summed(self, values: Tensor, source: Sharding, target: Sharding) -> Tensor:
        """Return this worker's part of the sum of ranges that overlap. It transposes `reshard`."""
        if self.size == 1 or source == target:
            return values
        held, wanted, axis = self.own(source), self.own(target), source.axis
        total = arrays.zeros(target.shape(values.shape, self.rank), values.device)
        sends = [narrowed(values, axis, overlap(held, span), held) for span in target.spans]
        views = [narrowed(total, axis, overlap(wanted, span), wanted) for span in source.spans]
        parts = [arrays.empty_like(view, view.shape) for view in views]
        self.all_to_all(list(enumerate(sends)), list(enumerate(parts)))
        for view, part in zip(views, parts, strict=True):
            view += part
        return total

    def exchange_halo(self, values: Tensor, sharding: Sharding, width: int) -> tuple[Tensor, range]:
        """Return the shard with `width` more rows on each side, and where it lies among those."""
        wider = sharding.with_halo(width, width)
        own, start = self.own(sharding), self.own(wider).start
        return self.reshard(values, sharding, wider), shifted(own, -start)

    def gather(self, values: Tensor, sharding: Sharding) -> Tensor:
        """Return the whole array on the leader, and an empty one on the other workers."""
        return self.reshard(
            values, sharding, Sharding.on_one(sharding.axis, sharding.size, self.size)
        )

    def gather_json(self, value: Any) -> list[Any]:
        """Return each worker's value on the leader, and an empty list on the others."""
        text = torch.frombuffer(bytearray(json.dumps(value).encode()), dtype=torch.uint8)
        lengths = self.all_gather(torch.tensor(len(text))).tolist()
        texts = [text.new_empty(length) for length in lengths] if self.is_leader else []
        self.all_to_all([(0, text)], list(enumerate(texts)))
        return [json.loads(each.numpy().tobytes()) for each in texts]

    def all_gather(self, values: Tensor) -> Tensor:
        """Return all workers' small tensors, stacked in the order of their ranks."""
        stacked = values.new_zeros((self.size, *values.shape))
        stacked[self.rank] = values
        return self.all_reduce(stacked)

    def _start(self, sends: Sequence[Message], receives: Sequence[Message]) -> Callable[[], None]:
        """Do `start_all_to_all`, for messages that involve another worker and are not empty."""
        raise NotImplementedError


SINGLE_PROCESS = Communicator()
