"""Optical diffraction tomography, from the fields behind a turning sample or under scanned light.

importing/ turns fields or holograms into Rytov data. For a sample that turns, geometry.py describes
the scan, and operators/ holds the Rytov, Born and multi-slice models, and filtered backpropagation.
scanned/ holds the same for one that stands still. simulation/ writes a synthetic scan of a cell.

Müller, Schürmann and Guck, "The Theory of Diffraction Tomography". docs/odt.md states the models
and their conventions. A frame is two planes in a row: its real part, and its imaginary part.
"""

from distrecon.modalities.common import gridding
from distrecon.modalities.common.multislice.model import MultisliceModel
from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.modalities.common.rotation import RotationOptions
from distrecon.modalities.odt.checks import check_odt_frames
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.importing.keys import open_odt_geometry, open_odt_scan
from distrecon.modalities.odt.operators.multislice import RotatedFieldOperator
from distrecon.modalities.odt.operators.rytov_model import (
    FieldBornModel,
    RytovModel,
    scattered_field,
)
from distrecon.modalities.odt.scanned.checks import check_scanned_frames
from distrecon.modalities.odt.scanned.geometry import ScannedGeometry
from distrecon.modalities.odt.scanned.model import ScannedBornModel, ScannedModel, in_regions
from distrecon.modalities.odt.scanned.multislice import ScannedFieldOperator
from distrecon.modalities.odt.scanned.options import ScannedOptions
from distrecon.modalities.odt.simulation.options import OdtSimulation
from distrecon.modalities.odt.simulation.scan import write_odt_scan
from distrecon.modalities.protocols import Modality, ModelKind, Simulator

_SCANNED_RYTOV = ModelKind(
    ScannedModel.build,
    ScannedOptions,
    block_size=16,  # the proximal map's cost grows with the cube of this
    closed_form=True,
    has_inverse=True,
    layout=in_regions,
)

_SCANNED = Modality(
    ScannedGeometry,
    open_odt_scan,
    {
        "rytov": _SCANNED_RYTOV,
        "born": _SCANNED_RYTOV._replace(build=ScannedBornModel.build, convert=scattered_field),
        "multislice": _SCANNED_RYTOV._replace(
            build=lambda *given: MultisliceModel(ScannedModel.build(*given), ScannedFieldOperator),
            is_linear=False,
            start="rytov",
            closed_form=False,
            has_inverse=False,
            usual_iterations=12,
        ),
    },
    check_frames=check_scanned_frames,
    has_missing_cone=True,
)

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
            lambda *given: MultisliceModel(
                RytovModel.build(*given), RotatedFieldOperator, rotates=True
            ),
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
    variants=[_SCANNED],
    kernels=[gridding.KERNEL],
)
