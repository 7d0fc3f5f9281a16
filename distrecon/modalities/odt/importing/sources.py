"""The forms in which a scan gives its fields."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distrecon.errors import InputError
from distrecon.feedback import Notes
from distrecon.io.stack import Stack
from distrecon.modalities.odt.geometry import OdtOptics
from distrecon.modalities.odt.importing.carrier import has_carrier, without_carrier
from distrecon.modalities.odt.importing.fields import MeasuredField, Tilt, in_cycles

FieldReader = Callable[[int, NDArray[Any]], MeasuredField]
"""read(a frame's index, its values in the stack) returns its field."""

_LARGEST_PHASE = 200.0  # rad; no diffraction tomography holds for more
_PROBES = 5


@dataclass(frozen=True)
class FieldSource(ABC):
    """A stack with one picture for each frame, and what else it takes to make fields of those."""

    frames: Stack

    @abstractmethod
    def reader(self, optics: OdtOptics, tilts: Sequence[Tilt], notes: Notes) -> FieldReader:
        """Settle what all frames share. The result may be called from any thread."""

    def selected(self, frames: Sequence[int]) -> Self:
        """Return the source of the frames with these indices alone."""
        return replace(self, frames=self.frames.select(frames))

    def as_lines(self, transposed: bool) -> Self:
        """Return the source in which each row, or each column, of a sinogram is a frame."""
        return replace(self, frames=self.frames.as_lines(transposed))


class DemodulatedFields(FieldSource):
    """A source that holds the fields themselves. They may still have the illumination's tilt."""

    @abstractmethod
    def field(self, index: int, raw: NDArray[Any]) -> MeasuredField:
        """Return a frame's field as it was saved."""

    def reader(self, optics: OdtOptics, tilts: Sequence[Tilt], notes: Notes) -> FieldReader:
        carriers = np.array([in_cycles(tilt, optics) for tilt in tilts])
        if not carriers.any():
            return self.field
        steepest = np.argsort(np.hypot(*carriers.T), kind="stable")[-_PROBES:].tolist()
        probes = [self.field(index, self.frames.frame(index)).values for index in steepest]
        if not has_carrier(probes, carriers[steepest], self.frames.where):
            return self.field
        notes.add(
            "The fields still had the tilt of their illumination, and were divided by its plane "
            "wave. Dividing each by the field without a sample would do better."
        )
        return lambda index, raw: without_carrier(self.field(index, raw).values, carriers[index])


class ComplexFields(DemodulatedFields):
    """The source whose stack is complex."""

    def field(self, index: int, raw: NDArray[Any]) -> MeasuredField:
        return MeasuredField(raw)


@dataclass(frozen=True)
class Phases(DemodulatedFields):
    """The source whose stack holds phases in radians, wrapped or not."""

    amplitudes: Stack | None

    def selected(self, frames: Sequence[int]) -> Self:
        amplitudes = self.amplitudes and self.amplitudes.select(frames)
        return replace(super().selected(frames), amplitudes=amplitudes)

    def as_lines(self, transposed: bool) -> Self:
        amplitudes = self.amplitudes and self.amplitudes.as_lines(transposed)
        return replace(super().as_lines(transposed), amplitudes=amplitudes)

    def field(self, index: int, raw: NDArray[Any]) -> MeasuredField:
        known = raw[np.isfinite(raw)]
        if (span := float(np.ptp(known)) if len(known) else 0.0) > _LARGEST_PHASE:
            raise InputError(
                f"{self.frames.where}: the phase of {self.frames.names[index]} spans {span:.4g}, "
                "which is implausible. Give it in radians, not in degrees, counts or nanometres."
            )
        amplitude = 1 if self.amplitudes is None else self.amplitudes.frame(index)
        with np.errstate(invalid="ignore"):
            field = np.maximum(amplitude, 0) * np.exp(1j * raw)
        is_unwrapped = span > 1.001 * math.tau
        return MeasuredField(field, raw.astype(np.float64) if is_unwrapped else None)
