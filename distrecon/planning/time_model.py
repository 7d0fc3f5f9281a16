"""How long a run will take, given what its parts cost on one core."""

import math
from typing import NamedTuple

from distrecon.planning.plan import Plan
from distrecon.planning.prior_on_shards import prior_shares
from distrecon.planning.resources import ClusterResources
from distrecon.planning.traffic import count_transforms, iteration_traffic

_STORE_COPIES = 5  # two points, a sum, and the denoiser's input and result
_LOOSE_TOLERANCE = 0.004  # with a tighter one, a run is taken to reach its limit
_USUAL_EPOCHS = 4  # to the default tolerance of a splitting solver
_AUTO_ITERATIONS = 40  # of all trials of --strength auto
_RAY_CALL_SECONDS = 0.004
_CALLS_ON_BLOCKS = 4  # in an iteration, one after the other; shards make one
_REDUCTIONS, _INNER_REDUCTIONS = 3, 4  # in an iteration, and in each inner iteration of a block
_UNSHARED_LAYERS = 3  # the work on a frame's propagator and camera, in multi-slice layers

# Nominal seconds on one core, which are enough to compare the two distributions.
_SECONDS_PER_VOXEL = 12e-9  # for the transforms and the solver's arithmetic, and for the prior
_SECONDS_PER_PIXEL = 12e-9  # of a block's frames
_SECONDS_PER_VOXEL_AND_FRAME, _NONLINEAR_FACTOR = 0.2e-9, 60
_COPY_SECONDS_PER_BYTE = 0.3e-9


class Hardware(NamedTuple):
    """What the model assumes of the machines. The defaults are CPUs, joined at 10 Gbit/s."""

    speed: float = 1.0
    """How many times as fast a worker is as its cores."""
    network_bytes_per_second: float = 1.25e9
    """What a node can send to other nodes."""
    worker_bytes_per_second: float = 0.8e9
    """What a shard can pack and send, while it receives and unpacks as much."""
    message_seconds: float = 2e-4
    """The delay of one message between shards."""


CPUS = Hardware()
_GPU_IN_CORES = 100  # assumed, from the ratio of their memories' bandwidths


def assumed_hardware(resources: ClusterResources) -> Hardware:
    """Return what is assumed of these machines. The GPUs of a node are joined by PCIe 4."""
    if not resources.gpu:
        return CPUS
    speed = _GPU_IN_CORES / resources.threads
    return Hardware(speed, worker_bytes_per_second=25e9, message_seconds=2e-5)


class Iteration(NamedTuple):
    """The seconds of one iteration. Its parts take turns."""

    blocks: float
    driver: float
    denoiser: float
    transfer: float


class Costs(NamedTuple):
    """What the parts of an iteration take on one core, in seconds."""

    block: float
    driver: float
    """The time of the transforms, and of the solver's own arithmetic."""
    denoiser: float
    copy: float
    """The time of one copy of a volume into Ray's object store."""
    volume_bytes: float
    passes: float = 0.0
    """The time of one block in the passes before and after the solve, for the scale and the fit."""

    def iteration(self, plan: Plan, hardware: Hardware = CPUS) -> Iteration:
        """Carry the costs to a plan's machines."""
        if plan.is_sharded:
            return self._on_shards(plan, hardware)
        resources = plan.of_region(0).resources if len(plan.regions) > 1 else plan.resources
        workers, power = max(resources.workers, 1), hardware.speed * resources.threads
        nodes = math.ceil(workers / resources.workers_per_node)
        # Two points spread by doubling, sums meet by fours, and patches go out and come back.
        crossings = 2 * math.log2(nodes) + 3 * math.log(nodes, 4) + 2 * (1 - 1 / nodes)
        transfer = _STORE_COPIES * self.copy + _CALLS_ON_BLOCKS * _RAY_CALL_SECONDS
        transfer += crossings * self.volume_bytes / hardware.network_bytes_per_second
        return Iteration(
            math.ceil(plan.schedule.minibatch / workers) * self.block / power,
            self.driver / (resources.workers_per_node * resources.threads),
            self.denoiser / (workers * power),
            transfer if resources.workers else 0.0,
        )

    def _on_shards(self, plan: Plan, hardware: Hardware) -> Iteration:
        workers, minibatch = plan.resources.workers, plan.schedule.minibatch
        power, shardings = hardware.speed * plan.resources.threads, plan.model.shardings(workers)
        share = shardings.kept_volume.largest_share
        if not plan.is_linear and workers > 1:  # a pipeline takes time to fill and to empty
            share += _UNSHARED_LAYERS / shardings.kept_volume.size
            share *= 1 + (workers - 1) * plan.resources.threads / plan.load.block_frames
        prior = prior_shares(plan.model, plan.prior, plan.settings.traits, workers).work.max()
        traffic, (volumes, passes) = iteration_traffic(plan), count_transforms(plan)
        reductions = _REDUCTIONS + minibatch * (1 if plan.load.closed_form else _INNER_REDUCTIONS)
        transposes = (volumes + minibatch * passes) * any(plan.model.traffic(workers))
        messages = 2 * reductions * math.log2(workers) + transposes * (workers - 1)
        sending = max(
            traffic.worker / hardware.worker_bytes_per_second,
            traffic.node / hardware.network_bytes_per_second,
        )
        return Iteration(
            minibatch * self.block * share / power,
            self.driver * shardings.volume.largest_share / power,
            self.denoiser * float(prior) / power,
            sending + messages * hardware.message_seconds + _RAY_CALL_SECONDS,
        )


def nominal_costs(plan: Plan) -> Costs:
    """Return rough costs from a plan's sizes alone, so that a choice by them is always the same."""
    voxels, model = math.prod(plan.model.volume_shape), plan.model
    per_voxel = _SECONDS_PER_VOXEL_AND_FRAME * (1 if plan.is_linear else _NONLINEAR_FACTOR)
    block = plan.load.block_frames * (per_voxel * voxels + _SECONDS_PER_PIXEL * model.frame_pixels)
    driver = _SECONDS_PER_VOXEL * voxels
    denoiser = 0 if plan.prior is None else driver
    return Costs(block, driver, denoiser, _COPY_SECONDS_PER_BYTE * 4 * voxels, 4 * voxels)


def expected_seconds(plan: Plan, costs: Costs) -> dict[str, float]:
    """Return the time of an iteration and of all computing, with the iterations that it assumes."""
    iterations, parts = plan.iterations, costs.iteration(plan)
    if plan.settings.tolerance_at(1.0) >= _LOOSE_TOLERANCE:
        usual = max(plan.load.usual_iterations, _USUAL_EPOCHS * plan.schedule.epoch)
        iterations = min(iterations, usual)
    step, epochs = sum(parts), len(plan.blocks) / plan.schedule.minibatch
    passes = costs._replace(block=costs.passes).iteration(plan).blocks * epochs + parts.driver
    rounds = math.ceil(len(plan.regions) / max(plan.resources.workers, 1))
    seconds = rounds * (iterations * step + passes)
    if plan.trials is not None:
        seconds += _AUTO_ITERATIONS * step * plan.trials.model.work / plan.model.work
    return {"seconds": seconds, "seconds_per_iteration": step, "iterations": iterations}
