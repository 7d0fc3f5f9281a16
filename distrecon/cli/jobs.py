"""distrecon submit, and distrecon jobs."""

import shlex
from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, MoreInputs, Overwrite, SettingsFile, flag, given, output
from distrecon.cli.reconstruct import describe_run
from distrecon.cli.run_options import Input, Resume, with_run_options
from distrecon.errors import DOUBTED
from distrecon.feedback import in_time

app = typer.Typer(no_args_is_help=True, help="Look after the jobs that were submitted.")

Dashboard = Annotated[
    str, typer.Option(metavar="URL", envvar="RAY_API_SERVER_ADDRESS", help="The dashboard's URL.")
]
JobId = Annotated[str, typer.Argument(metavar="JOB", help="The id that submit printed.")]


@with_run_options
def submit(
    context: typer.Context,
    source: Input,
    output: Annotated[str, output("The volume, or a batch's folder, where every node sees it.")],
    cluster: Dashboard,
    more_sources: MoreInputs = None,
    settings: SettingsFile = None,
    wait: Annotated[bool, flag("--wait", "Stay until the job has ended.")] = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **_: object,
) -> None:
    """Send a reconstruction to a Ray cluster, where it runs without this machine."""

    def lines(job: Result) -> Iterator[str]:
        yield from _status(job)
        if "result" not in job:
            line = ["distrecon", "jobs", "status", job["job_id"], "--cluster", cluster]
            yield f"Follow it: {shlex.join(line)}"

    job = execute(
        lambda progress: distrecon.submit(**given(context), progress=progress), lines, as_json
    )
    if "error" in job or (wait and job["exit_code"] == DOUBTED):
        raise typer.Exit(job["exit_code"])


@app.command("list")
def list_jobs(cluster: Dashboard, as_json: Json = False) -> None:
    """List the jobs."""
    execute(
        lambda _: distrecon.list_jobs(cluster=cluster),
        lambda found: [_line(job) for job in found["jobs"]] or ["There are no jobs."],
        as_json,
    )


@app.command()
def status(job_id: JobId, cluster: Dashboard, as_json: Json = False) -> None:
    """Show how far a job has come, or how it ended."""
    execute(lambda _: distrecon.job_status(job_id, cluster=cluster), _status, as_json)


@app.command()
def logs(job_id: JobId, cluster: Dashboard, as_json: Json = False) -> None:
    """Print what a job has printed."""
    execute(
        lambda _: {"job_id": job_id, "logs": distrecon.job_logs(job_id, cluster=cluster)},
        lambda found: found["logs"].splitlines(),
        as_json,
    )


@app.command()
def stop(job_id: JobId, cluster: Dashboard, as_json: Json = False) -> None:
    """Have a job write a checkpoint and end."""
    execute(lambda _: distrecon.stop_job(job_id, cluster=cluster), _status, as_json)


def _line(job: Result) -> str:
    return f"{job['job_id']}  {job['status']:9}  {in_time(job['seconds']):>7}  {job['output']}"


def _status(job: Result) -> Iterator[str]:
    yield _line(job)
    if job.get("result"):
        yield from (f"Warning: {note}" for note in job["result"].get("notes", ()))
        yield from describe_run(job["result"])
    elif news := job.get("error") or job.get("progress"):
        yield news
