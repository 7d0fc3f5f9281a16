"""The folder beside an output, with the checkpoint and with each run's temporary files."""

import contextlib
import re
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from distrecon.io import checkpoints, stores
from distrecon.io.checkpoints import CheckpointStore
from distrecon.io.outputs.claim import RUN_NAME
from distrecon.io.outputs.kinds import DATASET, PREVIEW, REPORT, VOLUME
from distrecon.io.outputs.on_disk import OLD
from distrecon.io.signatures import is_ours


@dataclass(frozen=True)
class WorkFolder:
    """One run's view of a work folder."""

    location: str
    scratch: str
    """The run's own folder within it, which goes when the run ends."""
    claim_files: tuple[str, ...] = ()
    """The files that exist only while the run may write here."""
    confirm: Callable[[], None] = lambda: None
    """Raises `RunError` if it may no longer."""

    @contextlib.contextmanager
    def attempt(self, regions: int) -> Iterator[list[CheckpointStore]]:
        """Yield the regions' stores. After the block, a worker that wakes up can commit nothing."""
        self.confirm()
        stores.write_file(permit := f"{self.scratch}/attempt-{secrets.token_hex(4)}", b"")
        permits = *self.claim_files, permit
        try:
            yield [checkpoints.store_of(self.location, n, permits) for n in range(regions)]
        finally:
            with contextlib.suppress(OSError):
                stores.remove(permit)

    def discard_checkpoint(self) -> None:
        self.confirm()
        checkpoints.discard(self.location)


def run_folders(folder: str) -> list[str]:
    """Return the folders in which runs keep their temporary files."""
    return [f"{folder}/{name}" for name in stores.names_in(folder) if re.fullmatch(RUN_NAME, name)]


def left_by_earlier_release(work: str) -> list[str]:
    """Return the temporary files of a release that gave them fixed names."""
    named = ((f"{work}/{name}", name) for name in stores.names_in(work))
    return [location for location, name in named if _is_of_earlier_release(location, name)]


def _is_of_earlier_release(location: str, name: str) -> bool:
    if name in (PREVIEW, REPORT):
        return is_ours(location)
    if name == "surveys":
        return all(re.fullmatch("[0-9a-f]{16}", each) for each in stores.names_in(location))
    return name in ("frames.zarr", "new", OLD) and any(
        kind.is_at(location) and not kind.additions(location) for kind in (DATASET, VOLUME)
    )
