"""The photons' energy, and their way from the sample to the detector, as a file gives them."""

from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.fields import length_um, magnitude

_ENERGY_KEYS = (
    "instrument/beam/incident_energy",
    "beam/incident_energy",
    "sample/beam/incident_energy",
    "instrument/monochromator/energy",
    "measurement/instrument/monochromator/energy",
    "measurement/instrument/source/beam_energy",
)
_DISTANCE_KEYS = (
    "sample/propagation_distance",
    "instrument/detector/distance",
    "measurement/instrument/detector/distance",
    "measurement/instrument/sample/detector_distance",
    "measurement/instrument/detector_motor_stack/setup/z",
    "measurement/instrument/camera_motor_stack/setup/camera_distance",
)
_KEV = {"": 1.0, "kev": 1.0, "ev": 1e-3, "kiloelectron_volt": 1.0, "j": 6.241509e15}


def energy_kev(tree: Hdf5Tree, root: str) -> float | None:
    """Return the photons' energy, if the file has it. One without a unit is in keV."""
    for key in (f"{root}/{name}" for name in _ENERGY_KEYS):
        if (value := magnitude(tree, key)) and (unit := _KEV.get(tree.unit(key))):
            return value * unit
    return None


def propagation_mm(tree: Hdf5Tree, root: str) -> float | None:
    """Return the distance from the sample to the detector, if the file has it with its unit."""
    lengths = (length_um(tree, f"{root}/{name}") for name in _DISTANCE_KEYS)
    return next((length / 1000 for length in lengths if length), None)
