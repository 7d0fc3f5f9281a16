"""What a second worker with blocks gains, and what streaming and checkpoints cost.

The scan has 160 frames of 512², and 32 slices. All other settings are the defaults.
"""

import contextlib
import os
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from unittest import mock

import torch

import distrecon
from benchmarks.engines import stepper
from benchmarks.harness import Figure, race
from benchmarks.scans import write_scan
from distrecon.engines.checkpointer import Checkpointer
from distrecon.engines.on_ray.session import embedded_ray
from distrecon.feedback import Notes
from distrecon.io.dataset import Dataset
from distrecon.modalities.sources import open_source
from distrecon.pipeline.forecast import measure_costs
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources, Node, WorkerResources
from distrecon.planning.time_model import Costs

FRAMES, SIZE, SLICES = 160, 512, 32


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Give the driver one thread."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class OneThreadEach(ClusterResources):
    """Workers that take one thread each, however many cores Ray has."""

    def place(self, nodes: Sequence[Node]) -> list[WorkerResources]:
        return [seat._replace(threads=1) for seat in super().place(nodes)]


def second_worker(dataset: Dataset, costs: Costs) -> Iterator[Figure]:
    """Race one worker against two. Each has a thread, and the driver as many as they together.

    The same race between one and two threads in process shows what the machine's cores can give.
    """
    one, two = (OneThreadEach(count, count, 1, False, 20 * 10**9) for count in (1, 2))
    with (
        embedded_ray(3, 3 * 10**9),
        stepper(dataset, one, cache="1GB") as on_one,
        stepper(dataset, two, cache="1GB") as on_two,
        stepper(dataset, ClusterResources.in_process(), cache="1GB") as here,
    ):
        rivals = {"one": one_thread()(on_one), "two": on_two}
        seconds = race({**rivals, "thread": one_thread()(here), "threads": here}, 15, warm_up=2)
    for name, site in (("one", one), ("two", two)):
        yield Figure(f"An iteration, one-thread workers: {name}", seconds[name], "s")
        yield Figure(
            "  by the model",
            sum(costs.iteration(make_plan(dataset, distrecon.Settings(distribute="blocks"), site))),
            "s",
        )
    yield Figure("Two are faster than one by", seconds["one"] / seconds["two"], "×", at_least=1.7)
    yield Figure("  and two threads in process by", seconds["thread"] / seconds["threads"], "×")


def drop_from_cache(dataset: Dataset) -> None:
    """Have the system forget the frames, so that the next read is from the disk."""
    os.sync()
    for chunk in Path(dataset.frames.location, "frames").iterdir():
        with chunk.open("rb") as file:
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def streaming(dataset: Dataset) -> Iterator[Figure]:
    """Race a cache that holds everything against none, where the blocks' states spill too."""
    site = ClusterResources.in_process()
    with stepper(dataset, site, cache="4GB") as held, stepper(dataset, site, cache=0) as streamed:
        rivals = {"drop": lambda: drop_from_cache(dataset), "streamed": streamed, "held": held}
        seconds = race(rivals, rounds=11, warm_up=2)
    cost = 100 * (seconds["streamed"] / seconds["held"] - 1)
    yield Figure("Streaming from disk costs", cost, "%", at_most=20)


def checkpoints(dataset: Dataset, folder: str) -> Iterator[Figure]:
    """Yield the share of a run of some minutes that goes to checkpoints, the last one included."""
    seconds = []

    def timed(method: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: object) -> None:
            started = time.perf_counter()
            method(*arguments)
            seconds.append(time.perf_counter() - started)

        return call

    with mock.patch.multiple(
        Checkpointer, _save=timed(Checkpointer._save), finish=timed(Checkpointer.finish)
    ):
        run = distrecon.reconstruct(
            dataset.frames.location, f"{folder}/v.zarr", iterations=60, tolerance=0
        ).summary
    name = f"{len(seconds)} checkpoints in {run['seconds']:.0f} s cost"
    yield Figure(name, 100 * sum(seconds) / (run["seconds"] - sum(seconds)), "%", at_most=5)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    with tempfile.TemporaryDirectory() as folder:
        scan = write_scan(Path(folder, "scan"), FRAMES, SIZE, SLICES)
        dataset = open_source(distrecon.import_scan(scan, f"{folder}/frames.zarr")["path"], Notes())
        plan = make_plan(dataset, distrecon.Settings())
        os.sync()  # or the writing of the frames would slow the trial
        costs = one_thread()(measure_costs)(dataset, plan)
        yield from second_worker(dataset, costs)
        yield from streaming(dataset)
        yield from checkpoints(dataset, folder)
