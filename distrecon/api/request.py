"""A source and its settings, from the first plan to the solved volume."""

from dataclasses import dataclass
from typing import Any

from distrecon.api.sources import Source, name_of, open_source
from distrecon.engines import open_site, ray_for
from distrecon.feedback import Notes, Progress, SilentNotes
from distrecon.io import checkpoints, stores
from distrecon.io.dataset import Dataset, Scan, write_dataset
from distrecon.numerics.recycling import use_one_heap
from distrecon.operators.protocols import Grid
from distrecon.pipeline.choose_weight.search import search
from distrecon.pipeline.choose_weight.trial_plan import plan_trials
from distrecon.pipeline.region_result import SEARCH
from distrecon.pipeline.resume import check_resume, identify, saved_search, with_saved_regions
from distrecon.pipeline.solve import Conducted, conduct
from distrecon.pipeline.summary import summarise
from distrecon.planning.disk import disk_bytes
from distrecon.planning.frames import cropped
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources
from distrecon.planning.time_model import expected_seconds, measure_costs
from distrecon.settings import Settings

STARTING = "Starting"
"""The stage that begins once all that can be checked beforehand has passed."""


@dataclass(frozen=True)
class Request:
    """A source, and what is to be done with it."""

    opened: Dataset | Scan
    name: str
    settings: Settings
    notes: Notes

    @staticmethod
    def open(source: Source, settings: Settings) -> "Request":
        """Open a source. Of raw frames, only what this run needs will be imported."""
        opened = open_source(source, notes := Notes())
        if not isinstance(opened, Dataset):
            own = settings.for_modality(opened.geometry.modality)
            opened = opened.narrowed(cropped(opened.shape, own, SilentNotes())[0], own.centre)
        return Request(opened, name_of(source), settings, notes)

    def forecast(self) -> dict[str, Any]:
        """Return what `plan` says."""
        opened, settings, notes = self.opened, self.settings, self.notes
        with open_site(settings, notes, self._needed) as site:
            plan = make_plan(opened, settings, notes, site)
        trials = plan_trials(opened, plan, notes)
        return {
            "input": self.name,
            "shape": list(plan.shape),
            "frames_used": len(plan.frames_of(plan.fitted)),
            "regions": len(plan.jobs),
            "region_shape": list(plan.job.model.volume_shape),
            "peak_memory_bytes": max(plan.memory.peak, (trials or plan).memory.peak),
            "disk_bytes": disk_bytes(opened, plan, settings.checkpoint_every != 0),
            **expected_seconds(opened, plan, measure_costs(opened, plan), trials),
            "parameters": plan.parameters(),
            "notes": list(notes),
        }

    def solve(self, work: str, resume: bool, progress: Progress) -> tuple[Conducted, Grid]:
        """Return the result, with the run's summary for its facts. The volume lies in `work`."""
        notes, more = self.notes, dict[str, Any]()
        settings = with_saved_regions(self.settings, work) if resume else self.settings
        with open_site(settings, notes, self._needed, work) as site:
            if self._rehearse(settings, site, work, resume).memory.is_tight:
                use_one_heap()
            progress(STARTING, 0, None)
            dataset = self._dataset(work, progress)
            plan = make_plan(dataset, settings, notes, site, work)
            run, trials = identify(plan, dataset), plan_trials(dataset, plan, notes, work)
            if not resume:
                checkpoints.discard(work)
            elif (iteration := check_resume(run, work)) is None:
                notes.add("There is no checkpoint to resume, so this starts from the beginning.")
            else:
                more["resumed_from"] = iteration
            with ray_for(plan):
                if trials is not None:
                    found = saved_search(work) or search(trials, notes, progress)
                    run[SEARCH] = more[SEARCH] = found.model_dump(mode="json")
                    settings = settings.model_copy(update={"strength": found.strength})
                    plan = make_plan(dataset, settings, SilentNotes(), site, work)
                done = conduct(plan, dataset, work, run, notes, progress)
        summary = summarise(self.name, dataset, plan, done.facts | more, notes)
        return done._replace(facts=summary), plan.job.model.grid

    def _rehearse(
        self, settings: Settings, site: ClusterResources, work: str, resume: bool
    ) -> Plan:
        """Plan before the import, and refuse all that can be seen to fail."""
        plan = make_plan(self.opened, settings, SilentNotes(), site)
        plan_trials(self.opened, plan, SilentNotes())
        if resume:
            check_resume(identify(plan, self.opened), work)
        needed = disk_bytes(self.opened, plan, settings.checkpoint_every != 0)
        stores.need_space(work, needed - checkpoints.size(work))
        return plan

    def _dataset(self, work: str, progress: Progress) -> Dataset:
        if not isinstance(self.opened, Dataset):
            location = f"{work}/frames.zarr"
            return write_dataset(self.opened, location, self.name, self.notes, progress)
        for note in self.opened.contents.notes:
            self.notes.add(note)
        return self.opened

    @property
    def _needed(self) -> list[str]:
        """A file that shows whether a node can read the source. Only the driver reads a scan."""
        opened = self.opened
        return [f"{opened.frames.location}/zarr.json"] if isinstance(opened, Dataset) else []
