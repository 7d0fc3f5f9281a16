"""Open files of frames as the import does."""

import numpy as np

from distrecon.feedback import Notes
from distrecon.io.stack import open_stack

FRAMES = np.random.default_rng(0).integers(100, 60_000, (6, 20, 24)).astype(np.uint16)


def read(folder, description, key="frames", frame_axis=0):
    """Return the frames, and the notes on them."""
    stack = open_stack(key, description, folder, frame_axis, notes := Notes())
    return stack.read(0, len(stack)), notes


def assert_reads(folder, description, expected=FRAMES, **options):
    values, notes = read(folder, description, **options)
    np.testing.assert_allclose(values, expected, rtol=1e-6, strict=False)
    assert values.shape == expected.shape
    assert not notes.doubts
    return " ".join(notes)
