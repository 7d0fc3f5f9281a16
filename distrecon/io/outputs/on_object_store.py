"""Put a new Zarr store in its place on an object store, which cannot rename.

Only one object can be replaced in one step, so the root's metadata decides what a reader sees. To
replace a store, the new one is copied into its subgroup `incoming`, and the root is pointed there.
Then the earlier arrays are replaced, the root is pointed back, and the subgroup is removed. So
every reader of OME-Zarr finds a whole volume at every moment.
"""

import contextlib
import copy
import json
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from distrecon.io import stores
from distrecon.io.outputs.kinds import damaged

_ROOT = "zarr.json"
_REQUESTS_AT_ONCE = 8


class OnObjectStore:
    """A `Place` at a URL."""

    def __init__(self, location: str, confirm: Callable[[], None]) -> None:
        self._location, self._confirm = location, confirm
        self._incoming = f"{location}/{stores.INCOMING}"

    def is_vacant(self) -> bool:
        """Return whether nothing is here, or only the part of a first store that had arrived."""
        if stores.exists(f"{self._location}/{_ROOT}"):
            return False
        system, path = stores.file_system(self._location)
        is_empty = not (system.isfile(path) or stores.sizes_under(self._location))
        return is_empty or stores.kind_of(self._incoming) is not None

    def check(self) -> None:
        """Accept any URL. The claim has shown that it can be written to."""

    def commit(self, staged: str) -> None:
        if not (root := stores.metadata(staged)):
            raise damaged(staged, _ROOT)
        if self.is_vacant():
            self._write_root(self._incoming, root)  # it shows whose the arrays are, until the end
            self._replace_arrays(staged, self._location)
            self._write_root(self._location, root)
            return
        self.tidy()
        self._replace_arrays(staged, self._incoming)
        self._write_root(self._incoming, root)
        self._write_root(self._location, _pointed_inward(root))

    def tidy(self) -> None:
        if stores.is_moving(self._location):
            self._replace_arrays(self._incoming, self._location)
            self._write_root(self._location, stores.metadata(self._incoming))
        self._remove(self._incoming, stores.sizes_under(self._incoming))

    def _replace_arrays(self, source: str, target: str) -> None:
        (system, before), (_, after) = stores.file_system(source), stores.file_system(target)
        wanted = _arrays(source)
        self._remove(target, _arrays(target).keys() - wanted.keys())
        self._for_each(lambda name: system.cp_file(f"{before}/{name}", f"{after}/{name}"), wanted)
        for name, _ in sorted(wanted.items() - _arrays(target).items()):
            raise damaged(target, name)

    def _remove(self, location: str, names: Iterable[str]) -> None:
        system, path = stores.file_system(location)
        self._for_each(lambda name: system.rm_file(f"{path}/{name}"), names)

    def _write_root(self, location: str, root: dict[str, object]) -> None:
        """Replace a root. S3 refuses if another run does so while this one stands still."""
        system, path = stores.file_system(f"{location}/{_ROOT}")
        contents, condition = json.dumps(root, indent=2).encode(), {}
        with contextlib.suppress(FileNotFoundError):
            if "s3" in system.protocol:
                condition = {"IfMatch": system.info(path)["ETag"]}
        self._confirm()
        try:
            system.pipe_file(path, contents, **condition)
        except Exception:  # not every server or driver knows conditions
            if not condition or system.info(path)["ETag"] != condition["IfMatch"]:
                raise
            self._confirm()
            system.pipe_file(path, contents)

    def _for_each(self, change: Callable[[str], object], names: Iterable[str]) -> None:
        def confirmed(name: str) -> None:
            self._confirm()
            change(name)

        with ThreadPoolExecutor(_REQUESTS_AT_ONCE) as pool:
            list(pool.map(confirmed, names))


def _arrays(location: str) -> dict[str, int | None]:
    """Return the sizes of a store's files, without its root and what is on its way in."""
    return {
        name: size
        for name, size in stores.sizes_under(location).items()
        if name != _ROOT and not name.startswith(f"{stores.INCOMING}/")
    }


def _pointed_inward(root: dict[str, object]) -> dict[str, object]:
    pointed = copy.deepcopy(root)
    attributes: Any = pointed["attributes"]
    attributes[stores.KEY][stores.MOVING] = True
    for image in attributes.get("ome", {}).get("multiscales", ()):
        for level in image["datasets"]:
            level["path"] = f"{stores.INCOMING}/{level['path']}"
    return pointed
