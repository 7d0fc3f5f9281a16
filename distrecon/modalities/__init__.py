"""The kinds of scan: one folder for each, and the one table through which they are reached."""

from distrecon.modalities.ct import CT
from distrecon.modalities.idt import IDT
from distrecon.modalities.odt import ODT
from distrecon.modalities.protocols import Modality, ModelKind

MODALITIES: dict[str, Modality] = {"idt": IDT, "ct": CT, "odt": ODT}


def all_models() -> list[tuple[str, str, ModelKind]]:
    """Return every model, after the name of its modality and its own name."""
    return [(name, *model) for name, each in MODALITIES.items() for model in each.models.items()]
