"""Give a RayJob's driver the time for a checkpoint when its pods are deleted. See rayjob.yaml.

    graceful_stop.py run distrecon reconstruct ...    the job's entrypoint
    graceful_stop.py head                             the head's preStop hook
    graceful_stop.py worker                           a worker's preStop hook

On suspension and eviction only the hook asks the driver to stop. On deletion KubeRay asks too, and
a second signal would stop the driver at once, with no checkpoint. So both requests go to `run`,
which passes on the first alone. Ray signals every process of a job, so rayjob.yaml has it send
SIGINT, which `run` makes the driver ignore.
"""

import contextlib
import fcntl
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil

# Each pod has its own home. `run` holds a lock on this file, which has its process id.
PID_FILE = Path.home() / "distrecon-job.pid"


def run(command: list[str]) -> int:
    """Run the driver, and send it one SIGTERM however many requests come. Returns its exit code."""
    requests: list[int] = []
    signal.signal(signal.SIGTERM, lambda number, _: requests.append(number))
    signal.signal(signal.SIGINT, signal.getsignal(signal.SIGTERM))
    with PID_FILE.open("w") as pid_file:
        print(os.getpid(), file=pid_file, flush=True)
        fcntl.flock(pid_file, fcntl.LOCK_EX)
        driver = subprocess.Popen(
            command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_IGN)
        )
        while driver.poll() is None and not requests:
            time.sleep(0.1)
        driver.terminate()
        code = driver.wait()
    return code if code >= 0 else 128 - code


def stop_driver() -> None:
    """Ask this pod's driver to stop, if there is one, and return when it has ended."""
    with contextlib.suppress(FileNotFoundError, ProcessLookupError), PID_FILE.open() as pid_file:
        try:
            fcntl.flock(pid_file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:  # `run` is alive, so the id is still its own
            os.kill(int(pid_file.read()), signal.SIGTERM)
            fcntl.flock(pid_file, fcntl.LOCK_SH)


def outlast_head() -> None:
    """Return when this pod is no longer connected to the head, which outlasts the driver.

    The head cannot be asked by its name, because its service is deleted along with the pods.
    """
    port = int(os.environ.get("RAY_PORT", 6379))  # KubeRay sets it
    while any(
        connection.status == psutil.CONN_ESTABLISHED and connection.raddr.port == port
        for connection in psutil.net_connections("tcp")
    ):
        time.sleep(0.5)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["run", *command] if command:
            sys.exit(run(command))
        case ["head"]:
            stop_driver()
        case ["worker"]:
            outlast_head()
        case _:
            sys.exit(__doc__)
