"""The frames of a CT scan with all corrections, for the import or straight from the raw files."""

from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distrecon.errors import InputError
from distrecon.feedback import Notes, silent
from distrecon.io.streaming import fold_frames, thread_count
from distrecon.modalities.ct.importing.counts import probed_frames
from distrecon.modalities.ct.importing.phase_retrieval import Paganin
from distrecon.modalities.ct.importing.rings.stripes import Stripes
from distrecon.modalities.ct.importing.views import Views
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats
from distrecon.numerics.sharding import as_slice, overlap, shifted
from distrecon.operators.protocols import Window


@dataclass(frozen=True)
class Corrections:
    """The steps that follow the flat-field correction, and that the scan's keys ask for."""

    paganin: Paganin | None = None
    beam_hardening: Sequence[float] = ()
    """The coefficients c of the attenuation c₁·p + c₂·p² + …, for the measured one p."""

    @property
    def halo(self) -> int:
        """The rows on each side of a row that it depends on."""
        return self.paganin.halo if self.paganin else 0

    @property
    def smoothing(self) -> float:
        """The length of the filter that the views pass through, or 0."""
        return self.paganin.length if self.paganin else 0.0

    def __call__(self, attenuation: Floats) -> Floats:
        return self.unhardened(self.paganin(attenuation) if self.paganin else attenuation)

    def unhardened(self, attenuation: Floats) -> Floats:
        """Return the attenuations after the polynomial alone."""
        if not self.beam_hardening:
            return attenuation
        factors = np.array([0, *self.beam_hardening], np.float32)
        return np.asarray(np.polynomial.polynomial.polyval(attenuation, factors), np.float32)

    def check_range(self, deepest: float, notes: Notes) -> None:
        """Say what the polynomial does to the deepest shadow, or refuse one that does not rise."""
        if not self.beam_hardening or deepest <= 0:
            return
        corrected = self.unhardened(np.linspace(0, deepest, 64, dtype=np.float32))
        if (np.diff(corrected) <= 0).any():
            raise InputError(
                f"beam_hardening = {list(self.beam_hardening)} does not rise over the scan's "
                f"attenuations, from 0 to {deepest:.3g}. Its second factor is usually above zero."
            )
        notes.add(
            f"Corrected beam hardening. An attenuation of {deepest:.3g} became {corrected[-1]:.3g}."
        )


@dataclass(frozen=True)
class CorrectedFrames:
    """The `FrameSource` that corrects raw frames as they are read, after a first pass over them."""

    views: Views
    stripes: Stripes
    corrections: Corrections
    first_row: int
    """The detector's row that the views begin with."""
    shape: tuple[int, int, int]
    """That of the whole scan."""

    is_complex = False

    def without_stripes(self, index: int, raw: Floats, rows: slice = slice(None)) -> Floats:
        """Return these rows of a view as a perfect detector would have seen them."""
        self.stripes.remove(index, values := self.views.on_rows(index, raw, rows), rows)
        return values

    def corrected(self, index: int, seen: Floats, first_row: int = 0) -> Floats:
        """Finish rows from `without_stripes`. Those within the halo of a cut are approximate."""
        return self.corrections(self.views.aligned(index, seen, first_row))

    def probed(self, left_out: Container[int]) -> Iterator[Floats]:
        """Yield a few usable views from all through the scan, without their stripes."""
        frames = self.views.frames
        usable = [index for index in range(len(frames)) if index not in left_out]
        for place in probed_frames(len(usable)):
            yield self.without_stripes(usable[place], frames.frame(usable[place]))

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        frames, halo = self.views.frames, self.corrections.halo + self.views.halo
        wanted = shifted(range(self.shape[1])[region[0]], -self.first_row)
        rows = overlap(range(wanted.start - halo, wanted.stop + halo), range(frames.shape[1]))
        inner = as_slice(shifted(wanted, -rows.start)), region[1]
        columns = len(range(self.shape[2])[region[1]])
        values = arrays.empty((len(indices), len(wanted), columns)).numpy()
        places = {index: place for place, index in enumerate(indices)}

        def fill(numbered: Iterator[tuple[int, Floats]]) -> None:
            for index, raw in numbered:
                seen = self.without_stripes(index, raw, as_slice(rows))
                values[places[index]] = self.corrected(index, seen, rows.start)[inner]

        band = frames.of_rows(as_slice(rows))
        if len(indices) == 1:
            fill(iter([(indices[0], band.frame(indices[0]))]))
        else:
            groups = np.array_split(sorted(indices), min(thread_count(), len(indices)))
            fold_frames(fill, band, [group.tolist() for group in groups], "", silent)
        return values
