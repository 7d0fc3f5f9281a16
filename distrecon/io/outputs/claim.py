"""Keep a second writer out, on any store.

A run writes a file of its own into the work folder, and then lists the folder. It may go on only if
it finds no other run's. Of two runs that do so at once, at least one sees the other. This needs no
lock and no conditional write, which not all stores have.

A holder on this host is asked about directly. Any other must renew its file, or that expires.
"""

import contextlib
import fcntl
import os
import random
import re
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

from distrecon.errors import InputError, RunError
from distrecon.feedback import logger
from distrecon.io import stores
from distrecon.timeouts import timeouts
from distrecon.validation import Record

RUN_NAME = r"distrecon-[0-9a-f]{16}"
"""The pattern of a run's name, which its claim and its folder of temporary files bear."""
ENDING = ".claim"

_WITNESS = ".held"
"""The ending of a file that goes with a claim at a URL, and that is never written again.

A renewal there writes the claim anew, and so could bring back one that was removed meanwhile.
"""
_RENEWALS = 12  # within the time in which a claim expires
_TIME_STEP = 1  # S3 and some disks keep only whole seconds
_COLLISIONS, _COLLISION_SECONDS = 4, 0.1
_HELD: set[str] = set()  # the names of this process's claims


class _Holder(Record):
    """What a claim's file holds."""

    version: int = 1
    host: str
    boot: str
    """The id of the running kernel, which containers share with their host."""
    namespace: str
    """The namespace in which `pid` is valid."""
    pid: int
    started: str
    """When the process began, which tells it from a later one with its id."""
    is_locked: bool
    """Whether the holder has a `flock` on the file, which the kernel releases when it dies."""
    expiry_seconds: float
    written: float
    """The time of the last renewal, for stores that keep none."""

    @staticmethod
    def here(is_locked: bool = False) -> "_Holder":
        boot = namespace = ""
        with contextlib.suppress(OSError):
            boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
            namespace = str(Path("/proc/self/ns/pid").readlink())
        return _Holder(
            host=socket.gethostname(),
            boot=boot,
            namespace=namespace,
            pid=os.getpid(),
            started=_start_of(os.getpid()) or "",
            is_locked=is_locked,
            expiry_seconds=timeouts().claim,
            written=time.time(),
        )


class _Rival(NamedTuple):
    """Another run's claim."""

    file: str
    holder: _Holder
    renewed: float
    is_alive: bool | None
    """Whether its process runs, or None if this host cannot tell."""


class Claim:
    """One run's right to write an output."""

    def __init__(self, work: str) -> None:
        self.name = f"distrecon-{secrets.token_hex(8)}"
        self.file = f"{work}/{self.name}{ENDING}"
        self._work, self._holder = work, _Holder.here()
        self._locked: BinaryIO | None = None
        self._ended: set[str] = set()  # the claims that had ended when this one was made
        self._renewed_at, self._is_lost, self._renewing = 0.0, False, threading.Lock()

    def confirm(self) -> None:
        """Raise `RunError` if another run may have taken over. It costs nothing while none can."""
        if self._is_overdue:
            self.renew()
        if self._is_lost:
            raise taken_over(self._work)

    def renew(self) -> None:
        """Show that this run lives, unless it has lost its claim."""
        with self._renewing:
            if self._is_lost:
                return
            now = _now()
            try:
                self._rewrite()
            except FileNotFoundError:
                self._is_lost = True
            if self._is_overdue and set(_claim_files(self._work)) - self._ended - {self.file}:
                self._is_lost = True
            self._renewed_at = now

    @property
    def is_lost(self) -> bool:
        return self._is_lost

    @property
    def _is_overdue(self) -> bool:
        return _now() - self._renewed_at > self._holder.expiry_seconds / 2

    def post(self) -> list[tuple[_Rival, float]]:
        """Write the claim. Returns each claim that stands against it, with its seconds left."""
        _HELD.add(self.name)
        self._renewed_at = _now()
        if stores.is_url(self.file):
            stores.write_file(self.file, self._contents())
            stores.write_file(self.file + _WITNESS, b"")
        else:
            self._create()
        # Both times are the store's, so the hosts' clocks need not agree.
        now, standing = _modified(self.file, self._holder), []
        for rival in _rivals(self._work, self.file):
            left = rival.holder.expiry_seconds + _TIME_STEP - (now - rival.renewed)
            if rival.is_alive or (rival.is_alive is None and left > 0):
                standing.append((rival, left))
            else:
                self._ended.add(rival.file)
        return standing

    def take_over(self) -> None:
        """Remove the claims that had ended, so that a holder that wakes up finds its own gone."""
        for file in self._ended:
            stores.remove(file + _WITNESS)
            stores.remove(file)

    def withdraw(self) -> None:
        _HELD.discard(self.name)
        with self._renewing:
            self._is_lost = True
            if self._locked is not None:
                self._locked.close()
            for file in (self.file + _WITNESS, self.file, f"{self.file}.partial"):
                with contextlib.suppress(OSError):  # then it counts as that of a run that died
                    stores.remove(file)

    @contextlib.contextmanager
    def kept_up(self) -> Iterator[None]:
        """Renew the claim in the background."""
        ended = threading.Event()

        def keep_up() -> None:
            while not ended.wait(self._holder.expiry_seconds / _RENEWALS):
                with contextlib.suppress(Exception):  # `confirm` reports a failure that lasts
                    self.renew()

        threading.Thread(target=keep_up, daemon=True).start()
        try:
            yield
        finally:
            ended.set()

    def _create(self) -> None:
        partial = Path(f"{self.file}.partial")
        while self._locked is None:
            Path(os.path.realpath(self._work)).mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileNotFoundError):  # a run that just ended took the folder
                self._locked = partial.open("wb", buffering=0)
        with contextlib.suppress(OSError):  # not every mount has locks
            fcntl.flock(self._locked, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._holder = _Holder.here(is_locked=True)
        partial.write_bytes(self._contents())
        partial.replace(self.file)

    def _rewrite(self) -> None:
        system, path = stores.file_system(self.file)
        if stores.is_url(self.file):
            system.info(path)
            self._holder = self._holder.model_copy(update={"written": time.time()})
            stores.write_file(self.file, self._contents())
            if self._is_overdue:
                system.info(path + _WITNESS)
        else:  # in place, which needs no room on the disk
            with Path(path).open("r+b") as file:
                file.write(self._contents())

    def _contents(self) -> bytes:
        return self._holder.model_dump_json().encode()


@contextlib.contextmanager
def claimed(output: str, work: str, wait: bool) -> Iterator[Claim]:
    """Hold the claim on a work folder. With `wait`, outwait that of a run on another host."""
    _refuse_earlier_release(output, work)
    first_seen: dict[str, float] = {}
    collisions = 0
    while True:
        claim = Claim(work)
        try:
            if not (standing := _post(claim, output)):
                with claim.kept_up():
                    yield claim
                return
        finally:
            claim.withdraw()
        rival, left = max(standing, key=lambda each: (bool(each[0].is_alive), each[1]))
        is_new = rival.file not in first_seen
        is_alive = (
            rival.is_alive or first_seen.setdefault(rival.file, rival.renewed) != rival.renewed
        )
        if wait and not is_alive:
            if is_new:
                logger.warning(
                    f"A run on {rival.holder.host} has claimed this output. If it has died, its "
                    f"claim expires in {left:.0f} s, so this run waits."
                )
            time.sleep(min(left, rival.holder.expiry_seconds / _RENEWALS))
        elif (collisions := collisions + 1) == _COLLISIONS:
            raise _refusal(output, rival, None if is_alive else left)
        # Two runs that began together have both withdrawn, and must not meet again.
        time.sleep(random.SystemRandom().uniform(0, _COLLISION_SECONDS * 2**collisions))


def taken_over(work: str) -> RunError:
    """Return the error for a run whose claim is gone."""
    return RunError(
        f"{work}: this run has lost its claim on the output, and so leaves that as it is. Either "
        "the work folder was removed, or the run stood still for so long that another took over."
    )


def _post(claim: Claim, output: str) -> list[tuple[_Rival, float]]:
    try:
        return claim.post()
    except Exception as error:  # drivers of remote stores have errors of their own
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{output}: cannot write here ({cause}). Choose another output.") from None


def _refusal(output: str, rival: _Rival, seconds_left: float | None) -> InputError:
    who = f"process {rival.holder.pid} on {rival.holder.host}, which holds the lock {rival.file}"
    if seconds_left is None:
        return InputError(
            f"{output}: another run is writing this ({who}). Wait, or choose another output."
        )
    return InputError(
        f"{output}: another run is writing this, or was until it died ({who}). A dead run's lock "
        f"expires in {seconds_left:.0f} s. Try again then, or add --resume, which waits for that."
    )


def _claim_files(work: str) -> list[str]:
    names = stores.names_in(work)
    return [f"{work}/{name}" for name in names if re.fullmatch(RUN_NAME + re.escape(ENDING), name)]


def _rivals(work: str, own: str) -> Iterator[_Rival]:
    for file in set(_claim_files(work)) - {own}:
        system, path = stores.file_system(file)
        with contextlib.suppress(FileNotFoundError):  # it was withdrawn just now
            try:
                holder = _Holder.model_validate_json(system.cat_file(path))
            except (ValueError, PermissionError):  # it can only be left to expire
                unknown = {"host": "an unknown host", "boot": "", "pid": 0}
                holder = _Holder.here().model_copy(update=unknown)
            yield _Rival(file, holder, _modified(file, holder), _is_alive(file, holder))


def _modified(file: str, holder: _Holder) -> float:
    system, path = stores.file_system(file)
    try:
        return float(system.modified(path).timestamp())
    except NotImplementedError:
        return holder.written


def _is_alive(file: str, holder: _Holder) -> bool | None:
    here = _Holder.here()
    if not holder.boot or holder.boot != here.boot:
        return None
    if (holder.host, holder.namespace) == (here.host, here.namespace):
        if (holder.pid, holder.started) == (here.pid, here.started):
            return file.rpartition("/")[2].removesuffix(ENDING) in _HELD
        return _start_of(holder.pid) in (holder.started, "")
    return _is_locked(file) if holder.is_locked and not stores.is_url(file) else None


def _start_of(pid: int) -> str | None:
    """Return when a process began. That is None if it has ended, and empty if it is hidden."""
    try:
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        try:
            os.kill(pid, 0)
        except ProcessLookupError:
            return None
        except PermissionError:
            pass
        return ""
    return None if state in b"ZX" else fields[18].decode()


def _is_locked(path: str) -> bool | None:
    """Return whether a process has a `flock` on a file, or None if there is no telling."""
    try:
        with Path(path).open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return None
    return False


def _refuse_earlier_release(output: str, work: str) -> None:
    """Respect the lock of a release that knows no claims, and remove one that it left."""
    lock = f"{work}.lock"
    if _is_locked(lock):
        raise InputError(
            f"{output}: another run is writing this, and holds the lock {lock}. Wait, or choose "
            "another output."
        )
    with contextlib.suppress(OSError):
        if re.fullmatch(rb"(\d+\n\S+\n[\d.\n]*)?", Path(lock).read_bytes()):
            Path(lock).unlink()


def _now() -> float:
    """Return the time on a clock that goes on while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
