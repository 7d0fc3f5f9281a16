"""The engine of a worker that holds one shard. All workers run the same solver loop."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from distrecon.engines.checkpointer import gather_saved
from distrecon.engines.local import LocalEngine
from distrecon.engines.protocols import Recall, Write
from distrecon.io.checkpoints import SavedArray
from distrecon.numerics.sharded_reductions import ShardedReductions
from distrecon.planning.load import CacheBudget
from distrecon.planning.plan import Plan
from distrecon.priors.protocols import NonconvexPrior, Prior
from distrecon.priors.sharded.denoiser import ShardedDenoiser, SharedPatches
from distrecon.priors.sharded.formula import ShardedFormula, ShardedValue


class ShardEngine(LocalEngine):
    """An `Engine` with this worker's rows of all blocks, and its share of the patches."""

    def __init__(
        self, plan: Plan, device: torch.device, cache: CacheBudget, recall: Recall
    ) -> None:
        model, self._communicator = plan.model, plan.model.communicator
        self.workers = self._communicator.size
        self._shardings = model.shardings(self.workers)
        super().__init__(plan, device, cache, recall)
        self.reduce = ShardedReductions(self._communicator, self._shardings, model.volume_shape)
        if plan.prior is not None and plan.prior.traits.is_convex:
            given = self._communicator, self._shardings.volume, model.volume_shape
            self.formula = ShardedFormula(plan.prior, *given)
        elif plan.prior is not None and plan.prior.traits.is_nonconvex:
            prior = cast(NonconvexPrior, plan.prior)
            self.formula = ShardedValue(prior, self._communicator, self._shardings.volume)

    def save(self, write: Write) -> dict[str, SavedArray]:
        def with_axis(name: str, values: Tensor) -> SavedArray:
            # A patch lies with one worker, so its one part may be joined along any axis.
            axis = self._shardings.of_block_array(values.shape).axis
            return write(name, values).model_copy(update={"axis": axis})

        return gather_saved(self._communicator, super().save(with_axis))

    def warnings(self) -> list[str]:
        if self._device.type == "cpu":
            return []
        return [text for own in self._communicator.gather_json(super().warnings()) for text in own]

    def _make_denoiser(
        self, prior: Prior, recall: Callable[[int], Tensor | None]
    ) -> ShardedDenoiser:
        shared = SharedPatches(
            self._plan.model.volume_shape[1:], prior.tiling, self._shardings.volume
        )
        return ShardedDenoiser(prior, shared, self._communicator, recall)

    def _own_parts(self, recall: Recall) -> Callable[[str], Tensor | None]:
        sharding = self._shardings.of_block_array
        return lambda name: recall(name, sharding)
