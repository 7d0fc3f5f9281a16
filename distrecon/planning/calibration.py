"""Where a run's calibration comes from: the volume of an earlier run, or its own frames."""

import os
from collections.abc import Mapping
from typing import Any

from distrecon.errors import InputError
from distrecon.io import stores
from distrecon.io.frame_set import Geometry
from distrecon.io.volume import open_volume
from distrecon.modalities import modality_of
from distrecon.modalities.protocols import Calibrator
from distrecon.planning.plan import Plan
from distrecon.results import Reconstruction
from distrecon.settings.values import name_volume


def given_calibration(given: Any, geometry: Geometry) -> dict[str, Any] | None:
    """Return the calibration of a volume or a result, or refuse one that does not suit."""
    if given is None:
        return None
    if (calibrator := modality_of(geometry).calibrator) is None:
        raise InputError(
            f"--calibration is for idt scans, and this one is {geometry.modality}. Drop it."
        )
    if isinstance(given, str | os.PathLike):
        summary = open_volume(stores.normalise(os.fspath(given))).record
    elif isinstance(given, Reconstruction):
        summary = given.summary
    else:
        raise InputError(
            "calibration takes the path of a volume, or the result of a run. Give one."
        )
    values = summary.get("calibration")
    values = dict(values) if isinstance(values, Mapping) else {}
    calibrator.apply(geometry, values, source := name_volume(given))
    return values | {"source": source}


def calibrated(geometry: Geometry, values: Mapping[str, Any] | None) -> Geometry:
    """Return the geometry with this calibration, if there is one."""
    calibrator = modality_of(geometry).calibrator
    return calibrator.apply(geometry, values, "calibration") if calibrator and values else geometry


def calibrator_for(geometry: Geometry, plan: Plan) -> Calibrator | None:
    """Return the modality's calibrator, if it has one and the run allows it."""
    is_wanted = dict(plan.settings)["calibrate"] == "auto"
    return modality_of(geometry).calibrator if is_wanted else None
