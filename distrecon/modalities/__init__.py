"""What the instruments do to a volume: one folder for each modality, and the table of them."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple, TypeAlias

from pydantic import Field

from distrecon.modalities.common.multislice.model import MultisliceModel
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators.parallel_model import ParallelModel
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.operators.multislice import IntensityOperator
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.operators.multislice import FieldOperator
from distrecon.modalities.odt.operators.rytov_model import (
    FieldBornModel,
    RytovModel,
    scattered_field,
)
from distrecon.numerics.arrays import Floats
from distrecon.operators.protocols import Model

Geometry: TypeAlias = Annotated[
    IdtGeometry | CtGeometry | OdtGeometry, Field(discriminator="modality")
]
"""Any modality's geometry."""


class ModelKind(NamedTuple):
    """What must be known of a model before it is built."""

    build: Callable[..., Model]
    """build(geometry, the part of the frames, the modality's `shaping` option)."""
    block_size: int
    """The most frames in a block, by default."""
    closed_form: bool = False
    """Whether a block's proximal map has one."""
    has_inverse: bool = False
    """Whether its direct solution is good and quick, so that solvers start from it."""
    convert: Callable[[Floats], Floats] | None = None
    """Turns the stored frames into those that it predicts."""
    start: str | None = None
    """For a non-linear model, the linear one that gives it its start and its scales."""
    uses_dark_field: bool = False
    volumes_per_thread: float = 0.0
    """What its operator holds while it works."""


class Modality(NamedTuple):
    """What the models of one kind of scan share."""

    models: Mapping[str, ModelKind]
    """The first is the default."""
    shaping: str
    """The setting that its models are built with."""
    options: frozenset[str]
    """The settings that only some modalities take."""
    in_slabs: bool = False
    """Whether each row of the frames sees one slice, or a few."""
    counts_photons: bool = False
    """Whether its datasets have an exposure, from which the losses take the counts."""
    planes: int = 1
    """The real planes in a frame: two for a complex one."""


def _multislice(linear: Callable[..., Any], operator: Any) -> Callable[..., Model]:
    return lambda *arguments: MultisliceModel(linear(*arguments), operator)


_ROTATION = frozenset({"bin", "centre", "nonnegative"})

MODALITIES = {
    "idt": Modality(
        {
            # The prox's solve grows with the cube of the block's size, and is cheap up to 20.
            "born": ModelKind(BornModel, block_size=20, closed_form=True),
            "multislice": ModelKind(
                _multislice(BornModel, IntensityOperator), 20, start="born", uses_dark_field=True
            ),
        },
        shaping="periodic",
        options=frozenset({"periodic", "max_na"}),
    ),
    "ct": Modality(
        {"parallel": ModelKind(ParallelModel, block_size=64, has_inverse=True)},
        shaping="bin",
        options=_ROTATION,
        in_slabs=True,
        counts_photons=True,
    ),
    "odt": Modality(
        {
            "rytov": ModelKind(RytovModel, block_size=64, has_inverse=True),
            "born": ModelKind(FieldBornModel, 64, has_inverse=True, convert=scattered_field),
            "multislice": ModelKind(
                _multislice(RytovModel, FieldOperator), 64, start="rytov", volumes_per_thread=4
            ),
        },
        shaping="bin",
        options=_ROTATION,
        in_slabs=True,
        planes=2,
    ),
}

MODELS = tuple(dict.fromkeys(name for each in MODALITIES.values() for name in each.models))
"""The names of all modalities' models."""
