"""The keys that give a scan's fields, whatever its geometry."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator

from distrecon.errors import InputError
from distrecon.feedback import Notes, counted
from distrecon.io.stack import Stack, open_stack
from distrecon.modalities.odt.geometry import ObjectiveNa
from distrecon.modalities.odt.importing.holograms import Holograms
from distrecon.modalities.odt.importing.side_band import qpretrieve
from distrecon.modalities.odt.importing.sources import ComplexFields, FieldSource, Phases
from distrecon.validation import Record, Whole

_FORMS = {"frames": (), "phase": ("amplitude",), "holograms": ("references", "lower_index")}
"""Each key that holds the frames, with the keys that go with it."""
_LEAST_HOLOGRAM_SIDE = 16


class FieldKeys(Record):
    """Complex frames, or phase and amplitude, or holograms and references."""

    frames: Any = None
    phase: Any = None
    amplitude: Any = None
    holograms: Any = None
    references: Any = None
    lower_index: bool | None = None
    frame_axis: Whole = Field(0, ge=-3, le=2)
    objective_na: ObjectiveNa | None = None

    @model_validator(mode="after")
    def _check_fields(self) -> Self:
        given = {key for key, value in self if value is not None}
        if self.frames is not None and given & {"phase", "amplitude"}:
            raise ValueError("phase and amplitude take the place of frames; drop one or the other")
        if not (forms := [key for key in _FORMS if key in given]):
            raise ValueError(
                "the fields are missing; add complex frames, or phase and amplitude, or holograms "
                "and references"
            )
        if len(forms) > 1:
            raise ValueError(f"holograms take the place of {forms[0]}; drop one or the other")
        for form, companions in _FORMS.items():
            if form not in given and (strays := given.intersection(companions)):
                raise ValueError(f"the key {min(strays)} goes only with {form}; drop it")
        if "holograms" in given and "references" not in given:
            raise ValueError("references is missing; add holograms that were taken with no sample")
        return self

    def open_fields(self, folder: Path, notes: Notes) -> FieldSource:
        """Check the headers of the files that hold the fields."""
        if self.holograms is not None:
            return self._open_holograms(folder, notes)
        if self.phase is not None:
            return self._open_phases(folder, notes)
        axis = self.frame_axis
        frames = open_stack("frames", self.frames, folder, axis, notes, may_be_complex=True)
        if not frames.is_complex:
            raise InputError(
                f"{frames.where}: these frames are real numbers, so they hold no field. Give "
                "complex frames, or phase and amplitude in their place, or holograms and "
                "references. For intensities alone, see the modality idt."
            )
        return ComplexFields(frames)

    def _open_phases(self, folder: Path, notes: Notes) -> Phases:
        phases = self._open("phase", folder, notes)
        if self.amplitude is None:
            notes.add("There is no amplitude, so it is taken to be 1.")
            return Phases(phases, None)
        if (amplitudes := self._open("amplitude", folder, notes)).shape != phases.shape:
            raise InputError(
                f"{amplitudes.where}: amplitude has the shape {amplitudes.shape}, but phase has "
                f"{phases.shape}. Give one amplitude for each phase, of the same size."
            )
        return Phases(phases, amplitudes)

    def _open_holograms(self, folder: Path, notes: Notes) -> Holograms:
        qpretrieve()  # refuse its absence before the long work
        references = self._open("references", folder, notes)
        holograms = self._open("holograms", folder, notes, *references.paths)
        references.check_like(holograms, "the references have")
        if len(references) not in (1, len(holograms)):
            raise InputError(
                f"{references.where}: there are {len(references)} references for "
                f"{counted(len(holograms), 'hologram')}. Give one for each, or one for all."
            )
        if min(holograms.frame_shape) < _LEAST_HOLOGRAM_SIDE:
            raise InputError(
                f"{holograms.where}: pictures of shape {holograms.frame_shape} are too small to "
                f"be holograms, which need {_LEAST_HOLOGRAM_SIDE} pixels a side. Check frame_axis."
            )
        return Holograms(holograms, references, self.objective_na, bool(self.lower_index))

    def _open(self, key: str, folder: Path, notes: Notes, *taken: Path) -> Stack:
        return open_stack(key, getattr(self, key), folder, self.frame_axis, notes, taken)
