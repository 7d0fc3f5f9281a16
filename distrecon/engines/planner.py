"""Decide which of a scan's frames are used, how they are grouped, and whether the job fits."""

import math
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from distrecon.cpu.arrays import Floats
from distrecon.data.dataset import Dataset, Scan
from distrecon.engines.job import FrameSource, Job
from distrecon.engines.memory import Demand, Load
from distrecon.engines.placement import Site
from distrecon.engines.plan import Plan, count_kept, make_schedule, split_off_holdout
from distrecon.engines.regions import Regions
from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.losses import LOSSES
from distrecon.physics import MODELS, Geometry
from distrecon.physics.protocols import Model, Window
from distrecon.settings import Settings

MAX_BLOCK_SIZE = 1024

_BLOCK_SIZE = 20  # the prox's solve grows with its cube, and is cheap up to here
_BLOCK_MULTIPLE = 4  # so that one, two or four workers get equal shares


class StandIn:
    """A `FrameSource` of noise, for a scan whose pixels are unread."""

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        shape = len(indices), *(side.stop - side.start for side in region)
        return np.random.default_rng(0).random(shape, np.float32) - np.float32(0.5)


def make_plan(
    source: Dataset | Scan,
    settings: Settings,
    notes: Notes,
    site: Site | None = None,
    scratch: str | None = None,
) -> Plan:
    """Plan a reconstruction, by default in process. `scratch` is the `Job`'s.

    A scan is planned as if every frame were usable, and with a `StandIn` for its pixels.
    """
    site, geometry = site or Site.in_process(), source.geometry
    frames, noises = _frames_and_noises(source)
    fitted, held_out = split_off_holdout(_below_max_na(geometry, list(noises), settings), settings)
    if warning := geometry.aliasing(fitted):
        notes.add(warning)

    def model_of(window: Window) -> Model:
        return MODELS[settings.model](geometry, window, settings.periodic)

    whole = model_of(window := _crop(source.shape, settings))
    count = _count_blocks(len(fitted), settings)
    size = math.ceil(len(fitted) / count)
    blocks = _deal(whole.spread(fitted), count) + _deal(held_out, math.ceil(len(held_out) / size))
    prior, kept = settings.build_prior(whole.grid.voxel_um), count_kept(settings)

    def demand_of(regions: Regions) -> Demand:
        frame_bytes = 4 * math.prod(side.stop - side.start for side in regions.first)
        plane_bytes = 4 * math.prod(source.shape[1:])
        load = Load(size, len(fitted) + len(held_out), frame_bytes, kept, plane_bytes)
        return Demand(model_of(regions.first), prior, load, settings, site, regions.number > 1)

    regions = _choose_regions(window, whole.reach, settings, demand_of)
    memory = demand_of(regions).share_out()
    if 1 < regions.number < site.workers:
        notes.add(f"There are {counted(regions.number, 'region')}, so some workers will stay idle.")
    noise = statistics.median(noises[frame] for frame in fitted)
    loss = LOSSES[settings.loss]
    jobs = tuple(
        Job(frames, each, model_of(each), loss, blocks, count, noise, prior, kept > 0, scratch)
        for each in regions.windows()
    )
    schedule = make_schedule(count, settings, site.workers if len(jobs) == 1 else 0, notes)
    return Plan(jobs, regions, schedule, settings, site, memory)


def _frames_and_noises(source: Dataset | Scan) -> tuple[FrameSource, dict[int, float]]:
    """Return the pixels, and the noise of each usable frame by its index."""
    if not isinstance(source, Dataset):
        return StandIn(), dict.fromkeys(range(source.shape[0]), 0.0)
    records = enumerate(source.contents.frames)
    return source.frames, {i: frame.noise for i, frame in records if frame.left_out is None}


def _choose_regions(
    window: Window, reach: int, settings: Settings, demand_of: Callable[[Regions], Demand]
) -> Regions:
    """Return the whole if it fits, or else the quickest regions that do, or else the smallest."""
    if settings.regions is not None:
        return Regions.cut(window, settings.regions, reach)
    whole = Regions.cut(window, (1, 1), reach)
    if (demand := demand_of(whole)).least <= demand.budget or settings.periodic:
        return whole

    def rank(regions: Regions) -> tuple[int, int]:
        demand = demand_of(regions)
        rounds = math.ceil(regions.number / max(demand.site.workers, 1))
        return max(demand.least - demand.budget, 0), rounds * demand.model.frame_pixels

    return min(Regions.choices(window, reach), key=rank)


def _crop(shape: Sequence[int], settings: Settings) -> Window:
    spans = []
    for name, size, (start, stop) in zip(
        ("rows", "columns"), shape[1:], settings.crop, strict=True
    ):
        stop = size if stop is None else stop
        if not start < stop <= size:
            raise InputError(
                f"--crop asks for {name} {start}:{stop}, but the frames have {name} 0:{size}. "
                "Give a range within that, with its start before its end."
            )
        spans.append(slice(start, stop))
    return spans[0], spans[1]


def _below_max_na(geometry: Geometry, frames: Sequence[int], settings: Settings) -> list[int]:
    na = geometry.led_na
    chosen = [frame for frame in frames if na[frame] < (settings.max_na or math.inf)]
    if not chosen:
        raise InputError(
            f"--max-na {settings.max_na} leaves no frame: the least usable NA is "
            f"{na[list(frames)].min():.3g}. Raise it."
        )
    return chosen


def _count_blocks(frames: int, settings: Settings) -> int:
    if settings.block_size is None:
        return min(frames, _BLOCK_MULTIPLE * math.ceil(frames / (_BLOCK_MULTIPLE * _BLOCK_SIZE)))
    if min(settings.block_size, frames) > MAX_BLOCK_SIZE:
        raise InputError(
            f"--block-size {settings.block_size} is over the limit of {MAX_BLOCK_SIZE}. Lower it."
        )
    return math.ceil(frames / settings.block_size)


def _deal(frames: Sequence[int], count: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(frames[first::count]) for first in range(count))
