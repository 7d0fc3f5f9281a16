"""The steps of writing one output: claim, check, build, verify, publish and clear up."""

import contextlib
import errno
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from distrecon.errors import InputError, RunError
from distrecon.feedback import listing, logger
from distrecon.io import checkpoints, stores
from distrecon.io.inputs import Inputs
from distrecon.io.outputs.claim import Claim, claimed, taken_over
from distrecon.io.outputs.companions import companion_locations
from distrecon.io.outputs.kinds import FILE, OutputKind
from distrecon.io.outputs.on_disk import OLD, OnFileSystem, is_mount_point, set_aside
from distrecon.io.outputs.on_object_store import OnObjectStore
from distrecon.io.outputs.work_folder import WorkFolder, left_by_earlier_release, run_folders
from distrecon.io.signatures import is_ours

_STAGING_SUFFIX = ".distrecon-new"
_SHORT_WRITE = re.compile(r"\d+ requested and \d+ written")  # NumPy's words, which omit the cause
_REMOTE_DRIVERS = ("aiobotocore", "aiohttp", "botocore")


class Place(Protocol):
    """Where an output goes."""

    def is_vacant(self) -> bool:
        """Return whether nothing here would be lost."""

    def check(self) -> None:
        """Refuse a place that `commit` could not fill."""

    def commit(self, staged: str) -> None:
        """Have readers find the new output here. Until one last step, they find the earlier one."""

    def tidy(self) -> None:
        """Remove what is left of the earlier output."""


class Output:
    """One output. `work` and `staged` are there within `writing`."""

    work: WorkFolder
    staged: str
    """The location at which the caller builds the output."""

    def __init__(self, location: str | Path, kind: OutputKind, overwrite: bool) -> None:
        self.location = self._real = stores.normalise(location)
        is_url = stores.is_url(self.location)
        if is_url and not kind.may_be_remote:
            raise InputError(
                f"{self.location}: only datasets and volumes go to a URL. Give a local path."
            )
        if not is_url and kind != FILE and os.path.islink(self.location):  # noqa: PTH114
            self._real = os.path.realpath(self.location)
        # All names of an output share one work folder, unless a link has its own.
        own = self.location + stores.WORK_SUFFIX
        self._work = own if os.path.lexists(own) else self._real + stores.WORK_SUFFIX
        self._staging = self._work
        if not is_url and not _is_plainly_beside(self._work, self._real):
            self._staging = self._real + _STAGING_SUFFIX  # a rename cannot leave its disk
        self._kind, self._overwrite, self._inputs = kind, overwrite, Inputs()
        self._companions: dict[str, bytes] = {}
        self.published: dict[str, str] = {}
        """The location of each companion that was written or kept, by its ending."""

    @property
    def has_checkpoint(self) -> bool:
        """Whether the work folder holds the checkpoint of an unfinished run."""
        return bool(checkpoints.stores_in_use(self._work))

    @contextlib.contextmanager
    def writing(
        self,
        inputs: Inputs | None = None,
        wait: bool = False,
        check_work: Callable[[str], None] = lambda _: None,
    ) -> Iterator[None]:
        """Provide the work folder. If the block succeeds, publish `staged`.

        Until then, a checkpoint in the work folder is kept. `inputs` are never removed or replaced.
        With `wait`, the claim of a run that died on another host is left to expire. `check_work`
        may refuse the work folder, before anything in it is touched.
        """
        self._inputs = Inputs() if inputs is None else inputs
        try:
            with claimed(self.location, self._work, wait) as claim:
                kind = OnObjectStore if stores.is_url(self.location) else OnFileSystem
                self._place: Place = kind(self._real, claim.confirm)
                self._restore_earlier()
                check_work(self._work)
                self.check()
                with self._explaining_failures(claim), self._working(claim):
                    yield
                    self._publish(claim)
        finally:
            for folder in {self._work, self._staging}:
                stores.remove_if_empty(folder)

    def add_companion(self, ending: str, contents: bytes) -> None:
        """Have a file published beside the output."""
        self._companions[ending] = contents

    def keep_companion(self, ending: str, location: str) -> None:
        """Leave this file as it is, because it is true of the new output too."""
        self.published[ending] = location

    def _companions_to_write(self) -> dict[str, str]:
        locations = companion_locations(self.location, self._kind.companions)
        return {ending: each for ending, each in locations.items() if ending not in self.published}

    def check(self) -> None:
        """Refuse an output that cannot be published, or that would replace what it must not."""
        companions = self._companions_to_write()
        for location in (self._real, *companions.values()):
            if found := self._inputs.within(location):
                raise InputError(
                    f"{location}: this holds the input {found}, so even --overwrite will not "
                    "replace it. Choose another output."
                )
        for ending, location in companions.items():
            if stores.exists(location) and not is_ours(location):
                raise InputError(
                    f"{location}: the {Path(ending).stem} would replace this, and distrecon did "
                    "not write it. Move it away, or choose another output."
                )
        self._place.check()
        self._check_earlier()

    def _check_earlier(self) -> None:
        kind, location = self._kind, self._real
        is_vacant = not stores.exists(location) if kind == FILE else self._place.is_vacant()
        if not (is_vacant or kind.is_at(location)):
            raise InputError(
                f"{self.location}: this exists and is not a {kind.name}, so even "
                "--overwrite will not replace it. Choose another output."
            )
        if not (is_vacant or self._overwrite):
            raise InputError(
                f"{self.location}: this exists. Choose another output, or add --overwrite."
            )
        if added := kind.additions(location):
            firsts = {name.partition("/")[0]: name for name in reversed(added)}  # of each folder
            raise InputError(
                f"{self.location}: this holds what distrecon did not write, such as "
                f"{listing(sorted(firsts.values()))}. Even --overwrite replaces only a {kind.name} "
                "with nothing added. Move the additions away, or choose another output."
            )

    @contextlib.contextmanager
    def _working(self, claim: Claim) -> Iterator[None]:
        """Clear away what dead runs have left, and afterwards what this run has."""
        own = {f"{folder}/{claim.name}" for folder in (self._work, self._staging)}
        claim.take_over()
        for location in self._leftovers():
            if not self._inputs.within(location):
                stores.remove(location)
        scratch = f"{self._work}/{claim.name}"
        self.work = WorkFolder(self._work, scratch, (claim.file,), claim.confirm)
        self.staged = f"{self._staging}/{claim.name}/new"
        try:
            for folder in own:
                system, path = stores.file_system(folder)
                system.makedirs(path, exist_ok=True)
            yield
        finally:
            try:
                self._restore_earlier()
                for folder in own:
                    stores.remove(folder)
                if not self.has_checkpoint:  # a first one that was cut off
                    self.work.discard_checkpoint()
            except Exception as error:  # it must hide neither the result nor the first failure
                if not claim.is_lost:
                    logger.warning(f"{self._work}: this could not be cleared ({error}).")

    @contextlib.contextmanager
    def _explaining_failures(self, claim: Claim) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            with contextlib.suppress(Exception):
                claim.renew()
            if claim.is_lost:  # then the files that it needed were removed too
                raise taken_over(self._work) from error
            if isinstance(error, OSError) and _SHORT_WRITE.fullmatch(str(error)):
                cause = f"{os.strerror(errno.ENOSPC)}, or a quota is used up"
                raise OSError(errno.ENOSPC, cause, self.location) from error
            if type(error).__module__.partition(".")[0] in _REMOTE_DRIVERS:
                failure = RunError(f"{self.location}: the store failed ({error}). Check it.")
                failure.__notes__ = getattr(error, "__notes__", [])
                raise failure from error
            if isinstance(error, OSError) and error.errno and not error.filename:
                error.filename = self.location
            raise

    def _publish(self, claim: Claim) -> None:
        self._kind.verify(self.staged)
        self.check()
        claim.renew()
        claim.confirm()
        if self._kind == FILE and stores.exists(self.location) and not _is_dispensable(self._real):
            kept = set_aside(self.location)
            logger.warning(
                f"distrecon cannot tell that it wrote the earlier file, and kept {kept}."
            )
        self._place.commit(self.staged)
        try:
            self._publish_companions()
            self._place.tidy()
            self.work.discard_checkpoint()
        except Exception as error:
            logger.warning(f"{self.location} is whole, but clearing up after it failed ({error}).")
        except KeyboardInterrupt as error:
            error.add_note(f"The new {self.location} had already been published, and is whole.")
            raise

    def _publish_companions(self) -> None:
        for ending, location in self._companions_to_write().items():
            stores.remove(location)  # it shows the earlier volume
            try:
                if ending in self._companions:
                    stores.write_file(location, self._companions[ending])
                    self.published[ending] = location
            except OSError as error:
                logger.warning(f"{location} could not be written ({error}).")

    def _leftovers(self) -> list[str]:
        if self._staging == self._work:
            return run_folders(self._work) + left_by_earlier_release(self._work)
        return run_folders(self._work) + run_folders(self._staging)

    def _restore_earlier(self) -> None:
        """Put back an output that was moved aside by a run that then died."""
        for each in self._leftovers():
            old = each if each.endswith(f"/{OLD}") else f"{each}/{OLD}"
            if self._kind.is_at(old) and self._place.is_vacant():
                try:
                    self._kind.verify(old)
                except RunError:  # its successor was published, and it was already being removed
                    continue
                self._place.commit(old)


def _is_plainly_beside(work: str, output: str) -> bool:
    path = Path(work)
    return work == output + stores.WORK_SUFFIX and not (
        os.path.islink(work) or (os.path.lexists(work) and is_mount_point(path))  # noqa: PTH114
    )


def _is_dispensable(location: str) -> bool:
    return is_ours(location) or Path(location).stat().st_size == 0
