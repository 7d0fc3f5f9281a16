"""What the public functions take as input."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distrecon.feedback import Notes
from distrecon.io import stores
from distrecon.io.dataset import Dataset, Scan, open_dataset
from distrecon.modalities.sources import open_scan

Location = str | Path
"""A local path. A dataset or a volume may also lie at an fsspec URL."""
Source = Location | Mapping[str, Any]
"""A dataset, a beamline file, a scan.toml, or a mapping like that with arrays in place of files."""


def name_of(source: Source) -> str:
    """Return what messages and records call a source."""
    return "(given in Python)" if isinstance(source, Mapping) else stores.normalise(source)


def open_source(source: Source, notes: Notes) -> Dataset | Scan:
    """Check a source, without reading its pixels."""
    if isinstance(source, Mapping):
        return open_scan(source, notes)
    location = stores.normalise(source)
    if stores.is_url(location) or stores.kind_of(location):
        return open_dataset(location)
    return open_scan(location, notes)
