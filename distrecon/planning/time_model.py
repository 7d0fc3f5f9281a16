"""How long a run will take, given what its parts cost on one core."""

import math
from typing import NamedTuple

import torch

from distrecon.io.frame_set import FrameSet
from distrecon.planning.disk import output_bytes
from distrecon.planning.plan import Plan
from distrecon.planning.resources import ClusterResources

NETWORK_BYTES_PER_SECOND = 1.25e9  # assumed: 10 Gbit/s

_STORE_COPIES = 5  # two points, a sum, and the denoiser's input and result
_LOOSE_TOLERANCE = 0.004  # with a tighter one, a run is taken to reach its limit
_USUAL_ITERATIONS, _USUAL_EPOCHS = 32, 4  # to the default tolerance of a splitting solver
_AUTO_ITERATIONS = 40  # of all trials of --strength auto
_IMPORT_PIXELS_PER_CORE_SECOND = 5e6
_OUTPUT_BYTES_PER_CORE_SECOND = 20e6
_RAY_START_SECONDS = 10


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

    def iteration(
        self, minibatch: int, resources: ClusterResources, speed: float = 1.0
    ) -> Iteration:
        """Carry the costs to other machines. A worker is `speed` times as fast as its cores."""
        workers = max(resources.workers, 1)
        nodes = math.ceil(workers / resources.workers_per_node)
        # Two points spread by doubling, sums meet by fours, and patches go out and come back.
        crossings = 2 * math.log2(nodes) + 3 * math.log(nodes, 4) + 2 * (1 - 1 / nodes)
        network = crossings * self.volume_bytes / NETWORK_BYTES_PER_SECOND
        return Iteration(
            math.ceil(minibatch / workers) * self.block / (speed * resources.threads),
            self.driver / (resources.workers_per_node * resources.threads),
            self.denoiser / (speed * workers * resources.threads),
            _STORE_COPIES * self.copy + network if resources.workers else 0.0,
        )


def expected_seconds(frames: FrameSet, plan: Plan, costs: Costs) -> dict[str, float]:
    """Return the time of an iteration and of the whole run, with the iterations that it assumes."""
    resources, iterations, rounds = plan.resources, plan.iterations, 1
    if plan.settings.tolerance_at(1.0) >= _LOOSE_TOLERANCE:
        iterations = min(iterations, max(_USUAL_ITERATIONS, _USUAL_EPOCHS * plan.schedule.epoch))
    if len(plan.regions) > 1:
        rounds = math.ceil(len(plan.regions) / max(resources.workers, 1))
        resources = plan.of_region(0).resources
    step = sum(costs.iteration(plan.schedule.minibatch, resources))
    passes = 2 * costs.iteration(len(plan.blocks), resources).blocks  # for the scale and the fit
    files = output_bytes(plan) / _OUTPUT_BYTES_PER_CORE_SECOND
    files += frames.import_bytes / 4 / _IMPORT_PIXELS_PER_CORE_SECOND
    fixed = files / torch.get_num_threads() + _RAY_START_SECONDS * bool(plan.resources.workers)
    if plan.trials is not None:
        fixed += _AUTO_ITERATIONS * step * plan.trials.model.work / plan.model.work
    return {
        "seconds": fixed + rounds * (iterations * step + passes),
        "seconds_per_iteration": step,
        "iterations": iterations,
    }
