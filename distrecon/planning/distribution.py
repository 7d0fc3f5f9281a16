"""Choose between the two ways to distribute a run, and share a volume out again after a loss."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from distrecon.errors import InputError, RunError
from distrecon.planning.memory_model import MemoryModel, TooLargeError, memory_option
from distrecon.planning.plan import Plan
from distrecon.planning.resources import WorkerResources
from distrecon.planning.time_model import assumed_hardware, nominal_costs


def choose_distribution(
    asked: str, on_blocks: Callable[[], Plan], on_shards: Callable[[], Plan]
) -> Plan:
    """Return the plan that was asked for. For "auto" it is the faster of those that fit.

    Blocks fall back on regions, which are an approximation, and so lose to any shards that fit.
    They also lose on GPUs, where they would pass the volume through the host in every iteration.
    """
    if asked != "auto":
        return on_shards() if asked == "volume" else on_blocks()
    plans, refusals = [], []
    for make in (on_blocks, on_shards):
        try:
            plans.append(make())
        except TooLargeError as refusal:
            refusals.append(refusal)
        except InputError:  # shards may be impossible, but any other fault is the same for both
            if make is on_blocks:
                raise
    if not plans:
        raise _best_refusal(*refusals)
    return min(plans, key=_cost)


def _cost(plan: Plan) -> tuple[bool, bool, bool, float]:
    seconds = sum(nominal_costs(plan).iteration(plan, assumed_hardware(plan.resources)))
    is_approximate = len(plan.regions) > 1 and not plan.has_exact_regions
    uses_host = plan.resources.gpu and not (plan.is_sharded or len(plan.regions) > 1)
    return is_approximate, uses_host, plan.memory.lacks_shared_memory(plan.resources), seconds


def _best_refusal(of_blocks: TooLargeError, of_shards: TooLargeError | None = None) -> InputError:
    """Return the refusal that names the least memory, and what an exact solve would need."""
    if of_shards is None:
        return of_blocks
    if of_shards.least_bytes <= of_blocks.least_bytes:
        return of_shards
    exact = memory_option(of_shards.least_bytes)
    return InputError(f"{of_blocks} On shards, which need no regions, it would fit with {exact}.")


def on_remaining_workers(plan: Plan, workers: Sequence[WorkerResources]) -> Plan:
    """Return a sharded plan for these workers. Raises `RunError` if it no longer fits on them."""
    if len(workers) == plan.resources.workers:
        return plan
    resources = plan.resources.of(workers)
    memory = MemoryModel(plan.model, plan.prior, plan.load, plan.settings, resources, sharded=True)
    if memory.shortfall:
        raise RunError(
            f"Too few workers are left. {memory.shortage()} Bring the cluster back to "
            f"{plan.resources.workers} workers, or give the others more memory."
        )
    start = plan.start and on_remaining_workers(plan.start, workers)
    return replace(plan, resources=resources, memory=memory.share_out(), start=start)
