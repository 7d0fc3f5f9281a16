"""Tell cheaply whether the files that a run has read are still the same."""

import contextlib
import hashlib
import json
from pathlib import Path

from distrecon.io import stores
from distrecon.io.inputs import Inputs

_SAMPLE_BYTES = 2**16


def input_digest(inputs: Inputs) -> str:
    """Return a digest of each store's metadata, and of each file's size and middle 64 kB.

    Dates do not count, so a copy has the digest of its original.
    """
    digest = hashlib.sha256()
    for location in sorted(inputs):
        if stores.is_url(location) or Path(location).is_dir():
            digest.update(json.dumps(stores.metadata(location), sort_keys=True).encode())
        elif Path(location).is_file():
            with contextlib.suppress(OSError), Path(location).open("rb") as file:
                size = Path(location).stat().st_size
                file.seek(max(size - _SAMPLE_BYTES, 0) // 2)
                digest.update(f"{size}:".encode() + file.read(_SAMPLE_BYTES))
    return digest.hexdigest()
