"""ODTbrain's example data, as scans. docs/development.md says where it comes from."""

import tarfile
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

PIXELS_PER_WAVELENGTH, MEDIUM = 13, 1.333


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
