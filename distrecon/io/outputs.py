"""Write an output so that a failure, a kill or a full disk loses nothing.

An output is built in a work folder beside its place, and moved there when it is complete.
"""

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import filelock

from distrecon.errors import InputError
from distrecon.io import checkpoints, stores

WORK_SUFFIX = ".distrecon-work"
PREVIEW, REPORT = "preview.png", "report.html"

_SIGNED = re.compile(rb'(Software\0|"generator" content=")distrecon ')


class OutputKind(NamedTuple):
    """A kind of output: its name in messages, how to recognise one, and where it may go."""

    name: str
    is_at: Callable[[str], bool]
    """Whether a location holds one. Nothing else is ever replaced by one."""
    companions: tuple[str, ...] = ()
    """The endings of the files that are published beside it."""
    may_be_remote: bool = False


def _is_store(kind: stores.Kind) -> Callable[[str], bool]:
    return lambda location: stores.kind_of(location) == kind


DATASET = OutputKind("distrecon dataset", _is_store("dataset"), may_be_remote=True)
VOLUME = OutputKind("distrecon volume", _is_store("volume"), (PREVIEW, REPORT), may_be_remote=True)
FILE = OutputKind("file", lambda location: Path(location).is_file())


class Output:
    """The place of one output, with its work folder and its lock."""

    def __init__(
        self, location: str | Path, kind: OutputKind, overwrite: bool, source: str = ""
    ) -> None:
        self.location = stores.normalise(location)
        if stores.is_url(self.location) and not kind.may_be_remote:
            raise InputError(
                f"{self.location}: only datasets and volumes go to a URL. Give a local path."
            )
        if source.startswith(f"{self.location}/") and overwrite:
            raise InputError(
                f"{self.location}: this holds the input, so even --overwrite will not replace it. "
                "Choose another output."
            )
        self.work = self.location + WORK_SUFFIX
        self.staged = f"{self.work}/new"
        """The location at which the caller builds the output."""
        self._kind = kind
        self._overwrite = overwrite
        self._system, self._path = stores.file_system(self.location)
        self._work_path = self._path + WORK_SUFFIX

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Provide the work folder. If the block succeeds, publish `staged`.

        Until then, a checkpoint in the work folder is kept.
        """
        with self._lock():
            self._clean_up()
            try:
                self._check_replaceable()
                self._system.makedirs(self._work_path, exist_ok=True)
                yield
                self._check_replaceable()
                self._publish()
                checkpoints.discard(self.work)
            finally:
                self._clean_up()

    def add_companion(self, ending: str, contents: bytes) -> str:
        """Have a file published beside the output, and return its final location."""
        self._system.pipe_file(f"{self._work_path}/{ending}", contents)
        return _beside(self.location, ending)

    def _check_companion(self, ending: str) -> None:
        """Refuse to lose a file of the user's. An earlier companion may always be replaced."""
        path = _beside(self._path, ending)
        if self._system.exists(path) and not (
            self._system.isfile(path)
            and (self._overwrite or _SIGNED.search(self._system.cat_file(path, start=0, end=512)))
        ):
            raise InputError(
                f"{_beside(self.location, ending)}: the {Path(ending).stem} would replace this. "
                "Move it away, or choose another output."
            )

    def _check_replaceable(self) -> None:
        system, path = self._system, self._path
        for ending in self._kind.companions:
            self._check_companion(ending)
        if not system.exists(path) or (
            self._kind != FILE and system.isdir(path) and not system.ls(path)
        ):
            return
        if not self._kind.is_at(self.location):
            raise InputError(
                f"{self.location}: this exists and is not a {self._kind.name}, so even "
                "--overwrite will not replace it. Choose another output."
            )
        if not self._overwrite:
            raise InputError(
                f"{self.location}: this exists. Choose another output, or add --overwrite."
            )

    @contextlib.contextmanager
    def _lock(self) -> Iterator[None]:
        """Keep other runs out. The system releases the lock if this process is killed."""
        if stores.is_url(self.location):
            yield
            return
        lock = filelock.FileLock(f"{self.work}.lock", blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise InputError(
                f"{self.location}: another run is writing this. Wait, or choose another output."
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.location}: cannot write here ({error.strerror}). Choose another output."
            ) from None
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                Path(lock.lock_file).unlink()
            lock.release()

    def _publish(self) -> None:
        if self._system.exists(self._path):
            self._move(self.location, f"{self.work}/old")
        self._move(self.staged, self.location)
        for ending in self._kind.companions:
            self._move(f"{self.work}/{ending}", _beside(self.location, ending))

    def _clean_up(self) -> None:
        """Clear the work folder. If a run died while publishing, first put the old output back."""
        old = f"{self.work}/old"
        if self._is_whole(old) and not self._is_whole(self.location):
            self._move(old, self.location)
        if not checkpoints.stores_in_use(self.work):
            stores.remove(self.work)
            return
        for path in self._system.ls(self._work_path, detail=False):
            if (name := path.rstrip("/").rpartition("/")[2]) != checkpoints.FOLDER:
                stores.remove(f"{self.work}/{name}")

    def _is_whole(self, location: str) -> bool:
        path = stores.file_system(location)[1]
        return bool(self._system.exists(f"{path}/zarr.json" if stores.is_url(location) else path))

    def _move(self, source: str, target: str) -> None:
        if not stores.is_url(source):
            Path(source).replace(target)
            return
        # Object stores cannot rename. The root's metadata makes a store whole, so it is the last
        # to arrive and the first to go.
        before, after = (stores.file_system(each)[1] for each in (source, target))
        files = sorted(stores.files_under(source), key=lambda file: file == f"{before}/zarr.json")
        stores.remove(target)
        for file in files:
            self._system.cp_file(file, after + file.removeprefix(before))
        self._system.rm_file(files[-1])
        stores.remove(source)


def _beside(location: str, ending: str) -> str:
    return f"{location.removesuffix('.zarr').removesuffix('.ome')}.{ending}"
