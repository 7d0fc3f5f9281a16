"""Turn a scan and its settings into jobs, and decide whether they fit."""

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from distrecon.engines.protocols import FrameSource, Job
from distrecon.feedback import Notes, SilentNotes, counted
from distrecon.io.dataset import Dataset, Scan
from distrecon.io.frame_sources import Binned, Converted, StandIn, binned
from distrecon.losses import LOSSES
from distrecon.losses.exposure import LINEAR, Exposure
from distrecon.modalities import MODALITIES, Geometry, Modality, ModelKind
from distrecon.modalities.common.regions.grid import Regions
from distrecon.modalities.common.regions.layout import Layout
from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.modalities.common.rotation import Rotation
from distrecon.operators.protocols import Model, Window
from distrecon.planning.frames import Choice, choose_frames, count_blocks, cropped, deal
from distrecon.planning.memory_model import Load, MemoryModel
from distrecon.planning.plan import Plan, count_kept, make_schedule
from distrecon.planning.resources import ClusterResources
from distrecon.priors.protocols import Prior
from distrecon.settings import Settings

_MOST_SLAB_HALO = 2  # slices; the data hold each slice in place, so the prior's reach is short


def make_plan(
    source: Dataset | Scan,
    settings: Settings,
    notes: Notes,
    site: ClusterResources | None = None,
    scratch: str | None = None,
    choice: Choice | None = None,
    copies: int = 1,
) -> Plan:
    """Plan a reconstruction, by default in process and of the frames that the settings choose.

    `scratch` is the `Job`'s. A scan is planned with a `StandIn` for its pixels. With
    `copies`, the plan has that many jobs for each region, which workers take whole.
    """
    geometry, settings = source.geometry, settings.for_modality(source.geometry.modality)
    if isinstance(geometry, Rotation):  # both get the user's centre, or else the scan's
        geometry = geometry.with_centre(settings.centre)
        settings = settings.model_copy(update={"centre": geometry.centre})
    planner = _Planner(
        source, geometry, settings, site or ClusterResources.in_process(), scratch, copies
    )
    choice = choice or choose_frames(source, settings, planner.kind.uses_dark_field, notes)
    if warning := geometry.caution(choice.bright):
        notes.add(warning)
    return planner.plan(choice, notes)


@dataclass(frozen=True)
class _Planner:
    source: Dataset | Scan
    geometry: Geometry
    settings: Settings
    site: ClusterResources
    scratch: str | None
    copies: int

    @property
    def modality(self) -> Modality:
        return MODALITIES[self.geometry.modality]

    @property
    def kind(self) -> ModelKind:
        return self.modality.models[str(self.settings.model)]

    def plan(self, choice: Choice, notes: Notes) -> Plan:
        settings, site, kind = self.settings, self.site, self.kind
        fitted, held_out, _ = choice
        whole = self._model(window := cropped(self.source.shape, settings, notes))
        count = count_blocks(len(fitted), settings.block_size, kind.block_size)
        size = math.ceil(len(fitted) / count)
        blocks = deal(whole.spread(fitted), count) + deal(held_out, math.ceil(len(held_out) / size))
        prior, inverse = settings.build_prior(whole.grid.voxel_um), whole.inverse(fitted)
        truncated = bool(inverse and inverse.truncated)  # then each block keeps a baseline
        if truncated and window[1].stop - window[1].start <= self.source.shape[2] - settings.bin:
            notes.add("The sample is wider than the crop, so values may be off by a smooth offset.")
        load = self._load(whole, size, len(fitted) + len(held_out), truncated)

        def demand_of(regions: Layout) -> MemoryModel:
            pixels = math.prod(side.stop - side.start for side in regions.first) // settings.bin**2
            part = load._replace(frame_bytes=4 * self.modality.planes * pixels)
            return MemoryModel(
                self._model(regions.first),
                prior,
                part,
                settings,
                site,
                regions.number * self.copies > 1,
            )

        regions = _choose_regions(self._undivided(window, whole, prior), settings, demand_of)
        memory = demand_of(regions).share_out()
        if 1 < regions.number < site.workers:
            notes.add(
                f"There are {counted(regions.number, 'region')}, so some workers will stay idle."
            )
        frames, noise = self._frames(), self._noise(choice.bright)
        jobs = tuple(
            Job(
                frames,
                region,
                self._model(region),
                self._terms(region),
                blocks,
                count,
                noise,
                prior,
                load.kept,
                self.scratch,
                denoises=settings.traits.denoises,
                keeps_volume=load.keeps_volume,
            )
            for region in regions.windows() * self.copies
        )
        schedule = make_schedule(count, settings, site.workers if len(jobs) == 1 else 0, notes)
        return Plan(jobs, regions, schedule, settings, site, memory, self._start(choice, regions))

    def _start(self, choice: Choice, regions: Layout) -> Plan | None:
        if self.kind.start is None:
            return None
        settings = self.settings.for_start(self.kind.start, str(regions))
        bright = Choice(choice.bright, [])
        return make_plan(
            self.source, settings, SilentNotes(), self.site, self.scratch, bright, self.copies
        )

    def _model(self, window: Window) -> Model:
        return self.kind.build(self.geometry, window, getattr(self.settings, self.modality.shaping))

    def _load(self, whole: Model, block_frames: int, frames: int, truncated: bool) -> Load:
        kind, traits = self.kind, self.settings.traits
        plane = self.modality.planes * math.prod(self.source.shape[1:])
        return Load(
            block_frames,
            frames,
            kept=count_kept(self.settings, kind.closed_form) + truncated,
            plane_bytes=4 * max(plane, math.prod(whole.finished_size)),
            closed_form=kind.closed_form,
            is_linear=kind.start is None,
            keeps_volume=kind.start is not None and not (traits.batch or traits.needs_gradient),
            volumes_per_thread=kind.volumes_per_thread,
        )

    def _undivided(self, window: Window, model: Model, prior: Prior | None) -> Layout:
        if not self.modality.in_slabs:
            return Regions.over(window, model.reach)
        halo = 0 if prior is None else min(prior.tiling.halo[0], _MOST_SLAB_HALO)
        return Slabs(window, 1, model.reach + halo, self.settings.bin)

    def _frames(self) -> FrameSource:
        source, factor = self.source, self.settings.bin
        frames = source.frames if isinstance(source, Dataset) else StandIn(self.modality.planes)
        fine = frames if self.kind.convert is None else Converted(frames, self.kind.convert)
        return Binned(fine, factor) if factor > 1 else fine

    def _noise(self, frames: list[int]) -> float:
        if not isinstance(self.source, Dataset):
            return 0.0
        records = self.source.contents.frames
        return statistics.median(records[frame].noise for frame in frames) / self.settings.bin

    def _terms(self, region: Window) -> Callable[..., Any]:
        loss, factor = LOSSES[self.settings.loss], self.settings.bin
        if self.kind.start is not None and loss.nonlinear is not None:
            return loss.nonlinear
        if self.kind.closed_form:
            return loss.terms(None)
        exposure = self.source.exposure(region) if isinstance(self.source, Dataset) else None
        if exposure is None:
            return loss.terms(LINEAR)
        beam = None if exposure.beam is None else binned(exposure.beam, factor)
        return loss.terms(Exposure(beam, binned(exposure.dark, factor), exposure.level))


def _choose_regions(
    whole: Layout, settings: Settings, demand_of: Callable[[Layout], MemoryModel]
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
