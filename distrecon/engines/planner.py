"""Decide which of a scan's frames are used, how they are grouped, and whether the job fits."""

import math
import statistics
from collections.abc import Callable, Sequence

import numpy as np

from distrecon.cpu.arrays import Floats
from distrecon.data.dataset import Dataset, Scan
from distrecon.engines.binning import Binned, binned
from distrecon.engines.job import FrameSource, Job
from distrecon.engines.layout import Layout
from distrecon.engines.memory import Demand, Load
from distrecon.engines.placement import Site
from distrecon.engines.plan import Plan, count_kept, make_schedule, split_off_holdout
from distrecon.engines.regions import Regions
from distrecon.engines.slabs import Slabs
from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.losses import LOSSES
from distrecon.losses.exposure import LINEAR, Exposure
from distrecon.physics import Geometry, ModelOptions
from distrecon.physics.ct.geometry import CtGeometry
from distrecon.physics.idt.geometry import IdtGeometry
from distrecon.physics.protocols import Model, Window
from distrecon.priors.protocols import Prior
from distrecon.settings import Settings

MAX_BLOCK_SIZE = 1024

_MOST_SLAB_HALO = 2  # slices; the data hold each slice in place, so the prior's reach is short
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
    site, settings = site or Site.in_process(), settings.for_modality(source.geometry.modality)
    geometry, settings = _agree_on_centre(source.geometry, settings)
    kind, loss, binning = settings.kind, LOSSES[settings.loss], settings.bin
    frames, noises = _frames_and_noises(source)
    fitted, held_out = split_off_holdout(_below_max_na(geometry, list(noises), settings), settings)
    if warning := geometry.caution(fitted):
        notes.add(warning)

    def model_of(window: Window) -> Model:
        return kind.build(geometry, window, ModelOptions(settings.periodic, binning))

    whole = model_of(window := cropped(source.shape, settings, notes))
    count = _count_blocks(len(fitted), settings)
    size = math.ceil(len(fitted) / count)
    blocks = _deal(whole.spread(fitted), count) + _deal(held_out, math.ceil(len(held_out) / size))
    prior = settings.build_prior(whole.grid.voxel_um)
    closed_form = kind.closed_form
    inverse = whole.inverse(fitted)
    if (
        inverse
        and inverse.truncated
        and window[1].stop - window[1].start <= source.shape[2] - binning
    ):
        notes.add("The sample is wider than the crop, so values may be off by a smooth offset.")
    kept = count_kept(settings, closed_form) + bool(inverse and inverse.truncated)  # a baseline

    def demand_of(regions: Layout) -> Demand:
        frame_bytes = 4 * math.prod(side.stop - side.start for side in regions.first) // binning**2
        plane_bytes = 4 * max(math.prod(source.shape[1:]), math.prod(whole.finished_size))
        load = Load(size, len(fitted) + len(held_out), frame_bytes, kept, plane_bytes, closed_form)
        return Demand(model_of(regions.first), prior, load, settings, site, regions.number > 1)

    regions = _choose_regions(_undivided(window, whole, prior, settings), settings, demand_of)
    memory = demand_of(regions).share_out()
    if 1 < regions.number < site.workers:
        notes.add(f"There are {counted(regions.number, 'region')}, so some workers will stay idle.")
    noise = statistics.median(noises[frame] for frame in fitted) / binning
    frames = Binned(frames, binning) if binning > 1 else frames

    def job_of(region: Window) -> Job:
        terms = loss.terms(_exposure(source, region, settings))
        model, denoises = model_of(region), settings.traits.denoises
        return Job(
            frames,
            region,
            model,
            terms,
            blocks,
            count,
            noise,
            prior,
            kept,
            scratch,
            denoises=denoises,
        )

    jobs = tuple(map(job_of, regions.windows()))
    schedule = make_schedule(count, settings, site.workers if len(jobs) == 1 else 0, notes)
    return Plan(jobs, regions, schedule, settings, site, memory)


def _agree_on_centre(geometry: Geometry, settings: Settings) -> tuple[Geometry, Settings]:
    """Give both the user's centre, or else the scan's."""
    if not isinstance(geometry, CtGeometry):
        return geometry, settings
    geometry = geometry.with_centre(settings.centre)
    return geometry, settings.model_copy(update={"centre": geometry.centre})


def _exposure(source: Dataset | Scan, region: Window, settings: Settings) -> Exposure | None:
    if not settings.kind.counts_photons:
        return None
    if not isinstance(source, Dataset) or (exposure := source.exposure(region)) is None:
        return LINEAR
    beam = None if exposure.beam is None else binned(exposure.beam, settings.bin)
    return Exposure(beam, binned(exposure.dark, settings.bin), exposure.level)


def _undivided(window: Window, model: Model, prior: Prior | None, settings: Settings) -> Layout:
    if not settings.kind.slice_wise:
        return Regions.over(window, model.reach)
    halo = 0 if prior is None else min(prior.tiling.halo[0], _MOST_SLAB_HALO)
    return Slabs(window, 1, halo, settings.bin)


def _frames_and_noises(source: Dataset | Scan) -> tuple[FrameSource, dict[int, float]]:
    """Return the pixels, and the noise of each usable frame by its index."""
    if not isinstance(source, Dataset):
        return StandIn(), dict.fromkeys(range(source.shape[0]), 0.0)
    records = enumerate(source.contents.frames)
    return source.frames, {i: frame.noise for i, frame in records if frame.left_out is None}


def _choose_regions(
    whole: Layout, settings: Settings, demand_of: Callable[[Layout], Demand]
) -> Layout:
    """Return the whole if it fits, or else the quickest regions that do, or else the smallest."""
    if settings.regions is not None:
        return whole.cut(settings.regions)
    if (demand := demand_of(whole)).least <= demand.budget or settings.periodic:
        return whole

    def rank(regions: Layout) -> tuple[int, int]:
        demand = demand_of(regions)
        rounds = math.ceil(regions.number / max(demand.site.workers, 1))
        return max(demand.least - demand.budget, 0), rounds * demand.model.work

    return min(whole.choices(), key=rank)


def cropped(shape: Sequence[int], settings: Settings, notes: Notes) -> Window:
    """Return the part of the frames that is used."""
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
        if stop - start < settings.bin:
            raise InputError(
                f"--bin {settings.bin} is more than the {stop - start} {name} in use. Lower it."
            )
        if spare := (stop - start) % settings.bin:
            notes.add(f"--bin {settings.bin} leaves out the last {spare} of the {name}.")
        spans.append(slice(start, stop - spare))
    return spans[0], spans[1]


def _below_max_na(geometry: Geometry, frames: Sequence[int], settings: Settings) -> list[int]:
    if settings.max_na is None or not isinstance(geometry, IdtGeometry):
        return list(frames)
    na = geometry.led_na
    chosen = [frame for frame in frames if na[frame] < settings.max_na]
    if not chosen:
        raise InputError(
            f"--max-na {settings.max_na} leaves no frame: the least usable NA is "
            f"{na[list(frames)].min():.3g}. Raise it."
        )
    return chosen


def _count_blocks(frames: int, settings: Settings) -> int:
    if settings.block_size is None:
        rounds = math.ceil(frames / (_BLOCK_MULTIPLE * settings.kind.block_size))
        return min(frames, _BLOCK_MULTIPLE * rounds)
    if min(settings.block_size, frames) > MAX_BLOCK_SIZE:
        raise InputError(
            f"--block-size {settings.block_size} is over the limit of {MAX_BLOCK_SIZE}. Lower it."
        )
    return math.ceil(frames / settings.block_size)


def _deal(frames: Sequence[int], count: int) -> tuple[tuple[int, ...], ...]:
    return tuple(tuple(frames[first::count]) for first in range(count))
