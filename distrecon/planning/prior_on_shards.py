"""How the work, the memory and the traffic of a prior fall to the workers that hold shards."""

import math
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from distrecon.operators.protocols import Model
from distrecon.priors.protocols import ConvexPrior, Prior
from distrecon.priors.sharded.denoiser import SharedPatches
from distrecon.priors.sharded.formula import formula_sharding
from distrecon.solvers.protocols import Traits


class PriorShares(NamedTuple):
    """What one use of the prior asks of each worker."""

    work: NDArray[np.float64]
    """Each worker's share of the prior's work, and of what it keeps."""
    sent_bytes: NDArray[np.float64]
    """The bytes that move, as (sender, receiver)."""


def prior_shares(model: Model, prior: Prior | None, solver: Traits, workers: int) -> PriorShares:
    """Return the shares under this solver, which calls either the denoiser or the formula."""
    shape, volume = model.volume_shape, model.shardings(workers).volume
    if prior is None:
        return PriorShares(np.zeros(workers), np.zeros((workers, workers)))
    if solver.denoises:
        patches = SharedPatches(shape[1:], prior.tiling, volume)
        return PriorShares(patches.shares(), 4 * shape[0] * patches.sent_voxels())
    convex = cast(ConvexPrior, prior)
    working = formula_sharding(convex, volume, shape[1])
    if working == volume:
        neighbours = np.eye(workers, k=1) + np.eye(workers, k=-1)
        moved = neighbours * convex.reach[volume.axis] / volume.size
    else:
        there = np.outer(volume.shares, working.shares) * (1 - np.eye(workers))
        moved = there + there.T
    return PriorShares(np.array(working.shares), 4 * math.prod(shape) * moved)
