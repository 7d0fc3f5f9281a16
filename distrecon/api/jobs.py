"""Send a reconstruction to a cluster, and look after it."""

from collections.abc import Mapping
from typing import Any

from distrecon.engines.on_ray.jobs import open_jobs
from distrecon.errors import InputError, RunError
from distrecon.feedback import Progress, silent
from distrecon.io import stores
from distrecon.modalities.sources import Location
from distrecon.pipeline.reconstruct import STARTING
from distrecon.settings import Settings
from distrecon.settings.arguments import as_arguments

_BAD_INPUT = 2  # the command line's exit code


def submit(
    source: Location,
    output: Location,
    *,
    cluster: str,
    overwrite: bool = False,
    resume: bool = False,
    wait: bool = False,
    progress: Progress = silent,
    **options: Any,
) -> dict[str, Any]:
    """Run `reconstruct` on the cluster whose dashboard is at this URL. Returns the job's status.

    It returns once the cluster has passed the version, the paths and the plan, or with `wait` once
    the job has ended. From then on the job does not need this process.
    """
    settings = Settings.checked({**options, "cluster": "auto"}, "Options")
    if isinstance(source, Mapping) or not settings.fits_a_command:
        raise InputError(
            "A submitted job cannot take arrays or functions. Import the scan to a place that the "
            "cluster can read, and name a prior and a solver; or call reconstruct on one of its "
            "nodes."
        )
    about = {"input": stores.normalise(source), "output": stores.normalise(output)}
    flags = {"overwrite": overwrite, "resume": resume, "json": True}
    arguments = as_arguments(settings, output=about["output"], **flags)
    with open_jobs(cluster) as jobs:
        job_id = jobs.submit(["reconstruct", *arguments, "--", about["input"]], about)
        try:
            progress("Checking on the cluster", 0, None)
            job = jobs.wait(job_id, STARTING)
            if wait:
                progress(f"Waiting for {job_id}", 0, None)
                job = jobs.wait(job_id)
        except BaseException as error:
            error.add_note(f"The job {job_id} goes on. `distrecon jobs stop` would end it.")
            raise
    if "error" in job:
        kind = InputError if job["exit_code"] == _BAD_INPUT else RunError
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
