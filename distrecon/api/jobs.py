"""Send a reconstruction to a cluster, and look after it."""

from collections.abc import Mapping
from typing import Any

from distrecon.engines.on_ray.jobs import open_jobs
from distrecon.errors import InputError, RunError
from distrecon.exit_codes import BAD_INPUT
from distrecon.feedback import Progress, listing, silent
from distrecon.io import stores
from distrecon.modalities.sources import Location
from distrecon.pipeline.batch.naming import Sources, batch_scans, is_batch
from distrecon.pipeline.destinations import keeps_settings_file
from distrecon.pipeline.reconstruct import STARTING
from distrecon.settings import Settings
from distrecon.settings.arguments import as_arguments
from distrecon.settings.file import settings_path, with_settings_file


def submit(
    source: Location | Sources,
    output: Location,
    *,
    cluster: str,
    settings: Location | None = None,
    overwrite: bool = False,
    resume: bool = False,
    wait: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Run `reconstruct` on the cluster whose dashboard is at this URL. Returns the job's status.

    It returns once the cluster has passed the version, the paths and the plan, or with `wait` once
    the job has ended. From then on the job does not need this process. A list of two or more
    paths becomes one job, which is a batch. If some of its scans fail, that raises nothing.
    """
    merged = with_settings_file({**options, "settings": settings, "cluster": "auto"})
    checked = Settings.checked(merged, "Options")
    if isinstance(source, Mapping) or not checked.fits_a_command:
        raise InputError(
            "A submitted job cannot take arrays or functions. Import the scan to a place that the "
            "cluster can read, and name a prior and a solver; or call reconstruct on one of its "
            "nodes."
        )
    target = stores.normalise(output)
    if is_batch(source):
        volumes = {scan.input: scan.output for scan in batch_scans(source, target)}
    else:
        volumes = {stores.normalise(str(source)): target}
    if len(volumes) == 1:  # the command line takes one input for a single run
        (target,) = volumes.values()
    about = {"input": listing(volumes), "output": target}
    flags: dict[str, Any] = {"overwrite": overwrite, "resume": resume, "json": True}
    if settings is not None:
        file = settings_path(settings)
        if any(keeps_settings_file(each, checked, file) for each in volumes.values()):
            flags["settings"] = file  # the job must know that it is an input
    arguments = as_arguments(checked, output=target, **flags)
    with open_jobs(cluster) as jobs:
        job_id = jobs.submit(["reconstruct", *arguments, "--", *volumes], about)
        try:
            progress("Checking on the cluster", 0, None)
            job = jobs.wait(job_id, STARTING)
            if wait:
                progress(f"Waiting for {job_id}", 0, None)
                job = jobs.wait(job_id)
        except BaseException as error:
            error.add_note(f"The job {job_id} goes on. `distrecon jobs stop` would end it.")
            raise
    if "error" in job and "result" not in job:
        kind = InputError if job["exit_code"] == BAD_INPUT else RunError
        raise kind(f"On the cluster, in job {job_id}: {job['error']}")
    return job


def list_jobs(*, cluster: str) -> dict[str, Any]:
    """Return {"jobs": a short status of each of distrecon's jobs on a cluster}."""
    with open_jobs(cluster) as jobs:
        return {"jobs": jobs.all()}


def job_status(job_id: str, *, cluster: str) -> dict[str, Any]:
    """Describe a job, with its `progress`, its `result` or its `error`."""
    with open_jobs(cluster) as jobs:
        return jobs.status(job_id)


def job_logs(job_id: str, *, cluster: str) -> str:
    """Return all that a job has printed."""
    with open_jobs(cluster) as jobs:
        return jobs.logs(job_id)


def stop_job(job_id: str, *, cluster: str) -> dict[str, Any]:
    """Have a job write a checkpoint and end. Returns its status once it has."""
    with open_jobs(cluster) as jobs:
        jobs.stop(job_id)
        return jobs.wait(job_id)
