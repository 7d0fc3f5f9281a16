"""A small exact CT scan for the tests of beamline files, and checks of what is read from one."""

import numpy as np
import zarr

import distrecon
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from tests.discs import phantom, scan, sinogram

ANGLES = np.arange(12) * 15.0
SCAN, TRUTH = scan(phantom(24), 24, ANGLES, rows=2), sinogram(phantom(24), ANGLES, 24)
FRAMES, FLAT, DARK = (SCAN[key] for key in ("frames", "flats", "darks"))
EXCHANGE = {
    "exchange/data": FRAMES,
    "exchange/data_white": FLAT,
    "exchange/data_dark": DARK[None],
    "exchange/theta": (ANGLES, {"units": np.array([b"deg"])}),
}


def imported(source, tmp_path):
    """Import a source, check it against the truth, and return the summary."""
    facts = distrecon.import_scan(source, tmp_path / "d.zarr")
    np.testing.assert_allclose(zarr.open_group(facts["path"])["frames"][:, 1], TRUTH, atol=1e-4)
    np.testing.assert_allclose(facts["geometry"]["angles_deg"], ANGLES, atol=1e-9)
    return facts


def opened(source, **keys):
    """Return the recording of a file, which is named as the frames if there are keys, and notes."""
    source = {"modality": "ct", "frames": str(source), **keys} if keys else str(source)
    return open_source(source, notes := Notes()).recording, notes


def pixels(stack):
    return stack.read(0, len(stack))


def doubted(notes):
    return [doubt.kind for doubt in notes.doubts]
