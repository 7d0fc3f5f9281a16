"""The files of laboratory scanners and electron microscopes, as the keys of a scan.toml."""

from distrecon.modalities.ct.importing.scanners.formats import (
    description_of,
    read_scanner_file,
    refuse_several_scans,
)
from distrecon.modalities.ct.importing.scanners.records import ScannerScan

__all__ = ["ScannerScan", "description_of", "read_scanner_file", "refuse_several_scans"]
