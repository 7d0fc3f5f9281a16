"""A rotation axis that leans within the frames."""

import math

import numpy as np
import pytest

import distrecon
from tests.scans import relative_error

OPTICS = {"wavelength_um": 0.5, "pixel_um": 0.2, "medium_index": 1.33, "distance_um": 0}
ANGLES, CENTRE = np.arange(24) * 15.0, 23.0


def blob_scan(tilt_deg):
    """Return the phases of a blob that circles an axis whose column grows with the row."""
    cos, sin = math.cos(math.radians(tilt_deg)), math.sin(math.radians(tilt_deg))
    along, across = 5, 6 * np.cos(np.radians(ANGLES))[:, None, None]
    row, column = 15.5 + along * cos - across * sin, CENTRE + along * sin + across * cos
    rows, columns = np.indices((32, 42))
    phase = np.exp(-((rows - row) ** 2 + (columns - column) ** 2) / 10)
    return {"modality": "odt", "frames": np.exp(1j * phase), "angles_deg": ANGLES, **OPTICS}


def test_leaning_frames_give_the_centre_and_the_volume_of_upright_ones():
    scans = blob_scan(20) | {"axis_tilt_deg": 20}, blob_scan(0) | {"centre": CENTRE}
    found, upright = (distrecon.reconstruct(scan, solver="direct") for scan in scans)
    assert found.summary["geometry"]["centre"] == pytest.approx(CENTRE, abs=0.05)
    assert relative_error(found.volume.values, upright.volume.values) < 0.03


@pytest.mark.parametrize("sample", [None, "rod.npy"])
def test_the_simulator_leans_the_axis_as_its_key_says(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("rod.npy", np.pad(np.ones((14, 4, 6)), ((5, 5), (6, 10), (9, 5))))
    volumes = []
    for tilt in (0, -15):
        options = {"size": 24, "frames": 5, "photons": 1e8, "contrast": 0.03, "sample": sample}
        made = distrecon.simulate_odt(f"by{tilt}", axis_tilt_deg=tilt, **options)
        volumes.append(distrecon.reconstruct(made["scan"], solver="direct", centre=11.5).volume)
    assert relative_error(volumes[1].values, volumes[0].values) < 0.15
