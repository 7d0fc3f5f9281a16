"""X-ray, neutron and electron tomography. docs/ct.md and docs/cone-beam.md state the conventions.

geometry.py describes a scan, and matrices.py where its points fall. importing/ reads its files and
turns counts into attenuation, and calibration/ measures the geometry from the frames. operators/
holds the projectors and filtered back-projection. simulation/ writes synthetic scans.
"""

from distrecon.modalities.common import gridding
from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.modalities.ct.checks import check_ct_frames
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.beamline.cone_beam import refuse_cone_modality
from distrecon.modalities.ct.importing.keys import (
    open_ct_file,
    open_ct_geometry,
    open_ct_scan,
)
from distrecon.modalities.ct.operators import projector
from distrecon.modalities.ct.operators.general import upright
from distrecon.modalities.ct.operators.general.model import build_general_model
from distrecon.modalities.ct.operators.general.slabs import CrossedSlabs
from distrecon.modalities.ct.operators.parallel_model import build_model
from distrecon.modalities.ct.options import CtOptions, ParallelOptions
from distrecon.modalities.ct.simulation.options import CtSimulation
from distrecon.modalities.ct.simulation.scan import write_ct_scan
from distrecon.modalities.protocols import Modality, ModelKind, Simulator

_PARALLEL = ModelKind(
    build_model,
    ParallelOptions,
    has_inverse=True,
    usual_iterations=14,
    prior="foe",
    layout=Slabs.over,
    suits=lambda geometry: not geometry.crosses_slices,
)

CT = Modality(
    CtGeometry,
    open_ct_scan,
    {
        "parallel": _PARALLEL,
        "general": _PARALLEL._replace(
            build=build_general_model,
            options=CtOptions,
            layout=CrossedSlabs.over,
            suits=lambda geometry: geometry.crosses_slices,
        ),
    },
    Simulator(CtSimulation, write_ct_scan),
    open_file=open_ct_file,
    refuse_variant=refuse_cone_modality,
    check_frames=check_ct_frames,
    model_error=0.06,
    counts_photons=True,
    has_sinograms=True,
    import_frames=32,
    preview_size=(1, None),
    weight_factors={"tv": 2 / 3, "foe": 0.7},
    open_geometry=open_ct_geometry,
    kernels=[projector.KERNEL, upright.KERNEL, gridding.KERNEL],
)
