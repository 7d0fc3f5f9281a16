"""What the instruments do to a volume: one folder for each modality, and the table of models."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

from pydantic import Field

from distrecon.physics.ct.geometry import CtGeometry
from distrecon.physics.ct.parallel import ParallelModel
from distrecon.physics.idt.born import BornModel
from distrecon.physics.idt.geometry import IdtGeometry
from distrecon.physics.protocols import Model, Window

Geometry: TypeAlias = Annotated[IdtGeometry | CtGeometry, Field(discriminator="modality")]
"""Any modality's geometry."""


class ModelOptions(NamedTuple):
    """All that any model is built from, besides its geometry and the part of the frames."""

    periodic: bool = False
    binning: int = 1


class ModelKind(NamedTuple):
    """What must be known of a model before it is built."""

    modality: str
    build: Callable[[Any, Window, ModelOptions], Model]
    options: frozenset[str]
    """The settings that only some models take."""
    block_size: int
    """The most frames in a block, by default."""
    closed_form: bool = True
    """Whether a block's proximal map has one."""
    slice_wise: bool = False
    """Whether each row of the frames sees one slice alone."""
    has_inverse: bool = False
    """Whether its direct solution is good and quick, so that solvers start from it."""
    counts_photons: bool = False
    """Whether its datasets have an exposure, from which the losses take the counts."""


MODELS = {
    # The prox's solve grows with the cube of the block's size, and is cheap up to 20.
    "born": ModelKind(
        "idt",
        lambda geometry, window, options: BornModel(geometry, window, options.periodic),
        frozenset({"periodic", "max_na"}),
        block_size=20,
    ),
    "parallel": ModelKind(
        "ct",
        lambda geometry, window, options: ParallelModel(geometry, window, options.binning),
        frozenset({"bin", "centre", "nonnegative"}),
        block_size=64,
        closed_form=False,
        slice_wise=True,
        has_inverse=True,
        counts_photons=True,
    ),
}


def default_model(modality: str) -> str:
    """Return the name of a modality's first model."""
    return next(name for name, kind in MODELS.items() if kind.modality == modality)
