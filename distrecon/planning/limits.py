"""The memory and the cores that this process may really use. It imports little, for nodes run it.

A scheduler or a container sets its limits in a control group, of version 1 or 2. Each group above
that of the process limits it too.
"""

import contextlib
import math
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

PROCESS = Path("/proc/self")
SHARED_MEMORY = Path("/dev/shm")

_MEMORY_LIMITS = ("memory.max", "memory.high", "memory.limit_in_bytes")
_UNRECLAIMABLE_V1, _UNRECLAIMABLE_V2 = ("total_rss", "total_shmem"), ("anon", "shmem")


def available_memory() -> int:
    """Return what this process holds or could get, within the limits of its control groups."""
    own = psutil.Process().memory_info().rss
    available = psutil.virtual_memory().available + own
    for group in _groups("memory"):
        words = _words(group / "memory.stat")
        used = dict(zip(words[::2], words[1::2], strict=False))
        # Version 1 has "shmem" for the group alone, beside the totals.
        names = _UNRECLAIMABLE_V1 if "total_rss" in used else _UNRECLAIMABLE_V2
        others = max(sum(int(used.get(name, 0)) for name in names) - own, 0)
        for limit in (word for name in _MEMORY_LIMITS for word in _words(group / name)):
            if limit.isdecimal():
                available = min(available, max(int(limit) - others, 0))
    return int(available)


def core_quota() -> int | None:
    """Return how many cores' worth of time this process may use, or None if there is no quota."""
    quotas = []
    for group in _groups("cpu"):
        names = "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us"
        words = [word for name in names for word in _words(group / name)]
        if len(words) == 2 and all(map(str.isdecimal, words)):
            quotas.append(math.ceil(int(words[0]) / int(words[1])))
    return min(quotas, default=None)


def free_shared_memory() -> int:
    """Return the room in /dev/shm, where Ray keeps what its processes share."""
    try:
        return shutil.disk_usage(SHARED_MEMORY).free
    except OSError:
        return 0


def _groups(controller: str) -> Iterator[Path]:
    """Yield the folder of each control group that this process is in, and of those above."""
    paths = {}
    for line in _text(PROCESS / "cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controller in controllers.split(",") or not controllers:
            paths["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _text(PROCESS / "mountinfo").splitlines():
        mount, _, system = line.partition(" - ")
        root, point = mount.split()[3:5]
        kind, *_, options = system.split()
        if kind in paths and (kind == "cgroup2" or controller in options.split(",")):
            # A container sees its own group at the mount point, under any path.
            is_below = paths[kind].is_relative_to(root) and ".." not in paths[kind].parts
            own = paths[kind].relative_to(root) if is_below else PurePosixPath()
            yield from (Path(point, each) for each in (own, *own.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    with contextlib.suppress(OSError):
        return path.read_text(errors="surrogateescape")
    return ""
