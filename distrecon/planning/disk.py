"""How much disk a run will take."""

import math

from distrecon.engines.checkpointer import checkpoint_bytes
from distrecon.io.dataset import Dataset, Scan, import_bytes
from distrecon.planning.plan import Plan


def disk_bytes(source: Dataset | Scan, plan: Plan, checkpoints: bool = True) -> int:
    """Return the most that the work folder holds."""
    at_once = min(len(plan.jobs), max(plan.site.workers, 1))
    results = 4 * len(plan.jobs) * math.prod(plan.job.model.volume_shape)
    # A checkpoint is removed only once the next is whole.
    solving = plan.memory.spilled + 2 * checkpoints * at_once * checkpoint_bytes(plan)
    return import_bytes(source) + results + max(solving, output_bytes(plan))


def output_bytes(plan: Plan) -> int:
    """Return the size of the volume with its pyramid."""
    return 4 * math.prod(plan.shape) * 4 // 3
