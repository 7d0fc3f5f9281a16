"""Read a Data Exchange file. The fields' names are those of dxfile and of the APS's tomoscan."""

from distrecon.errors import InputError
from distrecon.feedback import Doubt, Notes, counted
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.io.stack import Stack, constant_stack
from distrecon.modalities.ct.importing.beamline.dose import flat_exposure_ratio
from distrecon.modalities.ct.importing.beamline.exchange_axes import open_frames, open_like
from distrecon.modalities.ct.importing.beamline.exchange_sequence import Acquisition
from distrecon.modalities.ct.importing.beamline.fields import find, number, parent
from distrecon.modalities.ct.importing.beamline.motion import exchange_shifts
from distrecon.modalities.ct.importing.beamline.pixel_size import pixel_size_um
from distrecon.modalities.ct.importing.beamline.propagation import energy_kev, propagation_mm
from distrecon.modalities.ct.importing.beamline.records import BeamlineScan, GivenKeys
from distrecon.modalities.ct.importing.recording import Recording


def read_exchange(tree: Hdf5Tree, group: str, given: GivenKeys, notes: Notes) -> BeamlineScan:
    """Return the scan in an exchange group. Its settings lie in the groups beside that."""
    root, data = parent(group), f"{group}/data"
    if not tree.dataset(data).size:
        raise InputError(f"{tree.path}: {data} is empty. Check that the scan was finished.")
    frames, orientation = open_frames(tree, data, given.frame_axis, notes)
    is_sinogram = len(frames) == 1
    count = frames.frame_shape[given.frame_axis in (1, -1)] if is_sinogram else len(frames)

    def stacks(kind: str, key: str) -> tuple[Stack | None, Stack | None]:
        """Return the flats or darks that were measured, and any value that stands in for them."""
        if not given.leaves(f"{kind}s", key):
            return None, None
        measured = open_like(tree, key, data, frames, given.frame_axis)
        if measured and not is_sinogram:
            measured.check_like(frames, f"the {kind}s have")
        field = find(tree, root, f"{kind}_field_value", f"{kind}_fields/value")
        value = number(tree, field) or 0
        if value <= 0 or (measured and any(measured.frame(i).any() for i in range(len(measured)))):
            return measured and measured.report(notes), None
        notes.add(f"The file has no measured {kind}s, so every pixel's is {value:g}, from {field}.")
        return None, constant_stack(value, frames.frame_shape, field)

    flats, flat_value = stacks("flat", f"{group}/data_white")
    darks, dark_value = stacks("dark", f"{group}/data_dark")
    acquisition = Acquisition(tree, group, count)
    pixel_um = given.pixel_um or pixel_size_um(tree, root, notes)
    exposures = None
    if flats and (ratio := flat_exposure_ratio(tree, root)):
        exposures = [ratio] * count
        notes.add(
            f"Scaled the beam of {counted(count, 'projection')} by {ratio:.4g}, their exposure "
            "time over that of the flats. The darks are taken to hold for every exposure."
        )
    if (key := find(tree, root, "scan_type")) and "helic" in tree.text(key):
        message = f"{key} says that the scan is helical. Use a tool that models a helix."
        notes.doubt(Doubt("geometry", message))
    recording = Recording(
        frames,
        None if given.angles else acquisition.angles_deg(notes),
        flats or flat_value,
        darks or dark_value,
        acquisition.flat_times(len(flats), notes) if flats else None,
        pixel_um,
        exposures,
        exchange_shifts(tree, group, count, pixel_um, notes),
        energy_kev(tree, root),
        propagation_mm(tree, root),
    )
    return BeamlineScan(recording, orientation, acquisition.selection)
