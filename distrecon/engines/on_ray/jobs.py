"""Run the command line on a cluster's head, through Ray's Jobs API."""

import contextlib
import importlib.metadata
import json
import secrets
import shlex
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any
from urllib.parse import urlsplit

from distrecon.engines.on_ray.session import check_token_file, configured_ray, private_ray_calls
from distrecon.errors import DOUBTED, InputError, RunError

_ANSWER_SECONDS = 60
_POLL_SECONDS = 0.5
_STOP_SECONDS = 600  # for an iteration and its checkpoint; Ray's own limit is 3
_MARK = "distrecon"


class Jobs:
    """The jobs of one cluster."""

    def __init__(self, client: Any, url: str) -> None:
        self._client, self._url = client, url

    def submit(self, arguments: Sequence[str], about: Mapping[str, str]) -> str:
        """Start `distrecon ARGUMENTS`, and return the job's id. Its status shows `about`."""
        version = importlib.metadata.version("distrecon")
        return str(
            self._client.submit_job(
                entrypoint=entrypoint(arguments, version),
                submission_id=f"distrecon-{time.strftime('%Y%m%d')}-{secrets.token_hex(3)}",
                metadata={_MARK: version, **about},
                runtime_env={"env_vars": {"RAY_JOB_STOP_WAIT_TIME_S": str(_STOP_SECONDS)}},
            )
        )

    def all(self) -> list[dict[str, Any]]:
        """Describe distrecon's jobs, the oldest first."""
        ours = [job for job in self._client.list_jobs() if _MARK in (job.metadata or {})]
        return [_describe(job) for job in sorted(ours, key=lambda job: job.start_time or 0)]

    def status(self, job_id: str) -> dict[str, Any]:
        """Describe a job, with its `result` or its `error` once it has ended."""
        job = self._find(job_id)
        facts, lines = _describe(job), self.logs(job_id).splitlines()
        if not job.status.is_terminal():
            return {**facts, "progress": lines[-1] if len(lines) > 1 else None}
        printed = _last_object(lines)
        if facts["status"] == "succeeded":
            return {**facts, "result": printed}
        partial = {"result": printed} if "scans" in printed else {}  # of a batch
        return {**facts, **partial, "error": printed.get("error", job.message)}

    def logs(self, job_id: str) -> str:
        """Return all that a job has printed."""
        return str(self._client.get_job_logs(self._find(job_id).submission_id))

    def stop(self, job_id: str) -> None:
        """Send a job SIGTERM."""
        self._client.stop_job(self._find(job_id).submission_id)

    def wait(self, job_id: str, line: str | None = None) -> dict[str, Any]:
        """Return a job's status once it has ended, or has printed this line."""
        while not self._find(job_id).status.is_terminal():
            if line in self.logs(job_id).splitlines():
                break
            time.sleep(_POLL_SECONDS)
        return self.status(job_id)

    def _find(self, job_id: str) -> Any:
        # From the list, so that no text of the user's becomes part of a URL.
        for job in self._client.list_jobs():
            if job.submission_id == job_id and _MARK in (job.metadata or {}):
                return job
        raise InputError(
            f"{self._url} has no job {job_id!r}. `distrecon jobs list` shows its jobs."
        )


@contextlib.contextmanager
def open_jobs(url: str) -> Iterator[Jobs]:
    """Yield the jobs of the cluster with this dashboard."""
    _check(url)
    check_token_file()
    variables = {
        "RAY_API_SERVER_ADDRESS": url
    }  # Ray would prefer the environment's to its argument
    with configured_ray(variables) as ray:
        from ray.job_submission import JobSubmissionClient

        with private_ray_calls():
            request = JobSubmissionClient._do_request

        class Client(JobSubmissionClient):
            def _do_request(self, *arguments: Any, **options: Any) -> Any:
                return request(self, *arguments, timeout=_ANSWER_SECONDS, **options)

        client = None
        try:
            yield Jobs(client := Client(url), url)
        except ray.exceptions.AuthenticationError:
            raise InputError(
                f"--cluster {url}: the token is missing or wrong. Set RAY_AUTH_TOKEN to the "
                "cluster's, or RAY_AUTH_TOKEN_PATH to a file that holds it."
            ) from None
        except (InputError, RunError):
            raise
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            if client is None:
                raise InputError(
                    f"--cluster {url}: Ray's Jobs API does not answer there ({error}). Give the "
                    "address of the head's dashboard, and check your tunnel to it."
                ) from None
            raise RunError(f"{url}: {error}. Its jobs may still run; ask again.") from error


def entrypoint(arguments: Sequence[str], version: str) -> str:
    """Return the shell line that runs distrecon, if one of the head's Pythons has this version."""
    ask = shlex.quote('import importlib.metadata as m; print(m.version("distrecon"))')
    refusal = (
        f"The cluster has %s, and this is distrecon {version}. Install the same version on both."
    )
    return "; ".join(
        (
            f"for python in python python3 {shlex.quote(sys.executable)}",
            f'do found=$("$python" -P -c {ask} 2>/dev/null) && other="distrecon $found"',
            f'[ "$found" = {shlex.quote(version)} ] && '
            f'exec "$python" -P -m distrecon {shlex.join(arguments)}',
            "done",
            f'printf {shlex.quote(json.dumps({"error": refusal}))}"\\n" "${{other:-no distrecon}}"',
            "exit 2",
        )
    )


def _check(url: str) -> None:
    with contextlib.suppress(ValueError):
        parts = urlsplit(url)
        if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            return
    raise InputError(
        f"--cluster {url}: give the URL of the head's dashboard, like http://127.0.0.1:8265."
    )


def _describe(job: Any) -> dict[str, Any]:
    started = (job.start_time or 0) / 1000
    return {
        "job_id": job.submission_id,
        "status": "succeeded" if job.driver_exit_code == DOUBTED else job.status.value.lower(),
        **{key: job.metadata.get(key) for key in ("input", "output")},
        "started": time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(started)),
        "seconds": max((job.end_time / 1000 if job.end_time else time.time()) - started, 0),
        "exit_code": job.driver_exit_code,
    }


def _last_object(lines: Sequence[str]) -> dict[str, Any]:
    for line in reversed(lines):
        with contextlib.suppress(ValueError):
            if isinstance(printed := json.loads(line), dict):
                return printed
    return {}
