"""A batch from start to end."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from distrecon.engines.launch import open_machines, run_scans_on_workers
from distrecon.errors import InputError, RunError
from distrecon.exit_codes import explain, worst
from distrecon.feedback import Notes, Progress, counted, in_bytes, listing, logger
from distrecon.io import stores
from distrecon.modalities.sources import Location
from distrecon.pipeline.batch.naming import BatchScan, batch_scans
from distrecon.pipeline.batch.scan import BatchOptions, Outcome, failed, run_scan, settled
from distrecon.pipeline.batch.sharing import with_absolute_paths, worker_settings
from distrecon.pipeline.destinations import load_volume
from distrecon.pipeline.reconstruct import STARTING
from distrecon.planning.resources import ClusterResources, own_cores
from distrecon.results import Batch, Reconstruction

_STAGE = "Reconstructing scans"


@own_cores()
def run_batch(
    sources: Sequence[Location], output: Location, options: BatchOptions, progress: Progress
) -> Batch:
    """Reconstruct each scan that is not done yet into a folder. One that fails stops no other."""
    started, folder = time.perf_counter(), stores.normalise(output)
    scans, notes, workers = batch_scans(sources, folder), Notes(), 0
    outcomes: dict[str, Outcome] = {}

    def finish(outcome: Outcome) -> None:
        outcomes[outcome["name"]] = outcome
        if "error" in outcome:
            logger.warning(f"{outcome['name']} failed. {outcome['error']}")
        else:
            logger.info(f"{outcome['name']} is {outcome['status']}.")

    try:
        for outcome in filter(None, (settled(scan, options) for scan in scans)):
            finish(outcome)
        if waiting := [scan for scan in scans if scan.name not in outcomes]:
            files = [scan.input for scan in waiting if _is_readable_file(scan.input)]
            with _created(folder), open_machines(options.settings, notes, files, folder) as found:
                resources = found.limited_to(len(waiting))
                run = _run_on_workers if (workers := resources.workers) else _run_in_turn
                run(waiting, options, resources, finish, progress)
    except KeyboardInterrupt as error:
        done = sum("result" in each for each in outcomes.values())
        again = "with --resume added" if options.starts_again else "again"
        error.__notes__ = [  # in place of the single scan's advice
            f"{done} of {counted(len(scans), 'scan')} are done. To go on, run this command {again}."
        ]
        raise
    summary = {"output": folder, **summarise([outcomes[scan.name] for scan in scans])}
    summary |= {"workers": workers, "seconds": time.perf_counter() - started, "notes": list(notes)}
    results = {
        name: Reconstruction(functools.partial(load_volume, volume), outcome["result"], volume)
        for name, _, volume in scans
        if "result" in (outcome := outcomes[name])
    }
    return Batch(results, summary)


def summarise(outcomes: list[Outcome]) -> dict[str, Any]:
    """Return the keys `scans` and `exit_code`, and `error` if any scan has one."""
    summary = {"scans": outcomes, "exit_code": worst(each["exit_code"] for each in outcomes)}
    if names := [each["name"] for each in outcomes if "error" in each]:
        total = counted(len(outcomes), "scan")
        summary["error"] = f"{len(names)} of {total} failed: {listing(names)}."
    return summary


def _run_in_turn(
    scans: Sequence[BatchScan],
    options: BatchOptions,
    _: ClusterResources,
    finish: Callable[[Outcome], None],
    progress: Progress,
) -> None:
    for number, scan in enumerate(scans, 1):
        logger.info(f"Scan {number} of {len(scans)}: {scan.name}")
        finish(run_scan(scan, options, options.settings, progress))


def _run_on_workers(
    scans: Sequence[BatchScan],
    options: BatchOptions,
    resources: ClusterResources,
    finish: Callable[[Outcome], None],
    progress: Progress,
) -> None:
    options = options._replace(settings=with_absolute_paths(options.settings))
    own, left = worker_settings(options.settings, resources), {scan.name: scan for scan in scans}
    tasks = {scan.name: functools.partial(run_scan, scan, options, own) for scan in scans}
    logger.info(
        f"Computing in {resources.describe()} and {in_bytes(own.memory or 0)} of memory, on one "
        "scan at a time."
    )

    def take(name: str, result: Outcome | RunError) -> None:
        scan = left.pop(name)
        outcome = failed(scan, *explain(result)) if isinstance(result, RunError) else result
        for note in outcome.get("result", {}).get("notes", ()):  # a worker's are not seen
            logger.warning(f"{name}: {note}")
        finish(outcome)
        progress(_STAGE, len(scans) - len(left), len(scans))

    progress(STARTING, 0, None)
    progress(_STAGE, 0, len(scans))
    run_scans_on_workers(resources, tasks, take)


def _is_readable_file(location: str) -> bool:
    """Return whether every node must see this input. One that this process cannot fails alone."""
    return os.access(location, os.R_OK) and Path(location).is_file()


@contextlib.contextmanager
def _created(folder: str) -> Iterator[None]:
    """Make a local folder, and remove it again if it was new and stays empty."""
    if stores.is_url(folder) or stores.exists(folder):
        yield
        return
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Choose another output."
        ) from None
    try:
        yield
    finally:
        stores.remove_if_empty(folder)
