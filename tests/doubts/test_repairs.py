"""What the import repairs gives the volume of a sound scan, and is counted."""

import re

import numpy as np
import pytest

import distrecon
from tests import cylinder, discs, mistakes, scans
from tests.mistakes import BEAM, Spheres
from tests.scans import relative_error

SAMPLE, ANGLES = discs.phantom(64), np.arange(90) * 2.0


def sound(rows=4, photons=BEAM):
    scan = discs.scan(SAMPLE, 64, ANGLES, rows=rows, photons=photons)
    return scan | {"flats": np.stack([scan["flats"]] * 4)}


def outcome(scan, solver="direct"):
    """Return the error over that of the sound scan, and the notes."""
    found, clean = (
        distrecon.reconstruct(each, solver=solver)
        for each in (scan, sound(scan["frames"].shape[1]))
    )
    assert found.summary["doubts"] == clean.summary["notes"] == []
    truth = np.broadcast_to(discs.picture(SAMPLE, 64), clean.volume["mu"].shape)
    errors = [relative_error(each.volume["mu"], truth) for each in (found, clean)]
    return errors[0] / errors[1], " ".join(found.summary["notes"])


@pytest.mark.parametrize(
    ("rows", "solver", "least"), [(1, "direct", 1), (2, "ipa-vr", 1), (8, "direct", 0.2)]
)
def test_zingers_in_one_pixel_of_500_raise_the_error_by_under_a_tenth(rows, solver, least):
    scan, rng = sound(rows), np.random.default_rng(1)
    for values in (scan["flats"], scan["frames"]):
        hit = rng.random(values.shape) < 0.002
        values[hit] += BEAM * rng.uniform(least, 2, hit.sum())
    ratio, notes = outcome(scan, solver)
    assert ratio < 1.1
    assert 0.9 * hit.sum() <= int(re.search(r"hot pixels: (\d+)", notes)[1]) <= hit.sum()


@pytest.mark.parametrize("value", [1e30, 2**32 - 1, 0])
def test_a_block_of_impossible_values_gets_no_weight(value):
    scan = sound()
    scan["frames"][30, 1:3, 28:36] = value
    ratio, notes = outcome(scan)
    assert ratio < 1.05
    assert "no weight to 16 pixels in 1 frame" in notes


def test_a_wide_spot_that_outshines_the_beam_gets_no_weight():
    scan = sound()
    scan["frames"][10:80:9, :3, 28:33] = 3 * BEAM
    assert outcome(scan)[0] < 1.1


def test_darks_far_above_a_faint_beam_are_subtracted():
    scan = sound() | {"darks": 3 * BEAM}
    assert (
        outcome(scan | {key: scan[key] + 3 * BEAM + 0.5 for key in ("frames", "flats")})[0] < 1.01
    )


def test_a_huge_line_integral_gets_no_weight():
    integrals = -np.log(sound()["frames"] / BEAM)
    integrals[30, 1, 20:23] = 1e30
    scan = {"modality": "ct", "frames": integrals, "values": "attenuation", "angles_deg": ANGLES}
    assert outcome(scan)[0] < 1.05


@pytest.mark.parametrize(
    ("gain", "saved", "words"),
    [
        (2, lambda counts: counts.astype("u2").view("i2"), "saved as int16"),
        (2, lambda counts: (counts - 32768).astype("i2"), "shifted by -32768"),
        (3.25, lambda counts: (counts % 65536).astype("u2"), "overflowed uint16"),
    ],
)
def test_counts_that_their_type_has_wrapped_are_restored(gain, saved, words):
    hump = gain * (1 + 0.02 * np.exp(-np.square((np.arange(64) - 32) / 12)))
    scan = {key: saved((sound()[key] * hump).astype(int)) for key in ("frames", "flats")}
    ratio, notes = outcome(sound() | scan | {"darks": None})
    assert ratio < 1.05
    assert words in notes


@pytest.mark.parametrize(
    "beam",
    [np.linspace(1, 0.7, 90), np.random.default_rng(0).normal(1, 0.05, 90), np.full(90, 1.5)],
    ids=["fading", "flickering", "brighter"],
)
def test_a_changing_beam_is_measured_in_the_air(beam):
    ratio, notes = outcome(sound() | {"frames": sound()["frames"] * beam[:, None, None]})
    assert ratio < 1.1
    assert "90 views were scaled" in notes
    said = re.findall(r"[\d.]+(?=%)", re.search(r"had (.*) of the flats", notes)[1])
    assert list(map(float, said)) == pytest.approx(100 * np.unique([beam.min(), beam.max()]), abs=1)


def test_flats_from_after_the_scan_are_used_as_such():
    scan = sound()
    scan["frames"] *= 1 - 0.1 * (np.arange(90)[:, None, None] + 0.5) / 90
    ratio, notes = outcome(scan | {"flats": np.r_[scan["flats"], 0.9 * scan["flats"]]})
    assert ratio < 1.01
    assert "the other 4 are taken to come from the end" in notes


def test_views_that_are_partly_blocked_are_left_out_or_masked_if_they_are_many_in_a_row():
    scan = sound()
    scan["frames"][[7, 40, 41, 66], :, :24] *= 0.3
    ratio, notes = outcome(scan)
    assert ratio < 1.15
    assert "4 of 90 frames as partly blocked" in notes
    scan = sound()
    scan["frames"][20:35, :, :24] *= 0.3
    found = distrecon.reconstruct(scan)
    assert discs.error(found.volume["mu"][0], SAMPLE) < 0.08
    assert [doubt["kind"] for doubt in found.summary["doubts"]] == ["outliers"]


@pytest.mark.parametrize("seed", range(4))
def test_ring_removal_leaves_a_scan_without_stripes_as_it_is(seed, tmp_path):
    rng, axis = np.random.default_rng(seed), (63.5, 90)[seed // 3]
    grains = np.c_[rng.uniform(-30, 30, (25, 2)), rng.uniform(1, 6, 25), rng.normal(0, 0.01, 25)]
    angles = np.arange(180) * (1 + seed // 3)
    scan = discs.scan([(0, 0, 50, 0.01), *grains], 128, angles, axis, photons=(0, 1e4)[seed % 2])
    on, off = (
        scans.imported(scan | {"remove_rings": n}, tmp_path / str(n))[0] for n in (True, False)
    )
    assert np.array_equal(on, off)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_shifts_in_a_file_are_undone_with_the_sign_that_fits(tmp_path, sign):
    steady = Spheres(rows=4).scan()
    shifts = np.random.default_rng(0).integers(-2, 3, 60)
    frames = np.stack([np.roll(*each, 1) for each in zip(steady["frames"], shifts, strict=True)])
    items = {"data": frames, "data_white": steady["flats"][None], "data_shift_x": sign * shifts}
    items["theta"] = (steady["angles_deg"], {"units": "deg"})
    path = discs.write_hdf5(tmp_path / "a.h5", {f"exchange/{k}": v for k, v in items.items()})
    found, clean = (distrecon.reconstruct(s, solver="direct").volume.values for s in (path, steady))
    assert relative_error(found, clean) < 0.03


def test_hot_pixels_and_a_huge_one_get_no_weight_in_idt(beads):
    scan = mistakes.as_arrays(beads)
    frames = scan["frames"].copy()
    frames[np.random.default_rng(0).random(frames.shape) < 0.002] *= 2
    frames[:, 20, 30] += 9000
    frames[3, 5, 5:9] = 3e38
    found, clean = (distrecon.reconstruct(each) for each in (scan | {"frames": frames}, scan))
    assert relative_error(found.volume.values, clean.volume.values) < 0.05
    assert "zingers or hot pixels" in " ".join(found.summary["notes"])


def test_fields_that_have_all_but_vanished_get_no_weight_in_odt():
    scan = cylinder.scan(0.01, range(0, 360, 10))
    fields = np.array(scan["frames"], np.complex64)
    fields[3, ..., 20:24], fields[7], fields[9, ..., 30] = 1e-30, 1e-30, 4
    found, clean = (
        distrecon.reconstruct(each, solver="direct") for each in (scan | {"frames": fields}, scan)
    )
    assert relative_error(found.volume.values, clean.volume.values) < 0.1  # one view is gone
    assert [frame["index"] for frame in found.summary["left_out"]] == [7]
