"""The fields of a Data Exchange file that change the result."""

import itertools

import h5py
import numpy as np
import pytest

import distrecon
from tests.beamline import (
    ANGLES,
    DARK,
    EXCHANGE,
    FLAT,
    FRAMES,
    SCAN,
    doubted,
    imported,
    opened,
    pixels,
)
from tests.discs import write_hdf5

SETTINGS = "process/acquisition"
EXPOSURE = "measurement/instrument/detector/exposure_time"
FOUR_FLATS = {"exchange/data_white": np.stack([FLAT] * 4)}


@pytest.fixture
def write(tmp_path):
    def write(changes):
        items = {key: value for key, value in (EXCHANGE | changes).items() if value is not None}
        return write_hdf5(tmp_path / "a.h5", items)

    return write


def log(saved, flats_before=1, flats_after=0):
    """The detector's log of these projections, whose numbers start anew with each set of frames."""
    arrays = ["data_white"] * flats_before + ["data"] * len(saved) + ["data_white"] * flats_after
    numbers = [*range(flats_before), *saved, *range(flats_after)]
    return {
        "defaults/HDF5FrameLocation": np.array([f"/exchange/{name}" for name in arrays], "S256"),
        "defaults/NDArrayUniqueId": np.add(numbers, 1),
    }


@pytest.mark.parametrize(
    "changes",
    [
        {"exchange/data_dark": 0 * DARK[None], f"{SETTINGS}/dark_fields/dark_field_value": [100]},
        {"exchange/data_dark": None, "measurement/instrument/detector/dark_field_value": 100.0},
        {"exchange/data_white": 0 * FLAT, f"{SETTINGS}/flat_fields/value": 20_100},
        {f"{SETTINGS}/dark_fields/value": 900, f"{SETTINGS}/flat_fields/value": 900},
        {
            "exchange/data_white": DARK + (FLAT - DARK) / 4,
            EXPOSURE: (0.2, {"units": "s"}),
            f"{SETTINGS}/flat_fields/flat_exposure_time": (50, {"units": "ms"}),
        },
        {
            EXPOSURE: 0.2,
            f"{SETTINGS}/flat_fields/flat_exposure_time": 0.05,
            f"{SETTINGS}/flat_fields/different_flat_exposure": [b"Same"],
        },
        {"exchange/data": np.stack([FRAMES - 50, FRAMES + 50], 1)},
    ],
    ids=["blank dark", "no dark", "flat value", "stale values", "flat time", "stale time", "4D"],
)
def test_levels_and_exposures_give_the_true_attenuation(write, tmp_path, changes):
    imported(write(changes), tmp_path)


def test_flats_and_darks_may_be_numbers(tmp_path):
    imported(SCAN | {"flats": 20_100, "darks": 100.0}, tmp_path)


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
@pytest.mark.parametrize("flats_say_so", [True, False])
def test_the_axes_may_come_in_any_order(write, order, flats_say_so):
    values = np.arange(12 * 2 * 5).reshape(12, 2, 5)
    axes = {"axes": ":".join(np.take(["theta", "y", "x"], order))}
    recording, _ = opened(
        write(
            {
                "exchange/data": (values.transpose(order), axes),
                "exchange/data_white": (values[:3].transpose(order), axes if flats_say_so else {}),
                "exchange/data_dark": (values[:1].transpose(order), axes),
            }
        )
    )
    for stack, count in ((recording.frames, 12), (recording.flats, 3), (recording.darks, 1)):
        np.testing.assert_array_equal(pixels(stack), values[:count])


@pytest.mark.parametrize(
    "settings",
    [
        {"rotation/rotation_start": [-90], "rotation/rotation_step": [30], "num_angles": [12]},
        {"rotation/start": -90, "rotation/step": (np.pi / 6, {"units": "rad"})},
        {"rotation_start_angle": -90, "rotation_end_angle": 240},
    ],
)
@pytest.mark.parametrize("theta", [None, np.zeros(12)])
def test_the_settings_stand_in_for_theta(write, settings, theta):
    changes = {f"{SETTINGS}/{key}": value for key, value in settings.items()}
    recording, notes = opened(write(changes | {"exchange/theta": theta}))
    np.testing.assert_allclose(recording.angles_deg, range(-90, 270, 30), atol=1e-9)
    assert "in steps of 30°" in notes[0]
    assert not notes.doubts


@pytest.mark.parametrize("saved", [range(9), [0, 1, 2, 5, 6, 7, 8, 10, 11]])
@pytest.mark.parametrize("source", ["theta", "settings", "key"])
def test_the_log_says_which_projections_were_saved(write, saved, source):
    plan = {f"{SETTINGS}/rotation/step": 15, f"{SETTINGS}/rotation/num_angles": 12}
    changes = {} if source == "theta" else plan | {"exchange/theta": None}
    path = write({"exchange/data": FRAMES[saved]} | log(saved) | changes)
    recording, notes = opened(path, **{"angles_deg": ANGLES} if source == "key" else {})
    np.testing.assert_array_equal(recording.angles_deg, ANGLES[saved])
    assert "Passed over 3 " in " ".join(notes)
    assert not notes.doubts


def test_missing_projections_without_a_log_are_refused_or_doubted(write):
    with pytest.raises(distrecon.InputError, match="12 angles for 9 frames"):
        opened(write({"exchange/data": FRAMES[:9]}))
    plan = {f"{SETTINGS}/rotation/step": 15, f"{SETTINGS}/rotation/num_angles": 14}
    path = write(plan | {"exchange/theta": None})
    assert doubted(opened(path)[1]) == ["angles"]
    assert not opened(path, angles_deg=ANGLES)[1].doubts


@pytest.mark.parametrize(
    ("changes", "times"),
    [
        ({}, None),
        ({"exchange/theta_white": [0, 90, 180, 180]}, [0, 6, 12, 12]),
        ({"exchange/theta_white": ([0, 0, np.pi, np.pi], {"units": "rad"})}, [0, 0, 12, 12]),
        ({"exchange/theta_white": [0] * 4, f"{SETTINGS}/flat_field_mode": "Both"}, [0, 0, 12, 12]),
        ({f"{SETTINGS}/flat_fields/mode": "End"}, [12] * 4),
        ({f"{SETTINGS}/flat_fields/mode": "Both", f"{SETTINGS}/flat_fields/number": 4}, None),
        (log(range(12), flats_before=3, flats_after=1), [0, 0, 0, 12]),
    ],
)
def test_the_flats_have_their_moments(write, changes, times):
    assert opened(write(FOUR_FLATS | changes))[0].flat_times == times


def test_shifts_are_in_pixels_unless_they_have_a_unit(write):
    steps = np.tile([-1.0, 0, 2], 4)
    changes = {
        "exchange/data_shift_x": steps + 7,
        "exchange/data_shift_y": (steps, {"units": "um"}),
    }
    path = write(changes)
    assert doubted(opened(path)[1]) == ["axis"]
    recording, notes = opened(path, pixel_um=0.5)
    np.testing.assert_allclose(recording.shifts, np.c_[2 * steps, steps])
    assert not notes.doubts


def test_a_helical_scan_is_doubted(write):
    assert doubted(opened(write({f"{SETTINGS}/scan_type": "Helical"}))[1]) == ["geometry"]


def test_arrays_that_are_named_keep_what_the_file_says_of_them(write, tmp_path):
    axes = {"axes": "theta:x:y"}
    path = write(
        {
            "exchange/data": (FRAMES.swapaxes(1, 2), axes),
            "exchange/data_white": (FLAT.T[None], axes),
            "exchange/data_dark": (0 * DARK.T[None], axes),
            f"{SETTINGS}/dark_fields/value": 100,
        }
    )
    names = {"frames": "data", "flats": "data_white", "darks": "data_dark", "angles_deg": "theta"}
    keys = {key: f"{path}:/exchange/{name}" for key, name in names.items()}
    imported({"modality": "ct", **keys}, tmp_path / "all")
    imported(keys["frames"], tmp_path / "frames")


def test_keys_overrule_the_file_and_get_round_its_faults(write):
    path = write({"exchange/data_dark": h5py.ExternalLink("gone.h5", "/d")})
    recording, notes = opened(path, darks=7, flats=FLAT + 1)
    assert (pixels(recording.darks) == 7).all()
    assert (pixels(recording.flats) == FLAT + 1).all()
    assert not notes.doubts
    _, notes = opened(f"{path}:/exchange/data", angles_deg=ANGLES)
    assert "gone.h5" in notes.doubts[0].message


def test_frame_axis_serves_a_file_without_axes(write):
    recording, _ = opened(write({"exchange/data": FRAMES.swapaxes(0, 1)}), frame_axis=1)
    np.testing.assert_allclose(pixels(recording.frames), FRAMES, rtol=1e-6)


def test_the_tooth_needs_no_remark(measured):
    recording, notes = opened(measured("ct-tooth-dxchange") / "tooth.h5")
    assert notes == notes.doubts == []
    assert recording.flat_times is recording.exposures is recording.shifts is None
