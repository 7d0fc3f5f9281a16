"""X-ray and neutron tomography with a parallel beam. docs/ct.md states the conventions.

geometry.py describes a scan, and importing/ reads beamline files, turns counts into attenuation,
and finds the axis and the rings. operators/ holds the projector and filtered back-projection.
simulation.py writes a synthetic scan of the analytic shapes in phantom.py.
"""

from distrecon.modalities.common.regions.slabs import Slabs
from distrecon.modalities.ct.checks import check_ct_frames
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.importing.beamline.cone_beam import refuse_cone_keys
from distrecon.modalities.ct.importing.keys import (
    open_beamline_scan,
    open_ct_geometry,
    open_ct_scan,
)
from distrecon.modalities.ct.operators.parallel_model import build_model
from distrecon.modalities.ct.options import CtOptions
from distrecon.modalities.ct.simulation import CtSimulation, write_ct_scan
from distrecon.modalities.protocols import Modality, ModelKind, Simulator

CT = Modality(
    CtGeometry,
    open_ct_scan,
    {
        "parallel": ModelKind(
            build_model, CtOptions, has_inverse=True, usual_iterations=14, prior="foe"
        )
    },
    Slabs.over,
    Simulator(CtSimulation, write_ct_scan),
    open_file=open_beamline_scan,
    refuse_variant=lambda name, where: refuse_cone_keys({"geometry": name}, where),
    check_frames=check_ct_frames,
    model_error=0.06,
    counts_photons=True,
    has_sinograms=True,
    import_frames=32,
    preview_size=(1, None),
    weight_factors={"tv": 2 / 3, "foe": 0.7},
    open_geometry=open_ct_geometry,
)
