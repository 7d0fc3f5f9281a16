"""One block's light on its way through all layers, and back.

Each worker holds a range of the layers, and the workers form a pipeline: in each round, a worker
takes a few groups of frames through its layers and passes their fields on. A single process is a
pipeline of one.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from distrecon.modalities.common.multislice.propagator import Propagator
from distrecon.numerics import arrays, batches, threads
from distrecon.numerics.communicator import Communicator
from distrecon.numerics.fourier_resizing import resized
from distrecon.numerics.sharding import Sharding, as_slice
from distrecon.operators.protocols import Window

Round = Sequence[Sequence[range]]
"""The groups of frames that each worker takes in one round: one group for each of its threads."""

_GROUP_PIXELS = 2**15  # enough for a step to outweigh Python's part in it
_PIXEL_BYTES = 80  # of a frame's field, its adjoint, its transfer functions and their temporaries


class Layers(ABC):
    """A volume as the layers (2, depth, 1 or frame, row, column) that each group's light meets."""

    depths: Sharding
    """The layers that each worker takes the light through."""

    @property
    def pixel_bytes(self) -> int:
        """The memory of the layers that belong to one frame alone, for each pixel of its field."""
        return 0

    @abstractmethod
    def fetch(self, groups: Round) -> list[Tensor]:
        """Return this worker's layers for each of its own groups."""

    @abstractmethod
    def accumulators(self, layers: Sequence[Tensor], total: Tensor) -> list[Tensor]:
        """Return the arrays that the gradients for these layers are added to."""

    @abstractmethod
    def add_gradients(self, groups: Round, gradients: list[Tensor], total: Tensor) -> None:
        """Carry what the accumulators hold over to the volume `total`. It may empty the list."""


class Sweep:
    """Propagates the light of so many frames, on a grid of this shape."""

    def __init__(
        self,
        communicator: Communicator,
        frames: int,
        shape: tuple[int, int],
        visible: Window,
        rows: Sharding,
        propagator: Callable[[slice], Propagator],
        keeps_fields: bool = False,
        refinement: int = 1,
    ) -> None:
        """`rows` shares out the `visible` rows, and `propagator` builds one for a group.

        If it `keeps_fields`, those behind every layer stay in memory from `forward` until `back`.
        `visible` is part of a grid that is `refinement` times finer than the fields'.
        """
        self._refinement, self._fine_shape = refinement, [refinement * side for side in shape]
        self._keeps_fields, self._kept = keeps_fields, dict[int, tuple[Propagator, Tensor]]()
        self._communicator, self._shape, self._propagator = communicator, shape, propagator
        self._visible, self._rows = (..., *visible), rows
        self._on_last = Sharding.on_one(-3, frames, communicator.size, communicator.size - 1)

    def forward(self, layers: Layers, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return this worker's rows of the fields that the camera sees, and what `back` needs."""
        communicator, fields = self._communicator, list[Tensor]()
        exits = arrays.complex_zeros((len(communicator.own(self._on_last)), *self._shape), device)
        view = exits.new_empty(()).expand(len(exits), *self._fine_shape)[self._visible]
        seen = arrays.empty_like(exits, view.shape)

        def advance(number: int) -> None:
            group = as_slice(groups[communicator.rank][number])
            propagator, first = self._propagator(group), communicator.own(layers.depths).start
            kept = None
            if self._keeps_fields:
                kept = arrays.empty_like(exits, (own[number].shape[1], *fields[number].shape))
                self._kept[group.start] = propagator, kept
            fields[number] = propagator.advance(fields[number], own[number], first, kept)
            if len(exits):
                exits[group] = fields[number]
                seen[group] = self._seen(propagator.camera.apply(fields[number]))

        for groups in self._rounds(layers, device, direction=1):
            fields = self._pass_on(fields, groups[communicator.rank], 1, device)
            if communicator.rank == 0:
                fields = [each.fill_(1) for each in fields]
            own = layers.fetch(groups)
            threads.for_each(advance, range(len(fields)))
            own.clear()
        return communicator.reshard(seen, self._on_last, self._rows), exits

    def back(self, layers: Layers, exits: Tensor, cotangents: Tensor, total: Tensor) -> None:
        """Add the gradient of Re⟨cotangents, the fields that the camera sees⟩ to `total`.

        `exits` comes from `forward`, and is used up.
        """
        communicator, fields, adjoints = self._communicator, list[Tensor](), list[Tensor]()
        cotangents = communicator.reshard(cotangents, self._rows, self._on_last)

        def go_back(number: int, turn: threads.Turn) -> None:
            group = as_slice(groups[communicator.rank][number])
            propagator, kept = self._kept.pop(group.start, None) or (self._propagator(group), None)
            first = communicator.own(layers.depths).start
            if len(exits):
                adjoints[number] = self._spread(cotangents[group], adjoints[number])
                adjoints[number] = propagator.camera.apply(adjoints[number], adjoint=True)
                fields[number] = exits[group]
            fields[number], adjoints[number] = propagator.back(
                fields[number], adjoints[number], own[number], gradients[number], first, turn, kept
            )

        for groups in self._rounds(layers, total.device, direction=-1):
            fields = self._pass_on(fields, groups[communicator.rank], -1, total.device)
            adjoints = self._pass_on(adjoints, groups[communicator.rank], -1, total.device)
            own = layers.fetch(groups)
            gradients = layers.accumulators(own, total)
            threads.in_turns(go_back, len(fields))
            own.clear()
            layers.add_gradients(groups, gradients, total)

    def _seen(self, fields: Tensor) -> Tensor:
        if self._refinement == 1:
            return fields[self._visible]
        return resized(fields, self._fine_shape)[self._visible] * self._refinement

    def _spread(self, seen: Tensor, fields: Tensor) -> Tensor:
        """Return the adjoint of `_seen`, in `fields`."""
        if self._refinement == 1:
            fields.zero_()[self._visible] = seen
            return fields
        (fine := seen.new_zeros((len(seen), *self._fine_shape)))[self._visible] = seen
        return torch.mul(resized(fine, self._shape), self._refinement, out=fields)

    def _rounds(self, layers: Layers, device: torch.device, direction: int) -> Iterator[Round]:
        """Yield the rounds in which the groups pass all workers, by rising or falling rank."""
        frames, pixels, workers = (
            self._on_last.size,
            math.prod(self._shape),
            self._communicator.size,
        )
        if device.type == "cpu":  # neither the threads nor the workers change the groups
            most, size = max(_GROUP_PIXELS // pixels, 1), self._communicator.threads
        else:  # the pipeline needs a group for each worker
            most, size = batches.size(pixels * (_PIXEL_BYTES + layers.pixel_bytes)), 1
            most = min(most, math.ceil(frames / workers))
        groups = Sharding.even(-3, frames, math.ceil(frames / most)).spans
        rounds = dict(enumerate(groups[n : n + size] for n in range(0, len(groups), size)))
        for number in range(len(rounds) + workers - 1):
            yield [rounds.get(number - place, ()) for place in range(workers)][::direction]

    def _pass_on(
        self, done: Sequence[Tensor], groups: Sequence[range], direction: int, device: torch.device
    ) -> list[Tensor]:
        """Send the last round's fields on, and return those of the next groups.

        The worker at the start of the pipeline gets arrays that it must fill itself.
        """
        ranks, rank = range(self._communicator.size), self._communicator.rank
        shapes = ((len(group), *self._shape, 2) for group in groups)
        fields = [torch.view_as_complex(arrays.empty(shape, device)) for shape in shapes]
        self._communicator.all_to_all(
            [(rank + direction, each) for each in done if rank + direction in ranks],
            [(rank - direction, each) for each in fields if rank - direction in ranks],
        )
        return fields
