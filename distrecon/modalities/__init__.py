"""The kinds of scan: one folder for each, and the one table through which they are reached.

protocols.py defines that table's record, and sources.py opens an input with its modality. common/
holds what several modalities share.
"""

from distrecon.io.frame_set import Geometry
from distrecon.modalities.ct import CT
from distrecon.modalities.idt import IDT
from distrecon.modalities.odt import ODT
from distrecon.modalities.protocols import Modality, ModelKind

MODALITIES: dict[str, Modality] = {"idt": IDT, "ct": CT, "odt": ODT}


def modality_of(geometry: Geometry) -> Modality:
    """Return the record of this scan's modality, or of the variant that has such a geometry."""
    modality = MODALITIES[geometry.modality]
    return next((each for each in modality.variants if each.geometry is type(geometry)), modality)


def all_models() -> list[tuple[str, str, ModelKind]]:
    """Return (the modality's name, the model's name, its `ModelKind`) for every model."""
    return [(name, *model) for name, each in MODALITIES.items() for model in each.models.items()]
