"""Backgrounds, darks, bad pixels, and the frames that are left out."""

import numpy as np
import pytest
import tifffile
import zarr

import distrecon
from tests import scans
from tests.scans import LEDS, box_contrast, counts, ring


@pytest.fixture
def run(tmp_path):
    def run(*arguments, **keys):
        values, facts = scans.imported(scans.in_memory(*arguments, **keys), tmp_path / "d.zarr")
        reasons = {frame["index"]: frame["reason"] for frame in facts["left_out"]}
        return values, reasons, " ".join(facts["notes"])

    return run


def sample(shape=(12, 32, 40)):
    """A contrast with zero mean."""
    contrast = np.random.default_rng(1).normal(0, 0.05, shape)
    return contrast - contrast.mean(axis=(1, 2), keepdims=True)


SHADING = 1000 * np.linspace(0.4, 1.2, 40) * np.linspace(1, 0.8, 32)[:, None]


@pytest.mark.parametrize("background", [SHADING, SHADING[None], np.stack([SHADING] * 12)])
@pytest.mark.parametrize("dark_frames", [(), (1,), (3,)])
def test_a_measured_background_and_dark_are_taken_out(run, background, dark_frames):
    dark = np.random.default_rng(2).uniform(90, 110, (32, 40))
    brightness = np.linspace(0.8, 1.2, 12)[:, None, None]
    frames = brightness * SHADING * (1 + sample()) + dark
    darks = np.broadcast_to(dark, (*dark_frames, 32, 40))
    values, reasons, notes = run(frames, background=background + dark, darks=darks)
    np.testing.assert_allclose(values, sample(), atol=2e-3)
    assert (reasons, notes) == ({}, "")


def test_integers_do_not_wrap_around_below_the_dark(run):
    frames = counts().astype("u1")
    frames[3, 5, 6] = 2
    values, _, notes = run(frames, darks=np.full((32, 40), 10, "u1"))
    assert np.argwhere(np.isnan(values)).tolist() == [[3, 5, 6]]
    assert "1 pixel in 1 frame" in notes


@pytest.mark.parametrize("bad", [0, -5, np.nan, np.inf, -np.inf, 255, 4095, 65520, 65535])
def test_bad_pixels_get_no_weight_and_are_counted(run, bad):
    frames = counts().astype("f4")
    frames[2, 3:6, 7] = frames[9, 0, 0] = bad
    values, reasons, notes = run(frames)
    assert np.array_equal(np.isnan(values), frames != counts())
    assert np.nanmax(abs(values - box_contrast(counts()))) < 0.005
    assert "4 pixels in 2 frames" in notes
    assert reasons == {}


def test_where_flat_equals_dark_there_is_no_weight(run):
    background = np.full((32, 40), 180.0)
    background[4, 4] = 20
    values, _, notes = run(background=background, darks=np.full((32, 40), 20))
    assert np.isnan(values[:, 4, 4]).all()
    assert "12 pixels in 12 frames" in notes


def test_a_background_that_is_all_dark_is_refused(run):
    with pytest.raises(distrecon.InputError, match="background"):
        run(background=np.full((32, 40), 20), darks=np.full((32, 40), 20))


def test_an_outlying_background_costs_only_its_frame(run):
    backgrounds = np.full((12, 32, 40), 180.0)
    backgrounds[7] = 4
    _, reasons, notes = run(background=backgrounds)
    assert reasons == {7: "without a usable background"}
    assert "background[7]" in notes


@pytest.mark.parametrize("levels", [(20, 170, 20), (20, 60, 20), (170, 20), (20, 20, 0)])
def test_an_outlying_dark_is_left_out_by_name(scan, levels):
    for index, level in enumerate(levels):  # in the frames' folder, and matched by their pattern
        tifffile.imwrite(
            scan.path / f"images/dark_{level}_{index}.tif", np.full((32, 40), level, "u2")
        )
    values, facts = scan.set(darks="images/dark*.tif").imported()
    np.testing.assert_allclose(values, box_contrast(counts() - 20), atol=1e-6)
    (note,) = facts["notes"]
    assert f"dark_{next(level for level in levels if level != 20)}_" in note
    assert "dark_20" not in note


def test_an_only_dark_that_is_bright_is_not_subtracted(run):
    values, _, notes = run(darks=counts()[0])
    np.testing.assert_allclose(values, box_contrast(counts()), atol=1e-6)
    assert "No dark frame was subtracted" in notes


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"background": counts()[:11]}, "11 backgrounds for 12 frames"),
        ({"darks": np.ones((40, 32))}, r"\(40, 32\).*\(32, 40\)"),
    ],
)
def test_backgrounds_and_darks_that_do_not_match_are_refused(run, keys, message):
    with pytest.raises(distrecon.InputError, match=message):
        run(**keys)


def test_faulty_frames_are_left_out_with_their_reasons(run):
    frames, leds = counts().astype("f4"), LEDS.copy()
    frames[1] = 0
    frames[5] *= np.clip(np.linspace(-0.5, 2, 40), 0.05, 1)
    frames[6] *= 0.1
    frames[7, :20] = 4095
    frames[8] = np.nan
    frames[9] *= 0.02
    leds[9] = 0.6, 0
    _, reasons, notes = run(frames, leds)
    assert reasons == {
        1: "dark",
        5: "partly dark",
        6: "dark",
        7: "largely saturated or invalid",
        8: "largely saturated or invalid",
        9: "dark-field",
    }
    assert all(f"frames[{index}]" in notes for index in reasons)


def test_a_frame_that_is_left_out_can_be_recovered_from_the_dataset(run, tmp_path):
    frames, leds = counts().astype("f4"), LEDS.copy()
    frames[9] *= 0.02
    leds[9] = 0.6, 0
    values, _, _ = run(frames, leds)
    contents = zarr.open_group(tmp_path / "d.zarr").attrs["distrecon"]["contents"]
    np.testing.assert_allclose(
        (values[9] + 1) * contents["frames"][9]["background"], frames[9], rtol=1e-4
    )


@pytest.mark.parametrize("na", [0.499, 0.5, 0.502])
def test_an_even_ring_at_the_pupils_edge_is_kept(run, na):
    assert run(counts() * np.linspace(0.7, 1.1, 12)[:, None, None], ring(na, 12))[1] == {}


def test_the_fall_off_of_a_flat_board_and_shared_vignetting_are_no_fault(run):
    leds = np.concatenate([ring(0.1, 4), ring(0.5, 4), ring(0.78, 4)])
    falloff = (1 - (leds**2).sum(1))[:, None, None] ** 2
    assert run(counts() * SHADING * falloff, leds, objective_na=0.8)[1] == {}


def test_bright_frames_beyond_the_pupil_raise_doubt_about_the_geometry(run):
    assert "8 frames should be dark-field but look bright" in run(objective_na=0.3)[2]


@pytest.mark.parametrize(
    ("frames", "reason"),
    [(0 * sample(), "dark"), (np.nan * sample(), "invalid"), (sample(), "invalid")],
)
def test_frames_without_light_or_without_their_mean_are_refused(run, frames, reason):
    with pytest.raises(distrecon.InputError, match=rf"no frame is usable.*{reason} \(12\)"):
        run(frames)


def test_the_noise_is_measured_beside_a_sample(run, tmp_path):
    frames = 1000 * (1 + np.random.default_rng(0).normal(0, 0.02, (12, 96, 96)))
    frames[:, 30:50, 30:50] -= 400
    run(frames)
    records = zarr.open_group(tmp_path / "d.zarr").attrs["distrecon"]["contents"]["frames"]
    assert np.median([record["noise"] for record in records]) == pytest.approx(0.02, rel=0.1)


def toward(leds, shape=(32, 40)):
    """How far each pixel lies on its LED's side of the frame, from −1 to 1 along an axis."""
    y, x = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    return np.einsum("fa,ayx->fyx", leds / np.hypot(*leds.T)[:, None], [y, x])


@pytest.mark.parametrize("shaded", [1, 7, 11])
def test_shaded_frames_are_found_even_as_most_of_a_ring(run, shaded):
    leds = ring(0.495, 12)
    shadow = (toward(leds) > 0.4) & (np.arange(12) < shaded)[:, None, None]
    assert run(counts() * np.where(shadow, 0.1, 1), leds)[1] == dict.fromkeys(
        range(shaded), "partly dark"
    )


def test_a_narrow_dark_strip_is_found(run):
    frames = counts().astype("f4")
    frames[10, :, -4:] *= 0.03
    assert run(frames)[1] == {10: "partly dark"}


def test_a_strong_phase_object_is_not_taken_for_a_shadow(tmp_path):
    scan = distrecon.simulate_idt(
        tmp_path / "s", size=64, slices=5, frames=24, contrast=0.1, beads=1
    )
    assert distrecon.import_scan(scan["scan"], tmp_path / "d.zarr")["left_out"] == []


def test_a_measured_background_makes_up_for_a_slope_but_not_for_a_shadow(run):
    backgrounds = np.exp(0.5 * toward(LEDS))
    backgrounds[6, :, :12] *= 0.05
    assert run(counts() * backgrounds, background=170 * backgrounds)[1] == {6: "partly dark"}


@pytest.mark.parametrize("limit", [1.0, 4094.0])
def test_clipping_at_any_level_is_found_by_its_heap(run, limit):
    frames = limit * np.minimum(0.92 * (1 + sample()), 1)
    assert np.array_equal(np.isnan(run(frames)[0]), frames.astype("f4") == limit)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (
            {"frames": counts() * np.exp(-(toward(LEDS[:1]) ** 2) - toward(LEDS[1:2]) ** 2)},
            "darker at their edges",
        ),
        ({"darks": np.full((32, 40), 100)}, "Check that no light was on"),
        ({"background": np.full((32, 40), 2)}, "0.011 times as bright"),
        ({"z_um": {"start": -1, "stop": 1, "step": 0.75}}, "last slice is at 0.5"),
    ],
)
def test_what_looks_wrong_gets_a_warning(run, keys, words):
    assert words in run(**keys)[2]
