"""One reader for each file format, by the file's ending."""

from collections.abc import Callable
from pathlib import Path

from distrecon.errors import InputError
from distrecon.io.readers.detector import open_detector_file
from distrecon.io.readers.dicom import is_dicom, open_dicom
from distrecon.io.readers.fits import open_fits
from distrecon.io.readers.hdf5 import open_hdf5
from distrecon.io.readers.matlab import open_matlab
from distrecon.io.readers.mrc import open_mrc
from distrecon.io.readers.npy import open_npy
from distrecon.io.readers.npz import open_npz
from distrecon.io.readers.picture import open_picture
from distrecon.io.readers.stored_array import StoredArray
from distrecon.io.readers.tiff import open_tiff
from distrecon.io.readers.xradia import open_xradia
from distrecon.io.readers.zarr_array import is_zarr, open_zarr

Reader = Callable[[Path, str | None], StoredArray]
"""reader(path, name) opens the array called `name`. Formats that hold one array ignore it."""

READERS: dict[str, Reader] = {
    **dict.fromkeys((".tif", ".tiff", ".btf"), open_tiff),
    **dict.fromkeys((".png", ".bmp", ".jpg", ".jpeg"), open_picture),
    **dict.fromkeys((".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".nexus"), open_hdf5),
    ".mat": open_matlab,
    ".npy": open_npy,
    ".zarr": open_zarr,
    ".npz": open_npz,
    **dict.fromkeys((".fits", ".fit", ".fts", ".fz"), open_fits),
    **dict.fromkeys((".edf", ".cbf"), open_detector_file),
    **dict.fromkeys((".mrc", ".mrcs", ".st", ".ali"), open_mrc),
    **dict.fromkeys((".dcm", ".dicom", ".ima"), open_dicom),
    **dict.fromkeys((".txrm", ".xrm"), open_xradia),
}

UNREAD = {
    **dict.fromkeys((".dm3", ".dm4"), "Gatan DigitalMicrograph"),
    ".txm": "Zeiss Xradia volume",
    **dict.fromkeys((".raw", ".bin", ".vol"), "raw binary"),
    **dict.fromkeys((".mha", ".mhd"), "MetaImage"),
    **dict.fromkeys((".avi", ".mp4", ".mov"), "video"),
    **dict.fromkeys((".pt", ".pth", ".pkl"), "pickled"),
    **{
        f".{name.lower()}": name
        for name in ("CZI", "ND2", "LIF", "SER", "EMD", "NRRD", "HIS", "SPE", "IMG", "JP2", "GIF")
    },
    ".nii": "NIfTI",
}
"""The names of the formats that frames come in, but that have no reader."""
ARCHIVES = (".zip", ".tar", ".gz", ".tgz", ".bz2", ".xz", ".lzma", ".7z")


def is_hdf5(path: Path) -> bool:
    """Return whether a file's ending is one of HDF5's."""
    return READERS.get(path.suffix.lower()) is open_hdf5


def reader_for(path: Path) -> Reader | None:
    """Return the reader of this file or Zarr folder, if there is one."""
    if path.is_dir():
        return open_zarr if is_zarr(path) else None
    return READERS.get(path.suffix.lower()) or (open_dicom if is_dicom(path) else None)


def unread_format(path: Path) -> InputError:
    """Return the error for a file that has no reader."""
    ending = path.suffix.lower()
    if ending in ARCHIVES:
        return InputError(f"{path}: this is an archive. Unpack it, and name what it holds.")
    kind = f"{UNREAD[ending]} files" if ending in UNREAD else "this format"
    return InputError(
        f"{path}: distrecon does not read {kind}. Convert the frames to TIFF, or to another "
        f"format that it reads: {', '.join(READERS)}."
    )
