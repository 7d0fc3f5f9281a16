"""An IPA iteration at 1024² × 32 slices and 80 frames, in process and on two block workers.

The settings are the defaults: margins, TV, and all four blocks. Both engines are up at once.
"""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import distrecon
from benchmarks.harness import Figure, race
from benchmarks.scans import SIZE, SLICES, write_scan
from distrecon.engines.launch import private_ray
from distrecon.feedback import Notes, silent
from distrecon.io.dataset import Dataset
from distrecon.modalities.sources import open_source
from distrecon.pipeline.problem import build_problem, open_surveyed
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources

FRAMES = 80


@contextlib.contextmanager
def stepper(
    dataset: Dataset, site: ClusterResources, **options: object
) -> Iterator[Callable[[], None]]:
    """Yield a function that takes one more step."""
    settings = distrecon.Settings(distribute="blocks", **options)
    plan = make_plan(dataset, settings, site)
    with private_ray(plan), open_surveyed(plan, silent) as (engine, found):
        solver, problem = settings.build_solver(), build_problem(engine, plan, found)
        states = [solver.start(problem)]
        yield lambda: states.append(solver.step(problem, states.pop()))
        states.clear()


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "scan"), FRAMES, SIZE, SLICES)
        dataset = open_source(distrecon.import_scan(scan, f"{folder}/frames.zarr")["path"], Notes())
        here = ClusterResources.in_process()
        two = here._replace(workers=2, workers_per_node=2, threads=max(here.threads // 2, 1))
        with (
            stepper(dataset, here, solver="ipa") as local,
            stepper(dataset, two, solver="ipa") as on_ray,
        ):
            seconds = race({"local": local, "ray": on_ray}, rounds=9, warm_up=2)
    yield Figure("An iteration in process", seconds["local"], "s")
    yield Figure("An iteration on two Ray workers", seconds["ray"], "s")
    yield Figure("Ray over in process", seconds["ray"] / seconds["local"], "×", at_most=1.3)
