"""The record through which the rest of the package reaches a modality."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from distrecon.feedback import Notes, Progress
from distrecon.io.frame_set import FrameRecord, FrameSet, Geometry
from distrecon.io.scan import Scan
from distrecon.modalities.common.consistency.protocols import Findings, FramesInUse
from distrecon.modalities.common.options import ModelOptions
from distrecon.modalities.common.regions.layout import Layout
from distrecon.numerics.arrays import Floats
from distrecon.numerics.kernels import Kernel
from distrecon.operators.protocols import Model, Window
from distrecon.priors.protocols import Prior
from distrecon.validation import Record

USUAL_ITERATIONS = 28


def _not_left_out(
    geometry: Geometry, records: Sequence[FrameRecord], options: ModelOptions, notes: Notes
) -> list[int]:
    return [index for index, record in enumerate(records) if record.left_out is None]


class ModelKind(NamedTuple):
    """What must be known of a model before it is built."""

    build: Callable[[Any, Window, Any], Model]
    """build(geometry, the part of the frames that is used, options)."""
    options: type[ModelOptions] = ModelOptions
    block_size: int = 64
    """The most frames in a block, by default."""
    is_linear: bool = True
    start: str | None = None
    """A simpler model on the same grid, if any, whose solution and scales this one starts from."""
    closed_form: bool = False
    """Whether its operators have a closed form for their proximal maps."""
    has_inverse: bool = False
    """Whether its direct solution is good and quick, so that solvers start from it."""
    usable_frames: Callable[[Any, Sequence[FrameRecord], Any, Notes], list[int]] = _not_left_out
    """usable_frames(geometry, records, options, notes) returns their indices in rising order."""
    convert: Callable[[Floats], Floats] | None = None
    """A function that turns the stored frames into those that the model predicts."""
    volumes_per_thread: float = 0.0
    """What its operator holds while it works, in arrays of the volume's size."""
    usual_iterations: int = USUAL_ITERATIONS
    """About how many iterations the default solver takes. A plan's time rests on it."""
    prior: str | None = None
    """The default prior for the solvers that can take it, in place of total variation."""
    solver: Callable[[Any, Any], str | None] = lambda *_: None
    """solver(geometry, options) may name one that is quicker here than the usual default."""
    relaxation: Callable[[Any], float | None] = lambda _: None
    """relaxation(options) may give an over-relaxation that speeds the default solver up."""
    layout: Callable[[Window, Any, Prior | None, Any], Layout] = lambda whole, *_: Layout(whole)
    """layout(the part of the frames, its model, prior, options) says how the volume may be cut."""
    suits: Callable[[Any], bool] = lambda _: True
    """suits(geometry) says whether the model can describe such a scan."""


class Simulator(NamedTuple):
    """How a modality writes a synthetic scan with its truth."""

    options: type[Record]
    """The record of the simulator's options. It also gives the `disk_bytes` of the scan."""
    write: Callable[[Any, Path, Progress], dict[str, Any]]
    """write(options, a new folder, progress) returns the facts of the sample, as JSON's values."""


class Calibrator(NamedTuple):
    """How a modality measures its instrument from the frames that a run fits."""

    find: Callable[[FramesInUse], dict[str, Any]]
    """A function that returns the calibration as JSON's values, or nothing."""
    apply: Callable[[Any, Mapping[str, Any], str], Geometry]
    """apply(geometry, calibration, where it is from) refuses one that does not suit."""
    seconds: Callable[[int], float]
    """About how long `find` takes for so many frames, on one core of a usual machine."""


class Modality(NamedTuple):
    """All that the rest of the package knows of one kind of scan."""

    geometry: type[Geometry]
    open_scan: Callable[[Mapping[str, Any], str, Path, Notes], Scan]
    """open_scan(the keys of scan.toml, where they come from, the folder of its paths, notes)."""
    models: Mapping[str, ModelKind]
    """The modality's models by name, of which the first that suits a scan is its default."""
    simulator: Simulator | None = None
    open_file: Callable[[str, Notes], Scan | None] = lambda *_: None
    """open_file(location, notes) opens a file that describes its own scan, or returns None."""
    refuse_variant: Callable[[str, str], None] = lambda *_: None
    """refuse_variant(name, where) explains an unknown modality that is a variant of this one."""
    check_frames: Callable[[FramesInUse], Findings] = lambda _: Findings()
    """Tests the imported frames against their geometry, on a sample of bounded size."""
    model_error: float = 0.1
    """The most that a sound volume leaves unfitted beyond the noise, over the frames' spread."""
    counts_photons: bool = False
    """Whether its datasets have an exposure, from which the losses take the counts."""
    has_sinograms: bool = False
    """Whether one row of all frames makes a picture that is worth showing."""
    import_frames: int = 0
    """How many frames the import holds for its statistics, besides those that it works on."""
    preview_size: tuple[int, int | None] = (256, 256)
    """The most binned rows and columns that a preview uses. None stands for all columns."""
    weight_factors: Mapping[str, float] = {}
    """For some priors, what their default weight is multiplied by in these scans."""
    has_missing_cone: bool = False
    """Whether the frames say little of how a volume changes along z."""
    open_geometry: Callable[[Mapping[str, Any], str, Path, Notes], FrameSet] | None = None
    """The same as `open_scan`, for keys that have `frame_shape` in place of any frames."""
    calibrator: Calibrator | None = None
    default_model: Callable[[Any, Mapping[str, Any]], str | None] = lambda *_: None
    """default_model(geometry, settings) may name one that suits these better than the first."""
    kernels: Sequence[Kernel[Any]] = ()
    """Its hot operators, for `distrecon doctor`."""
    variants: Sequence[Any] = ()
    """A `Modality` for each other class of geometry that `open_scan` may give. Its models take
    their names and their options from among this one's."""

    def read_geometry(self, stored: Mapping[str, Any], where: str) -> Geometry:
        """Check a dataset's geometry. A variant's is known by the fields that it has per frame."""
        known = (each for each in self.variants if each.geometry.per_frame <= stored.keys())
        geometry: type[Geometry] = next(known, self).geometry
        return geometry.checked(stored, where)

    def models_for(self, geometry: Geometry) -> dict[str, ModelKind]:
        """Return the models that suit this geometry, the default first."""
        return {name: kind for name, kind in self.models.items() if kind.suits(geometry)}
