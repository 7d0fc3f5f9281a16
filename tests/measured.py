"""Public data as tests and benchmarks use it. docs/development.md says where it comes from."""

import tarfile
import tomllib
import zipfile
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.ndimage
from skimage.restoration import unwrap_phase

import distrecon
from distrecon.modalities.common.pupil import Pupil

YARDSTICK = {"max_na": 0.215, "crop": "128:384,128:384", "holdout": 8}
"""The options under which reconstructions of the algae are compared."""

PIXELS_PER_WAVELENGTH, MEDIUM = 13, 1.333
"""Of ODTbrain's full-wave scan."""


def fdtd(data: Path, every: int = 1) -> tuple[dict[str, Any], np.ndarray]:
    """Return the full-wave scan of a cell phantom, and its true delta_n."""
    with zipfile.ZipFile(data / "fdtd_2d_sino_A100_R13.zip") as archive:
        real, imag, angles, index = (
            np.loadtxt(archive.open(f"fdtd_{name}.txt"))
            for name in ("real", "imag", "angles", "phantom")
        )
    scan = {
        "modality": "odt",
        "frames": (real + 1j * imag)[::every],
        "angles_rad": angles[::every],
        "wavelength_um": 1.0,
        "pixel_um": 1 / PIXELS_PER_WAVELENGTH,
        "medium_index": MEDIUM,
        "distance_um": 0.5,
    }
    return scan, index - MEDIUM


def hl60(data: Path, folder: Path) -> Path:
    """Unpack the measured cell, and return the scan.toml that is written beside it."""
    with tarfile.open(data / "qlsi_3d_hl60-cell_A140.tar.lzma") as archive:
        archive.extractall(folder, filter="data")
    example = Path(__file__).parents[1] / "examples" / "hl60.toml"
    (scan := folder / "scan.toml").write_text(example.read_text())
    return scan


def unseen_view_errors(path: Path, *runs: dict[str, Any]) -> list[float]:
    """Reconstruct every fourth view of a Data Exchange file, once with each set of options.

    Returns each run's mean squared error on the other views, which get only their flats and darks.
    """
    with h5py.File(path) as file:
        frames, flats, darks, angles = (
            file["exchange"][name][()] for name in ("data", "data_white", "data_dark", "theta")
        )
    scan = {"modality": "ct", "frames": frames[::4], "angles_deg": angles[::4]}
    unseen = [view for view in range(len(angles)) if view % 4]
    measured = -np.log((frames[unseen] - darks.mean(0)) / (flats.mean(0) - darks.mean(0)))
    errors = []
    for options in runs:
        result = distrecon.reconstruct({**scan, "flats": flats, "darks": darks}, **options)
        centre = result.summary["parameters"]["centre"]
        predicted = [
            [
                _line_integrals(plane, angle, centre, frames.shape[2])
                for plane in result.volume["mu"]
            ]
            for angle in np.radians(angles[unseen])
        ]
        errors.append(float(np.square(predicted - measured).mean()))
    return errors


def _line_integrals(plane: np.ndarray, angle_rad: float, centre: float, columns: int) -> np.ndarray:
    """Return one view of a slice, in the geometry that docs/ct.md states."""
    middle, cos, sin = (len(plane) - 1) / 2, np.cos(angle_rad), np.sin(angle_rad)
    across, along = np.arange(columns)[:, None] - centre, np.arange(len(plane)) - middle
    points = middle - across * sin + along * cos, middle + across * cos + along * sin
    return scipy.ndimage.map_coordinates(plane, points, order=1).sum(1)


def walnut(data: Path, views: slice = slice(None)) -> dict[str, Any]:
    """Return these views of the measured cone-beam scan. Its axis is at column 127.5."""
    with np.load(data / "walnut_cone.npz") as file:
        frames, angles = file["sinogram"][views].astype(np.float32), file["angles"][views]
    return _cone_scan(frames, np.degrees(angles.astype(float)), 210.66, 400)


def holed_disc(data: Path) -> dict[str, Any]:
    """Return the measured fan-beam scan over 60° of an acrylic disc with holes."""
    path = data / "htc2022_ta_sparse_example.mat"
    found = scipy.io.loadmat(path, simplify_cells=True)["CtDataLimited"]
    return _cone_scan(found["sinogram"], found["parameters"]["angles"], 410.66, 200)


def _cone_scan(
    frames: np.ndarray, angles_deg: np.ndarray, to_axis_mm: float, pixel_um: float
) -> dict[str, Any]:
    return {
        "modality": "ct",
        "frames": frames,
        "values": "attenuation",
        "angles_deg": angles_deg,
        "geometry": "cone",
        "source_to_axis_mm": to_axis_mm,
        "source_to_detector_mm": 553.74,
        "detector_pixel_um": pixel_um,
    }


def blood_smear(data: Path, name: str) -> dict[str, Any]:
    """Return one of the two smears as a thin sample. `name` is that of its file in examples/."""
    keys = tomllib.loads((Path(__file__).parents[1] / "examples" / f"{name}.toml").read_text())
    return keys | {"frames": str(data / keys["frames"]), "z_um": {"start": 0, "stop": 0, "step": 1}}


def pupils_of_the_smear(data: Path, found: dict[str, Any]) -> np.ndarray:
    """Return the authors' and a calibration's phase over the pupil, without tilt and piston.

    Their array is the centred spectrum of a frame. Its outermost twentieth is noisy.
    """
    theirs = scipy.io.loadmat(data / "blood_aberration.mat")["aberration"]
    rows, columns = (np.indices(theirs.shape) - 64) * 0.63 / (128 * 1.845)
    ours = Pupil.of(0.1, found["aberration_rad"], 0.1).phase_at(rows, columns)
    inside = np.hypot(rows, columns) < 0.095
    unwrapped = unwrap_phase(np.ma.masked_array(np.angle(theirs), ~inside)).data
    phases = np.stack([unwrapped[inside], ours[inside]], 1)
    planes = np.stack([rows[inside], columns[inside], inside[inside]], 1)
    return (phases - planes @ np.linalg.lstsq(planes, phases)[0]).T
