"""When the frames of a Data Exchange file were taken: the angles, and the flats' moments."""

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import Doubt, Notes, counted, listing
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.common.importing.angles import to_degrees
from distrecon.modalities.common.rotation import Angles
from distrecon.modalities.ct.importing.beamline.fields import find, is_radians, number, parent
from distrecon.modalities.ct.importing.beamline.records import Indices, Numbers, Selection

_START = "rotation_start", "rotation/start", "rotation_start_angle"
_STEP = "rotation_step", "rotation/step", "angular_step"
_PLANNED = "num_angles", "number_of_projections"


@dataclass(frozen=True)
class Acquisition:
    """The course of the scan in an exchange `group` that holds `count` projections."""

    tree: Hdf5Tree
    group: str
    count: int

    @functools.cached_property
    def selection(self) -> Selection | None:
        """Which of the planned projections were saved, if some were not and the file says which."""
        listed = 0 if self._theta is None else len(self._theta)
        planned = max(listed, self._planned or 0)
        projections = self._logged("data")
        if projections is not None and len(projections) == self.count < listed == len(self._log):
            return Selection(projections, listed)  # theta has the flats and darks too
        numbers = self.tree.numbers(self._find("NDArrayUniqueId") or "/")
        if numbers is None or planned <= self.count or not np.isfinite(numbers).all():
            return None
        if projections is not None and len(numbers) == len(self._log):
            others_before = projections - np.arange(len(projections))
            numbers = numbers[projections] - others_before
        places = (numbers - numbers[:1]).astype(np.intp)
        fits = len(places) == self.count and (np.diff(places) > 0).all() and places[-1] < planned
        return Selection(places, planned) if fits else None

    def angles_deg(self, notes: Notes) -> Angles:
        """Return the angles from theta, or else from the rotation's settings, or else a guess."""
        tree, key = self.tree, f"{self.group}/theta"
        is_listed = self._theta is not None and bool(np.ptp(self._theta) != 0)
        if not is_listed and (angles := self._from_settings(notes)) is not None:
            return angles
        if tree.dataset(key) is None:
            notes.add(f"{key} is missing, so the angles are taken to run from 0° to 180°.")
            return np.linspace(0, 180, self.count)
        theta = self._theta
        if theta is not None and self.selection and len(theta) == self.selection.length:
            notes.add(_shortfall(self.selection, key))
            theta = theta[self.selection.indices]
        return to_degrees(theta, tree.unit(key), f"{tree.path}: {key}", notes)

    def flat_times(self, flats: int, notes: Notes) -> list[int] | None:
        """Return how many projections were taken before each flat, if the file says so."""
        for times in (self._logged_times(), self._theta_times(), self._mode_times(flats)):
            if times is not None and len(times) == flats:
                if (moments := len(np.unique(times))) > 1:
                    notes.add(
                        f"The {flats} flats were taken at {moments} moments of the scan. The beam "
                        "is interpolated between them."
                    )
                return [int(time) for time in times]
        return None

    def _from_settings(self, notes: Notes) -> Angles | None:
        start, step = self._degrees(*_START) or 0.0, self._degrees(*_STEP)
        if not step and (end := self._degrees("rotation_end_angle")) is not None:
            step = (end - start) / max((self._planned or self.count) - 1, 1)
        if not step:
            return None
        notes.add(
            f"{self.group}/theta is missing or blank, so the {counted(self.count, 'angle')} follow "
            f"the file's settings: from {start:g}° in steps of {step:g}°."
        )
        if self.selection and self.selection.length == self._planned:
            notes.add(_shortfall(self.selection, "the plan"))
            return start + step * self.selection.indices.astype(np.float64)
        if self._planned not in (None, self.count):
            message = (
                f"The file plans {self._planned} projections but holds {self.count}, which are "
                "taken to follow each other from the start. If frames were dropped on the way, "
                "give angles_deg in a scan.toml."
            )
            notes.doubt(Doubt("angles", message))
        return start + step * np.arange(self.count, dtype=np.float64)

    def _logged_times(self) -> Indices | None:
        projections, flats = self._logged("data"), self._logged("data_white")
        if projections is None or flats is None or len(projections) != self.count:
            return None
        return np.searchsorted(projections, flats)

    def _theta_times(self) -> Indices | None:
        """Place each flat at the projection whose angle is nearest to its `theta_white`."""
        tree, own, key = self.tree, f"{self.group}/theta_white", f"{self.group}/theta"
        white, theta = tree.numbers(own), self._theta
        if theta is not None and self.selection and len(theta) == self.selection.length:
            theta = theta[self.selection.indices]
        if white is None or theta is None or len(theta) != self.count:
            return None
        if tree.unit(own) and tree.unit(key) and is_radians(tree, own) != is_radians(tree, key):
            white = np.degrees(white) if is_radians(tree, own) else np.radians(white)
        nearest = np.array([abs(theta - angle).argmin() for angle in white])
        # One angle for all says nothing, for the stage may have gone back to it.
        return nearest + (nearest == self.count - 1) if np.ptp(nearest) else None

    def _mode_times(self, flats: int) -> Indices | None:
        mode = self.tree.text(self._find("flat_field_mode", "flat_fields/mode") or "/")
        each = number(self.tree, self._find("num_flat_fields", "flat_fields/number"))
        if mode == "both":  # an aborted scan has only the first set
            return np.repeat([0, self.count], flats // 2) if each in (None, flats / 2) else None
        return np.full(flats, self.count * (mode == "end")) if mode in ("start", "end") else None

    def _logged(self, name: str) -> Indices | None:
        """Return the places of one array's frames among all that the detector saved."""
        places = np.flatnonzero(np.char.endswith(self._log, f"/{name}".encode()))
        return places if len(places) else None

    @functools.cached_property
    def _log(self) -> NDArray[np.bytes_]:
        """For each frame in the order of exposure, the path of the array that it went to."""
        key = self._find("HDF5FrameLocation")
        return np.ravel(self.tree.dataset(key)[()] if key else []).astype(np.bytes_)

    @functools.cached_property
    def _theta(self) -> Numbers | None:
        return self.tree.numbers(f"{self.group}/theta")

    @functools.cached_property
    def _planned(self) -> int | None:
        return int(number(self.tree, self._find(*_PLANNED)) or 0) or None

    def _degrees(self, *names: str) -> float | None:
        value = number(self.tree, key := self._find(*names))
        return float(np.degrees(value)) if value and is_radians(self.tree, key) else value

    def _find(self, *names: str) -> str:
        return find(self.tree, parent(self.group), *names)


def _shortfall(selection: Selection, source: str) -> str:
    absent = np.setdiff1d(np.arange(selection.length), selection.indices)
    return (
        f"Passed over {len(absent)} of the {selection.length} angles in {source}, for which the "
        f"detector's log has no projection. Counted from zero, they are {listing(absent)}."
    )
