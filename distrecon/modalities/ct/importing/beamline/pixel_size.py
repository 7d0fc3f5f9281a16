"""The pixel's size at the sample, as a beamline file gives it."""

from distrecon.feedback import Notes
from distrecon.io.readers.hdf5_tree import Hdf5Tree
from distrecon.modalities.ct.importing.beamline.fields import length_um, magnitude

_PIXEL_KEYS = (  # those at the sample come first
    "sample/x_pixel_size",
    "instrument/detector/x_magnified_pixel_size",
    "measurement/instrument/detection_system/objective/resolution",
    "measurement/instrument/objective/resolution",
    "measurement/instrument/detector/actual_pixel_size_x",
    "measurement/instrument/detector/x_actual_pixel_size",
    "instrument/detector/x_pixel_size",
)
_CAMERA_PIXEL_KEYS = (
    "measurement/instrument/detector/pixel_size",
    "measurement/instrument/detector/pixel_size_x",
    "measurement/instrument/detector/x_pixel_size",
)
_PLAUSIBLE_PIXEL_UM = 1e-3, 1e4


def pixel_size_um(tree: Hdf5Tree, root: str, notes: Notes) -> float | None:
    """Return the pixel's size, if the file gives a plausible one with its unit."""
    for key in (f"{root}/{name}" for name in _PIXEL_KEYS):
        if (value := magnitude(tree, key)) is None:
            continue
        size, (least, most) = length_um(tree, key), _PLAUSIBLE_PIXEL_UM
        if size is not None and least <= size <= most:
            height = length_um(tree, key.replace("/x_", "/y_").replace("size_x", "size_y")) or size
            if abs(height / size - 1) > 0.01:
                notes.add(
                    f"The pixels are {height:g} µm tall, but are taken to be {size:g} µm square."
                )
            return size
        notes.add(
            f"Passed over the pixel size {value:g} in {key}: its unit is missing or unlikely."
        )
    if any(magnitude(tree, f"{root}/{name}") for name in _CAMERA_PIXEL_KEYS):
        notes.add("The file gives only the camera's pixel size. Give pixel_um in a scan.toml.")
    return None
