"""Two frames of a run beside their misfit, small enough to be kept with the volume."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from distrecon.engines.protocols import Engine
from distrecon.modalities.common.regions.layout import as_crop
from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.planning.plan import Plan
from distrecon.solvers.blocks import Term, Total

_MOST_SIDE = 512  # pixels
_FEW_ROWS = 24  # fewer show too little, so a sinogram is taken


def take_samples(engine: Engine, plan: Plan, x: Tensor) -> list[Tensor]:
    """Return the measured frame and the misfit of each, as (2, row, column)."""
    samples = []
    for block, frame in _chosen(plan):
        function = functools.partial(_add_sample, len(plan.job.blocks[block]), frame)
        numbers = torch.from_numpy(engine.mean(function, [block], x).numbers).float()
        samples.append(numbers[1:].view(2, -1, int(numbers[0])))
    return samples


def sample_titles(plan: Plan, region: int, names: Sequence[str]) -> list[str]:
    """Say what the samples of a region show, given the names of all frames."""
    part = f" (crop {as_crop(plan.jobs[region].region)})" if len(plan.jobs) > 1 else ""
    titles = []
    for block, frame in _chosen(plan):
        role, frames = "Fitted" if block in plan.fitted else "Held out", plan.job.blocks[block]
        shown = f"the middle row of {len(frames)} frames" if frame is None else names[frames[frame]]
        titles.append(f"{role}: {shown}{part}")
    return titles


def _chosen(plan: Plan) -> list[tuple[int, int | None]]:
    """Return each sample's block, and its frame within that, or None for a sinogram."""
    rows, blocks = plan.job.region[0], plan.job.blocks
    last = len(blocks) - 1
    if isinstance(plan.regions, Slabs) and rows.stop - rows.start < _FEW_ROWS:
        return [(block, None) for block in sorted({0, last})]
    return sorted({(0, 0), (last, len(blocks[last]) // 2)})


def _add_sample(count: int, frame: int | None, term: Term, total: Total, x: Tensor) -> None:
    """Add the sample's width, and then its pixels. Of a complex frame, that is the phase."""
    pictures = []
    for planes in (term.frames, term.assess(x)[1]):
        frames = planes.unflatten(0, (count, -1))[:, -1]
        picture = frames[:, frames.shape[1] // 2] if frame is None else frames[frame]
        step = math.ceil(max(picture.shape) / _MOST_SIDE)
        pictures.append(picture[:: 1 if frame is None else step, ::step])
    total.add_numbers(pictures[0].shape[1], *torch.stack(pictures).flatten().tolist())
