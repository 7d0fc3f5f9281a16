"""End a private Ray's processes and remove its folder, even if the driver is killed outright.

Ray's agents would otherwise outlive a killed driver by over a minute. This file runs as a script
of its own, and acts when its standard input closes, which the system does when the driver ends. It
knows the processes by a variable in their environment, so it also finds those of a Ray that was
still starting. It imports nothing from the package, so that it stays small.
"""

import contextlib
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

_LONGEST_TEMP_FOLDER = 24  # characters; Ray's sockets lie below it, and their paths end at 107
_MARK = "DISTRECON_RAY_FOLDER"
_ROUNDS, _ROUND_SECONDS = 100, 0.05
_TERMINATED, _TAIL_BYTES = re.compile(rb"Terminate the process|The program will terminate"), 2**14


@contextlib.contextmanager
def reaped_folder() -> Iterator[Path]:
    """Yield a temporary folder. It goes at the end, with all processes that bear its `mark`."""
    parent = tempfile.gettempdir() if len(tempfile.gettempdir()) <= _LONGEST_TEMP_FOLDER else "/tmp"
    folder = Path(parent, f"ray-{secrets.token_hex(4)}")
    command = [sys.executable, "-P", __file__, str(folder)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as reaper:
        try:
            folder.mkdir(0o700)
        except OSError:
            reaper.kill()  # the folder is not ours to remove
            raise
        yield folder


def mark(folder: Path) -> dict[str, str]:
    """Return the environment in which to start what must end with the folder."""
    return {_MARK: str(folder), "SPT_NOENV": "1"}  # or a worker's title would overwrite its mark


def marked(folder: Path) -> list[psutil.Process]:
    """Return the processes that bear a folder's mark."""
    return [
        process
        for process in psutil.process_iter(["environ"])
        if (process.info["environ"] or {}).get(_MARK) == str(folder) and process.pid != os.getpid()
    ]


def end_marked(folder: Path) -> None:
    """Kill the processes that bear a folder's mark, and any that they start meanwhile."""
    for _ in range(_ROUNDS):
        if not (processes := marked(folder)):
            return
        for process in processes:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(_ROUND_SECONDS)


def _has_ray_ended_the_driver(folder: Path) -> bool:
    """Ray does so when it loses one of its services, and tells only its own log."""
    with contextlib.suppress(OSError):
        logs = folder.glob("session_latest/logs/python-core-driver-*")
        return any(_TERMINATED.search(log.read_bytes()[-_TAIL_BYTES:]) for log in logs)
    return False


def _main(folder: Path) -> None:
    sys.stdin.read()
    end_marked(folder)
    is_unexplained = _has_ray_ended_the_driver(folder)
    shutil.rmtree(folder, ignore_errors=True)
    if is_unexplained:
        sys.exit("Error: One of Ray's own processes died. Run this again with --resume.")


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
