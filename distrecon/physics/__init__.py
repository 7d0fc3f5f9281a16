"""What the instruments do to a volume: one folder for each modality, and the table of models."""

from collections.abc import Callable
from typing import TypeAlias

from distrecon.physics.idt.born import BornModel
from distrecon.physics.idt.geometry import IdtGeometry
from distrecon.physics.protocols import Model, Window

Geometry: TypeAlias = IdtGeometry
"""Any modality's geometry."""

MODELS: dict[str, Callable[[Geometry, Window, bool], Model]] = {"born": BornModel}
"""build(geometry, the part of the frames that is used, whether the sample is periodic)."""
