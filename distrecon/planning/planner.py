"""Turn a scan and its settings into a plan, or refuse a run that cannot work or cannot fit."""

import math
import statistics
from dataclasses import dataclass, field, replace

from distrecon.errors import InputError
from distrecon.feedback import Notes, SilentNotes, counted, in_bytes
from distrecon.io.frame_set import FrameSet
from distrecon.io.frame_sources import as_modelled, binned, binned_size
from distrecon.losses import LOSSES, TermBuilder
from distrecon.losses.exposure import LINEAR, Exposure
from distrecon.modalities import modality_of
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.common.regions.layout import Layout
from distrecon.modalities.protocols import Modality, ModelKind
from distrecon.operators.protocols import Model, Window
from distrecon.planning.distribution import choose_distribution
from distrecon.planning.load import Load
from distrecon.planning.memory_model import MemoryModel
from distrecon.planning.partition import (
    count_block_arrays,
    count_blocks,
    make_schedule,
    partition,
    resolve_options,
    split_off_holdout,
)
from distrecon.planning.plan import Plan, Region
from distrecon.planning.resources import ClusterResources
from distrecon.planning.stages import with_first_passes
from distrecon.priors.protocols import Prior
from distrecon.settings.runs import Settings
from distrecon.settings.values import name_prior


def make_plan(
    frames: FrameSet,
    settings: Settings,
    resources: ClusterResources | None = None,
    scratch: str | None = None,
    split: tuple[list[int], list[int]] | None = None,
    copies: int = 1,
) -> Plan:
    """Plan a reconstruction, by default in process. It reads no frame.

    `split` gives the frames to fit and those to hold out, in place of what the settings choose.
    With `copies`, the plan lists each region that many times, for workers to take whole.
    """
    modality, has_tolerance = modality_of(frames.geometry), settings.tolerance is not None
    settings = settings.for_geometry(frames.geometry)
    kind = modality.models[str(settings.model)]
    options, crop = resolve_options(frames, settings, kind, remarks := SilentNotes())
    remarks.add(*_without_effect(options, settings))
    settings = settings.model_copy(update=dict(options)).preferring(
        kind.solver(frames.geometry, options)
    )
    settings = settings.relaxed(kind.relaxation(options))
    resources = resources or ClusterResources.in_process(settings.device)

    def planned(sharded: bool) -> Plan:
        given = frames, modality, kind, options, crop, settings, resources, copies, sharded
        (planner := _Planner(*given)).notes.add(*remarks)
        usable = kind.usable_frames(frames.geometry, frames.records, options, planner.notes)
        plan = planner.plan(*(split or split_off_holdout(usable, settings)), scratch)
        plan = with_first_passes(plan, has_tolerance)
        is_usual = settings.traits.keeps_block_state and settings.prior == kind.prior
        if has_tolerance or not (is_usual and settings.warm_start and len(plan.fitted) == 1):
            return plan
        return replace(plan, enough_fall=plan.model.enough_fall(plan.fitted_frames))

    if not resources.workers or settings.regions not in (None, (1, 1)):
        return planned(sharded=False)
    return choose_distribution(settings.distribute, lambda: planned(False), lambda: planned(True))


def _without_effect(options: ModelOptions, settings: Settings) -> list[str]:
    """Return a note for each option that the solver makes little use of."""
    return [
        f"--{name} shapes only the start of this solver. For FBP alone, add --solver direct."
        for name in options.for_direct_solution
        if options.is_changed(name) and settings.traits.prior_use
    ]


@dataclass
class _Planner:
    frames: FrameSet
    modality: Modality
    kind: ModelKind
    options: ModelOptions
    crop: Window
    settings: Settings
    resources: ClusterResources
    copies: int
    sharded: bool
    notes: Notes = field(default_factory=SilentNotes)

    def plan(self, fitted: list[int], held_out: list[int], scratch: str | None) -> Plan:
        settings, notes, binning = self.settings, self.notes, self.options.binning
        start_frames = self._start_frames(fitted)
        if warning := self.frames.geometry.caution(start_frames):
            notes.add(warning)
        window = self.options.needed_part(self.crop)
        whole = self._model(window)
        count = count_blocks(len(fitted), settings.block_size, self.kind.block_size, whole)
        size = math.ceil(len(fitted) / count)
        prior = settings.build_prior(whole.grid.voxel_um)
        self._fit_workers_to(whole, prior)
        load = self._load(whole, window, fitted, held_out, size)
        layout = self.kind.layout(window, whole, prior, self.options)
        is_direct = self.kind.has_inverse and not (settings.traits.prior_use or self.sharded)
        exact = layout.for_direct_solution(math.prod(whole.volume_shape)) if is_direct else None
        layout = self._choose_layout(exact or layout, prior, load)
        memory_model = self._memory_model(layout, prior, load)
        if memory_model.shortfall and not self.frames.is_imported:
            # The budget that the refusal names must also be enough after the import.
            memory_model = self._memory_model(layout, prior, self._largest_load(load, len(fitted)))
        memory = memory_model.share_out()
        blocks = partition(whole.by_direction(fitted), count)
        blocks += partition(held_out, math.ceil(len(held_out) / size))
        if memory.lacks_shared_memory(self.resources):
            notes.add(
                f"The workers share {in_bytes(memory.object_store)} through Ray's object store, "
                f"but that or /dev/shm has only {in_bytes(self.resources.shared_memory)}. So they "
                "use the disk, which is slow. Enlarge it (in Docker with --shm-size), or use "
                "--distribute volume."
            )
        windows = [layout.window(number) for number in range(math.prod(layout.counts))]
        if len(windows) > 1 and not exact:
            needs = "more memory, more machines, or fewer workers on each"
            if self.resources.gpu:
                needs = "more or larger GPUs, or --device cpu and enough memory on the host"
            notes.add(
                f"The volume is solved in {len(windows)} separate regions, which is an "
                f"approximation. One exact solve needs {needs}."
            )
        if 1 < len(windows) < self.resources.workers:
            notes.add(f"There are {len(windows)} regions, so some workers will stay idle.")
        regions = [
            Region(window, layout.model(number, self._model), *self._term_builder(window))
            for number, window in enumerate(windows)
        ]
        if memory.takes_optional:
            regions = [each._replace(model=each.model.with_optional_memory()) for each in regions]
        sharing = (
            self.resources.workers if len(regions) * self.copies == 1 and not self.sharded else 0
        )
        schedule = make_schedule(count, settings, sharing, notes)
        records = self.frames.records
        noise = statistics.median(records[frame].noise for frame in start_frames)
        return Plan(
            regions=tuple(regions * self.copies),
            layout=layout,
            crop=self.crop,
            has_exact_regions=exact is not None,
            frames=as_modelled(self.frames.frame_source, self.kind.convert, binning),
            blocks=blocks,
            schedule=schedule,
            prior=prior,
            noise=noise / math.sqrt(binning * min(binning, layout.size[0])),
            settings=settings,
            resources=self.resources,
            load=memory_model.load,
            memory=memory,
            notes=tuple(notes),
            scratch=scratch,
            start=self._start_plan(layout, start_frames, scratch),
            options=self.options,
            has_sinograms=self.modality.has_sinograms,
            model_error=self.modality.model_error,
            is_sharded=self.sharded,
            factors=whole.factors(fitted).stronger(
                self.modality.weight_factors.get(name_prior(settings.prior), 1.0)
            ),
        )

    def _fit_workers_to(self, whole: Model, prior: Prior | None) -> None:
        """Refuse what cannot be sharded, and use no more workers than there can be shards."""
        if self.settings.distribute == "volume" and not self.resources.workers:
            self.notes.add(
                "--distribute needs --workers or --cluster, so this runs in one process."
            )
        if not self.sharded:
            return
        for kind, is_able in (
            ("model", most := whole.most_shards),
            ("solver", self.settings.traits.runs_on_shards),
            ("loss", LOSSES[self.settings.loss].runs_on_shards),
            ("prior", prior is None or prior.runs_on_shards),
        ):
            if not is_able:
                raise InputError(
                    f"The {kind} {self.settings.model_dump()[kind]} cannot work on shards of a "
                    "volume. Use --distribute blocks."
                )
        if most < self.resources.workers:
            self.notes.add(
                f"This volume can be cut into only {counted(most, 'shard')}, so the run uses "
                f"{most} of the {self.resources.workers} workers."
            )
            self.resources = self.resources.limited_to(most)

    def _start_plan(self, layout: Layout, fitted: list[int], scratch: str | None) -> Plan | None:
        if self.kind.start is None:
            return None
        settings = self.settings.for_start(
            self.kind.start, layout.counts, "volume" if self.sharded else "blocks"
        )
        return make_plan(self.frames, settings, self.resources, scratch, (fitted, []), self.copies)

    def _start_frames(self, fitted: list[int]) -> list[int]:
        """Return the fitted frames that the model which the run starts from can use."""
        kind = self.modality.models[self.kind.start] if self.kind.start else self.kind
        frames, options = self.frames, self.settings.options_of(kind)
        usable = kind.usable_frames(frames.geometry, frames.records, options, SilentNotes())
        if not (shared := sorted(set(fitted).intersection(usable))):
            raise InputError(
                f"--holdout {self.settings.holdout} leaves no frame that the model "
                f"{self.kind.start} can start from. Raise it."
            )
        return shared

    def _model(self, window: Window) -> Model:
        return self.kind.build(self.frames.geometry, window, self.options)

    def _load(
        self, whole: Model, window: Window, fitted: list[int], held_out: list[int], block_size: int
    ) -> Load:
        kind, traits, inverse = self.kind, self.settings.traits, whole.inverse(fitted)
        truncated = bool(inverse and inverse.truncated)  # then each block keeps a baseline
        unused_columns = self.frames.shape[2] - (window[1].stop - window[1].start)
        if truncated and unused_columns >= self.options.binning:
            self.notes.add(
                "The sample is wider than the crop, so values may be off by a smooth offset."
            )
        plane = self.frames.planes * math.prod(self.frames.shape[1:])
        held = 0 if self.frames.is_imported else self.modality.import_frames
        return Load(
            block_size,
            len(fitted) + len(held_out),
            kept=count_block_arrays(self.settings, kind.closed_form) + truncated,
            plane_bytes=4 * max(plane, math.prod(whole.finished_size)),
            closed_form=kind.closed_form,
            has_start=bool(inverse or kind.start),
            keeps_volume=not (kind.is_linear or traits.batch or traits.needs_gradient),
            volumes_per_thread=kind.volumes_per_thread,
            is_linear=kind.is_linear,
            usual_iterations=kind.usual_iterations,
            import_bytes=4 * held * (window[0].stop - window[0].start) * self.frames.shape[2],
        )

    def _largest_load(self, load: Load, frames: int) -> Load:
        """Return the most that the import can make of a raw scan's load.

        If it leaves frames out, the rest can form larger blocks. If it finds that the sample is
        wider than the detector, each block keeps a baseline.
        """
        block_frames = min(frames, self.settings.block_size or self.kind.block_size)
        block_frames = max(block_frames, load.block_frames)
        kept = count_block_arrays(self.settings, self.kind.closed_form) + self.kind.has_inverse
        return load._replace(block_frames=block_frames, kept=max(kept, load.kept))

    def _memory_model(self, layout: Layout, prior: Prior | None, load: Load) -> MemoryModel:
        regional = math.prod(layout.counts) * self.copies > 1 and not self.sharded

        def of_region(number: int) -> MemoryModel:
            pixels = math.prod(binned_size(layout.window(number), self.options.binning))
            own = load._replace(frame_bytes=4 * self.frames.planes * pixels)
            model = layout.model(number, self._model)
            return MemoryModel(
                model, prior, own, self.settings, self.resources, regional, self.sharded
            )

        return max(map(of_region, sorted(layout.candidates)), key=lambda each: each.least)

    def _choose_layout(self, usual: Layout, prior: Prior | None, load: Load) -> Layout:
        """Return the usual cut if it fits, or else the quickest that does, or the finest."""

        def rank(layout: Layout) -> tuple[int, int]:
            memory = self._memory_model(layout, prior, load)
            rounds = math.ceil(math.prod(layout.counts) / max(self.resources.workers, 1))
            return memory.shortfall, rounds * memory.model.work

        if self.sharded:
            return usual
        if self.settings.regions is not None:
            return usual.cut(self.settings.regions)
        if not rank(usual)[0]:
            return usual
        choices = list(usual.choices())
        return choices[-1] if rank(choices[-1])[0] else min(choices, key=rank)

    def _term_builder(self, window: Window) -> tuple[TermBuilder, Exposure | None]:
        loss, binning = LOSSES[self.settings.loss], self.options.binning
        if loss.nonlinear and not self.kind.is_linear:
            return loss.nonlinear, None
        if (exposure := self.frames.exposure(window)) is None:
            if loss.plain and self.kind.closed_form:
                return loss.plain, None
            return loss.counted, LINEAR
        beam = None if exposure.beam is None else binned(exposure.beam, binning)
        return loss.counted, Exposure(beam, binned(exposure.dark, binning), exposure.level)
