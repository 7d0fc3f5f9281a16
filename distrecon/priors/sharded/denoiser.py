"""Denoise a sharded volume in the patches of a single process, and so with its result."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from distrecon.numerics import arrays
from distrecon.numerics.communicator import Communicator, Message
from distrecon.numerics.sharding import Sharding, as_slice, narrowed, overlap
from distrecon.priors.patches import Patch, PatchedDenoiser, cut, fitted_to
from distrecon.priors.protocols import Box, Prior, Tiling


class SharedPatches:
    """A volume's patches, and the worker that denoises each and keeps its warm start."""

    def __init__(self, shape: Sequence[int], tiling: Tiling, sharding: Sharding) -> None:
        """Give each worker equally many patches of a volume (z, y, x), near its own shard."""
        workers, axis = len(sharding.spans), sharding.axis
        if (tiling := fitted_to(shape[0], tiling)).by_slice:
            depth = min(math.ceil(shape[0] / workers), tiling.largest[0])
            tiling = tiling._replace(largest=(depth, *tiling.largest[1:]))
        ordered = sorted(cut(shape, tiling), key=lambda patch: patch.core[axis].start)
        self.sharding, self._parts = sharding, dict[range, list[tuple[int, range]]]()
        self.by_worker = [
            ordered[as_slice(own)] for own in Sharding.even(0, len(ordered), workers).spans
        ]

    def parts(self, box: Box) -> list[tuple[int, range]]:
        """Return each worker that holds some of a box, with that part's range along the axis."""
        if (span := self.span(box)) not in self._parts:
            shared = enumerate(overlap(held, span) for held in self.sharding.spans)
            self._parts[span] = [(rank, part) for rank, part in shared if part]
        return self._parts[span]

    def span(self, box: Box) -> range:
        """Return a box's range along the shards' axis."""
        return range(box[self.sharding.axis].start, box[self.sharding.axis].stop)

    def shares(self) -> NDArray[np.float64]:
        """Return each worker's share of the denoiser's work, and of its warm starts."""
        voxels = np.array([sum(_voxels(patch.outer) for patch in own) for own in self.by_worker])
        return voxels / voxels.sum()  # type: ignore[no-any-return]

    def sent_voxels(self) -> NDArray[np.float64]:
        """Return how many voxels of a channel move in one call, as (sender, receiver)."""
        sent = np.zeros((len(self.by_worker),) * 2)
        for rank, own in enumerate(self.by_worker):
            for patch in own:
                for box, counts in ((patch.outer, sent[:, rank]), (patch.core, sent[rank])):
                    for holder, part in self.parts(box):
                        counts[holder] += _voxels(box) * len(part) / len(self.span(box))
        np.fill_diagonal(sent, 0)
        return sent


class ShardedDenoiser(PatchedDenoiser):
    """A `Denoiser` of this worker's shard. What its patches lack comes from the other workers."""

    def __init__(
        self,
        prior: Prior,
        shared: SharedPatches,
        communicator: Communicator,
        recall: Callable[[int], Tensor | None],
    ) -> None:
        super().__init__(prior, recall=recall)
        self._shared, self._communicator = shared, communicator
        self._own = shared.by_worker[communicator.rank]
        self._axis, self._held = shared.sharding.axis, communicator.own(shared.sharding)

    def __call__(self, x: Tensor, sigma: float, only: Sequence[Patch] | None = None) -> Tensor:
        assert only is None
        rank, denoised = self._communicator.rank, arrays.empty(x.shape, x.device)
        fetched = {patch.number: self._room_for(patch.outer, x) for patch in self._own}
        results: dict[int, list[Message]] = {}

        def read(patch: Patch, noisy: Tensor) -> None:
            others = dict(fetched.pop(patch.number))
            for holder, span in self._shared.parts(patch.outer):
                part = self._view(x, patch.outer, span) if holder == rank else others.pop(holder)
                arrays.copy(part, narrowed(noisy, self._axis, span, self._shared.span(patch.outer)))

        def write(patch: Patch, core: Tensor) -> None:
            results[patch.number] = self._room_for(patch.core, x)
            others = dict(results[patch.number])
            for holder, span in self._shared.parts(patch.core):
                place = self._view(denoised, patch.core, span) if holder == rank else others[holder]
                arrays.copy(narrowed(core, self._axis, span, self._shared.span(patch.core)), place)

        self._communicator.all_to_all(
            self._views_for_others(x, lambda patch: patch.outer),
            [message for messages in fetched.values() for message in messages],
        )
        self.denoise_patches(self._own, len(x), x.device, sigma, read, write)
        self._communicator.all_to_all(
            [message for patch in self._own for message in results[patch.number]],
            self._views_for_others(denoised, lambda patch: patch.core),
        )
        return denoised

    def _room_for(self, box: Box, x: Tensor) -> list[Message]:
        """Return an empty array for each part of a box that another worker holds."""
        messages = []
        for holder, span in self._shared.parts(box):
            if holder != self._communicator.rank:
                sides = _sides(box)
                sides[self._axis] = len(span)
                messages.append((holder, arrays.empty((len(x), *sides), x.device)))
        return messages

    def _views_for_others(self, shard: Tensor, box_of: Callable[[Patch], Box]) -> list[Message]:
        """Return the parts of the shard that lie in the other workers' patches."""
        return [
            (rank, self._view(shard, box, span))
            for rank, patches in enumerate(self._shared.by_worker)
            for box in map(box_of, patches)
            if rank != self._communicator.rank
            and (span := overlap(self._held, self._shared.span(box)))
        ]

    def _view(self, shard: Tensor, box: Box, span: range) -> Tensor:
        """Return the part of the shard that lies in a box, and in this range along its axis."""
        across = list(box)
        across[self._axis] = slice(None)
        return narrowed(shard[:, *across], self._axis, span, self._held)


def _sides(box: Box) -> list[int]:
    return [side.stop - side.start for side in box]


def _voxels(box: Box) -> int:
    return math.prod(_sides(box))
