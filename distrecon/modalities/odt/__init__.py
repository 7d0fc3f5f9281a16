"""Optical diffraction tomography of a rotating sample, from its complex fields.

geometry.py describes a scan, and importing/ turns its fields into Rytov data at the rotation axis.
operators/ holds the Rytov, Born and multi-slice models, and filtered backpropagation. simulation.py
writes a synthetic scan of a cell.

Müller, Schürmann and Guck, "The Theory of Diffraction Tomography". docs/odt.md states the models
and their conventions. A frame is two planes in a row: its real part, and its imaginary part.
"""

from distrecon.modalities.common.multislice.model import MultisliceModel
from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.modalities.common.rotation import RotationOptions
from distrecon.modalities.odt.checks import check_odt_frames
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.importing.keys import open_odt_geometry, open_odt_scan
from distrecon.modalities.odt.operators.multislice import FieldOperator
from distrecon.modalities.odt.operators.rytov_model import (
    FieldBornModel,
    RytovModel,
    scattered_field,
)
from distrecon.modalities.odt.simulation import OdtSimulation, write_odt_scan
from distrecon.modalities.protocols import Modality, ModelKind, Simulator

ODT = Modality(
    OdtGeometry,
    open_odt_scan,
    {
        "rytov": ModelKind(
            RytovModel.build,
            RotationOptions,
            has_inverse=True,
            prior="foe",
            usual_iterations=14,
            layout=Slabs.over,
        ),
        "born": ModelKind(
            FieldBornModel.build,
            RotationOptions,
            has_inverse=True,
            convert=scattered_field,
            prior="foe",
            usual_iterations=14,
            layout=Slabs.over,
        ),
        "multislice": ModelKind(
            lambda *given: MultisliceModel(RytovModel.build(*given), FieldOperator, rotates=True),
            RotationOptions,
            is_linear=False,
            start="rytov",
            volumes_per_thread=4,
            usual_iterations=9,
            layout=Slabs.over,
        ),
    },
    Simulator(OdtSimulation, write_odt_scan),
    check_frames=check_odt_frames,
    has_sinograms=True,
    preview_size=(32, None),
    open_geometry=open_odt_geometry,
)
