"""The fields of an NXtomo file that change the result, as the ESRF's library writes them."""

import h5py
import numpy as np
import pint
import pytest
from nxtomo import NXtomo
from nxtomo.utils.transformation import Transformation

from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from tests.beamline import ANGLES, DARK, FLAT, FRAMES, doubted, imported, opened, pixels

UNITS = pint.get_application_registry()
KEYS = np.array([2, 1, 1, *[0] * 12, 1, 1])
IS_PROJECTION = KEYS == 0
STACK = np.stack([DARK, FLAT, FLAT, *FRAMES, FLAT, FLAT])
ALL_ANGLES = np.r_[0, 0, 0, ANGLES, 0, 0]
NUMBERED = np.arange(17 * 2 * 24).reshape(17, 2, 24)
JITTER = np.resize([-1.0, 0, 2], 17)
DETECTOR = "entry/instrument/detector"


@pytest.fixture
def scan():
    scan = NXtomo()
    scan.instrument.detector.data = STACK
    scan.instrument.detector.image_key_control = KEYS
    scan.instrument.detector.x_pixel_size = 2 * UNITS.um
    scan.sample.rotation_angle = ALL_ANGLES * UNITS.degree
    return scan


@pytest.fixture
def save(scan, tmp_path):
    def save(fields=None, version=None):
        """Write the scan, and fields that the library no longer writes. `version` is an old one."""
        scan.save(path := str(tmp_path / "a.nx"), "entry")
        with h5py.File(path, "a") as file:
            file[DETECTOR].update(fields or {})
            if version:
                del file["entry"].attrs["NeXus_Coordinate_System"]
                file["entry"].attrs["version"] = version
        return path

    return save


def turn(scan, vector, degrees, name="turn"):
    rotation = Transformation(name, degrees * UNITS.degree, "rotation", vector)
    scan.instrument.detector.transformations.add_transformation(rotation)


def test_fields_that_change_nothing_need_no_remark(scan, save):
    scan.instrument.detector.set_transformation_from_lr_flipped(False)
    scan.instrument.detector.set_transformation_from_ud_flipped(False)
    scan.instrument.detector.count_time = np.full(17, 0.1) * UNITS.s
    scan.control.data = np.linspace(0.2, 0.199, 17)
    scan.sample.x_translation = (5000.0 * (KEYS == 1) + 0.05 * JITTER) * UNITS.um
    scan.sample.y_translation = np.full(17, 3.0) * UNITS.mm
    scan.sample.z_translation = JITTER * UNITS.mm
    recording, notes = opened(save({"x_flipped": False}))
    assert notes == notes.doubts == []
    assert recording.exposures is recording.shifts is None
    np.testing.assert_allclose(pixels(recording.frames), FRAMES, rtol=1e-6)


@pytest.mark.parametrize(
    ("turns", "fields", "version", "reversed_axes"),
    [
        ([], {"x_flipped": True}, None, [2]),
        ([], {"y_flipped": [1], "x_flipped": "False"}, None, [1]),
        ([(0, 1, 0)], {}, None, [2]),
        ([(0, 1, 0)], {"x_flipped": True}, None, [2]),
        ([(1, 0, 0)], {}, None, [1]),
        ([(1, 0, 0), (0, 1, 0)], {}, None, [1, 2]),
        ([(0, 0, 1)], {}, None, [1, 2]),
        ([(0, 0, 1)], {}, 1.4, [2]),
        ([(0, 1, 0)], {}, 1.4, [1]),
    ],
)
def test_flips_are_undone(scan, save, turns, fields, version, reversed_axes):
    scan.instrument.detector.data = np.flip(NUMBERED, reversed_axes)
    for i, vector in enumerate(turns):
        turn(scan, vector, 180, f"r{i}")
    recording, notes = opened(save(fields, version))
    for stack, key in ((recording.frames, 0), (recording.flats, 1), (recording.darks, 2)):
        np.testing.assert_array_equal(pixels(stack), NUMBERED[key == KEYS])
    assert "Reversed the" in notes[0]
    assert not notes.doubts


def test_keys_describe_the_stored_frames_of_a_flipped_file(scan, save):
    scan.instrument.detector.data = NUMBERED[..., ::-1]
    scan.instrument.detector.set_transformation_from_lr_flipped(True)
    keys = {"frames": save(), "flats": NUMBERED[:1, :, ::-1], "centre": 10}
    found = open_source({"modality": "ct", **keys}, Notes())
    np.testing.assert_array_equal(pixels(found.recording.flats), NUMBERED[:1])
    assert found.geometry.centre == 13


@pytest.mark.parametrize(
    ("degrees", "shape", "kinds"),
    [(90, (24, 2), ["geometry"]), (5, (2, 24), ["axis"]), (0.01, (2, 24), [])],
)
def test_a_turned_detector_is_doubted(scan, save, degrees, shape, kinds):
    turn(scan, (0, 0, 1), degrees)
    recording, notes = opened(save())
    assert (recording.frames.frame_shape, doubted(notes)) == (shape, kinds)


FLICKER = np.linspace(1, 0.8, 17) + 0.03 * JITTER
SECONDS = np.where(IS_PROJECTION, 0.2, 0.1)


@pytest.mark.parametrize(
    ("beam", "seconds", "monitor"),
    [
        (FLICKER, np.ones(17), FLICKER),
        (FLICKER, SECONDS, FLICKER),
        (FLICKER, SECONDS, FLICKER * SECONDS),
        (FLICKER, np.ones(17), FLICKER[1:]),
        (np.linspace(1, 0.8, 17), np.ones(17), np.linspace(1, 0.8, 17)[IS_PROJECTION]),
        (np.ones(17), np.r_[np.ones(15), 3, 3], np.ones(17)),
        (np.ones(17), np.ones(17), np.zeros(17)),
        (np.ones(17), np.ones(17), np.arange(17) != 8),
        (np.ones(17), np.ones(17), np.ones(3)),
    ],
    ids=["flicker", "current", "counts", "lit", "views", "long flats", "zero", "gap", "short"],
)
def test_the_dose_of_each_frame_is_allowed_for(scan, save, tmp_path, beam, seconds, monitor):
    scan.instrument.detector.data = DARK + (STACK - DARK) * (beam * seconds)[:, None, None]
    scan.instrument.detector.count_time = seconds * UNITS.s
    scan.control.data = monitor.astype(float)
    path = save()
    assert not opened(path)[1].doubts
    imported(path, tmp_path)


def test_frames_that_were_counted_to_one_monitor_total_have_one_dose(scan, save):
    scan.instrument.detector.count_time = FLICKER * UNITS.s
    scan.control.data = np.full(17, 1e5)
    with h5py.File(path := save(), "a") as file:
        file["entry/control/data"].attrs["units"] = "counts"
    assert opened(path)[0].exposures is None


def test_a_monitor_that_varies_but_fits_no_frames_is_doubted(scan, save):
    scan.control.data = FLICKER[:7]
    recording, notes = opened(save())
    assert (recording.exposures, doubted(notes)) == (None, ["pixel-values"])


@pytest.mark.parametrize(("version", "across", "up"), [(None, "x", "y"), (1.4, "y", "z")])
def test_translations_become_shifts_in_pixels(scan, save, version, across, up):
    setattr(scan.sample, f"{across}_translation", (3 + 0.002 * JITTER) * UNITS.mm)
    setattr(scan.sample, f"{up}_translation", JITTER * UNITS.um)
    recording, notes = opened(save(version=version))
    np.testing.assert_allclose(recording.shifts, np.outer(JITTER[3:15], [-0.5, 1]), atol=1e-9)
    assert not notes.doubts


@pytest.mark.parametrize("name", ["y_translation", "z_translation"])
def test_a_helix_is_doubted(scan, save, name):
    setattr(scan.sample, name, np.linspace(0, 1, 17) * UNITS.mm)
    recording, notes = opened(save())
    assert (recording.shifts, doubted(notes)) == (None, ["geometry"])


def test_a_move_is_doubted_until_the_pixel_size_is_known(scan, save):
    scan.instrument.detector.x_pixel_size = None
    scan.sample.x_translation = JITTER * UNITS.um
    path = save()
    assert "Give pixel_um" in opened(path)[1].doubts[0].message
    recording, notes = opened(path, pixel_um=1)
    assert recording.shifts
    assert not notes.doubts


def test_the_pixel_size_at_the_sample_comes_first(save):
    with h5py.File(path := save({"x_magnified_pixel_size": 0.5e-6}), "a") as file:
        file[DETECTOR]["x_magnified_pixel_size"].attrs["units"] = "m"
    assert opened(path)[0].pixel_um == pytest.approx(0.5)


def test_masked_pixels_get_no_weight(save):
    mask = np.zeros((2, 24), np.uint32)
    mask[0, 3], mask[1, 5] = 2, 2**31  # a dead pixel, and a tag that is no fault
    recording, _ = opened(save({"pixel_mask": mask, "x_flipped": True}))
    assert np.argwhere(np.isnan(recording.frames.frame(4))).tolist() == [[0, 20]]


@pytest.mark.parametrize("name", ["", f":/{DETECTOR}/data", ":/entry/data/data"])
@pytest.mark.parametrize("angles", [ANGLES + 1, ALL_ANGLES + 1], ids=["views", "all frames"])
def test_the_file_applies_wherever_it_is_named(scan, save, name, angles):
    scan.instrument.detector.data = NUMBERED[..., ::-1]
    recording, notes = opened(save({"x_flipped": True}) + name, angles_deg=angles)
    np.testing.assert_array_equal(pixels(recording.frames), NUMBERED[IS_PROJECTION])
    np.testing.assert_array_equal(recording.angles_deg, ANGLES + 1)
    assert not notes.doubts
