"""How long a run spends on anything but computing: files, pictures, and starting its workers.

Most of that is Python's own work. So each cost is stated for a machine on which a plain loop takes
`_LOOP_SECONDS`, and is scaled by the time of that loop on this one.
"""

import math
import timeit

import torch

from distrecon.io.frame_set import FrameSet
from distrecon.planning.calibration import calibrator_for
from distrecon.planning.disk import output_bytes
from distrecon.planning.plan import Plan

_LOOP_TURNS, _LOOP_SECONDS = 10**6, 0.045

# Seconds that threads do not share.
_KERNELS_AND_PICTURES = 4.0  # to load the compiled kernels, and to draw the preview and the report
_IMPORTED_FRAME = 7e-3
_READ_FRAME = 1.2e-3
_WRITTEN_SLICE = 10e-3
_RAY = 8.0
# Seconds on one core.
_IMPORTED_BYTE = 20e-9
_WRITTEN_BYTE = 30e-9
_ACTOR = 12.0


def overhead_seconds(frames: FrameSet, plan: Plan, iterations: int, opening: float) -> float:
    """Return the overheads of a run. `opening` is the time that it took to open the frames."""
    cores, workers = torch.get_num_threads(), plan.resources.workers
    raw_frames = 0 if frames.is_imported else frames.shape[0]
    seconds = _KERNELS_AND_PICTURES + raw_frames * _IMPORTED_FRAME
    seconds += _reads(plan, iterations) * _READ_FRAME + math.prod(plan.shape[:2]) * _WRITTEN_SLICE
    seconds += (frames.import_bytes * _IMPORTED_BYTE + output_bytes(plan) * _WRITTEN_BYTE) / cores
    if calibrator := calibrator_for(frames.geometry, plan):
        seconds += calibrator.seconds(len(plan.fitted_frames)) / cores
    if workers:
        starts = 1 + len(plan.starts) * (not plan.is_sharded) + bool(plan.trials)
        actors = plan.resources.workers_per_node + (not plan.is_sharded)
        seconds += _RAY + starts * _ACTOR * max(actors / cores, 1)
    loop = min(timeit.repeat("total += 1", "total = 0", number=_LOOP_TURNS, repeat=3))
    # The import opens each file twice more.
    return seconds * loop / _LOOP_SECONDS + opening * (3 if raw_frames else 1)


def _reads(plan: Plan, iterations: int) -> float:
    """Return how often the busiest process reads a frame from the dataset."""
    load, workers = plan.load, max(plan.resources.workers, 1)
    uncached = max(1 - plan.memory.cache.frames / (load.frame_bytes * load.frames), 0)
    again = iterations * plan.schedule.minibatch * load.block_frames + load.frames
    reads = len(plan.regions) * (load.frames + uncached * again)
    return reads if plan.is_sharded else reads / workers
