"""How many bytes the workers of a run will send, under either distribution."""

import math
from typing import NamedTuple

import numpy as np

from distrecon.losses import LOSSES
from distrecon.planning.plan import Plan
from distrecon.planning.prior_on_shards import prior_shares


class IterationTraffic(NamedTuple):
    """The bytes that move in one iteration."""

    total: float = 0.0
    worker: float = 0.0
    """What the busiest shard sends, or what goes to and from a worker that has blocks."""
    node: float = 0.0
    """What the busiest node sends to other nodes, if its workers hold shards."""


def iteration_traffic(plan: Plan) -> IterationTraffic:
    """Estimate the traffic of one iteration. A line search or an inner iteration adds to it."""
    workers, model, traits = plan.resources.workers, plan.model, plan.settings.traits
    if not workers or len(plan.regions) > 1:
        return IterationTraffic()
    volumes, passes = count_transforms(plan)
    if not plan.is_sharded:
        each = volumes * 4 * math.prod(model.basis.shape)
        denoiser = 8 * math.prod(model.volume_shape) * (plan.prior is not None and traits.denoises)
        return IterationTraffic(min(workers, plan.schedule.minibatch) * each + denoiser, each)
    frames = len(plan.fitted_frames) * plan.schedule.minibatch / plan.schedule.blocks
    transposed = np.dot(model.traffic(workers), (volumes, passes * frames))
    sent = prior_shares(model, plan.prior, traits, workers).sent_bytes
    sent += (1 - np.eye(workers)) * transposed / max(workers * (workers - 1), 1)
    nodes = np.arange(workers) // plan.resources.workers_per_node
    leaving = np.bincount(nodes, (sent * (nodes[:, None] != nodes)).sum(1))
    return IterationTraffic(float(sent.sum()), float(sent.sum(1).max()), float(leaving.max()))


def run_traffic(plan: Plan, iterations: int) -> int:
    """Estimate the bytes that move in a run, with its first and last pass over all frames."""
    total, workers = iterations * iteration_traffic(plan).total, plan.resources.workers
    if plan.is_sharded:
        frames = len(plan.fitted_frames) + sum(map(len, plan.blocks))
        total += np.dot(plan.model.traffic(workers), (2, frames))
    elif total:
        total += 2 * min(workers, len(plan.blocks)) * 4 * math.prod(plan.model.basis.shape)
    return round(total)


def count_transforms(plan: Plan) -> tuple[int, int]:
    """Return an iteration's transforms of a volume, and its passes through a block's operator."""
    traits, load = plan.settings.traits, plan.load
    if traits.needs_gradient or (traits.batch and (traits.keeps_block_state or not traits.splits)):
        return 2, 2  # a gradient, or a dual step
    if traits.batch:
        return 4, 2  # a gradient, and the normal equations
    if not load.closed_form:
        return 3, 3  # with a preconditioner
    return 3, 2 + traits.keeps_block_state if LOSSES[plan.settings.loss].is_smooth else 5
