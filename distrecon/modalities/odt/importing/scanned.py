"""The scan of a sample that stands still."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from distrecon.feedback import Progress
from distrecon.io.scan import Imported
from distrecon.modalities.odt.importing.scan import OdtScan
from distrecon.modalities.odt.scanned.geometry import ScannedGeometry


@dataclass(frozen=True)
class ScannedScan(OdtScan):
    """A scan whose frames are stored at z = 0, each relative to its own illumination."""

    geometry: ScannedGeometry

    def preprocess(
        self, write: Callable[[int, NDArray[Any]], None], progress: Progress
    ) -> Imported:
        geometry = self.geometry
        return Imported(
            geometry, self._convert(geometry, geometry.illumination_na, write, progress)
        )
