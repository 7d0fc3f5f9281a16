"""End a private Ray's processes and remove its folder, even if the driver is killed outright.

Ray's agents would otherwise outlive a killed driver by over a minute. This file runs as a script
of its own: it reads process ids until its standard input closes, which the system does when the
driver ends. It imports nothing from the package, so that it stays small.
"""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

_LONGEST_TEMP_FOLDER = 24  # characters; Ray's sockets lie below it, and their paths end at 107


@contextlib.contextmanager
def reaped_folder() -> Iterator[tuple[Path, Callable[[], None]]]:
    """Yield a temporary folder, and a function that hands over the processes started since."""
    parent = None if len(tempfile.gettempdir()) <= _LONGEST_TEMP_FOLDER else "/tmp"
    folder = tempfile.mkdtemp(prefix="ray-", dir=parent)
    command = [sys.executable, "-P", __file__, folder]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, text=True, start_new_session=True
    ) as reaper:
        earlier = set(psutil.Process().children(recursive=True))

        def hand_over() -> None:
            for process in set(psutil.Process().children(recursive=True)) - earlier:
                print(process.pid, file=reaper.stdin, flush=True)

        yield Path(folder), hand_over


def _main(folder: str) -> None:
    processes = []  # psutil remembers when each began, so an id that is used again is safe
    for line in sys.stdin:
        with contextlib.suppress(psutil.Error):
            processes.append(psutil.Process(int(line)))
    for process in processes:
        with contextlib.suppress(psutil.Error):
            process.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _main(sys.argv[1])
