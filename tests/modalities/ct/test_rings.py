import functools

import numpy as np
import pytest

import distrecon
from distrecon.feedback import SilentNotes, silent
from distrecon.modalities.ct.importing.rings import find_rings
from tests import discs, scans
from tests.stripes import capillary, corrected, grains, noisy, screened, slice_error, striped

COLUMNS, ANGLES = 256, np.arange(180.0)
MOST_LEFT = {
    "narrow": 0.1,
    "dense": 0.3,
    "drifting": 0.35,
    "wide": 0.1,
    "soft": 0.7,
    "partial": 0.25,
    "non-linear": 0.15,
    "fluctuating": 0.4,
    "dead": 0.15,
    "mixed": 0.25,
}


@functools.cache
def sound(off_axis=None, photons=2e4):
    tube = [] if off_axis is None else capillary(COLUMNS, off_axis)
    return noisy(grains(COLUMNS, 3, 8) + tube, COLUMNS, ANGLES, photons=photons)


def left(values, truth, angles=ANGLES, rule="auto"):
    return slice_error(corrected(values, angles, rule) - truth) / slice_error(values - truth)


def found(views, rule="auto"):
    notes = SilentNotes()
    return find_rings(screened(views, ANGLES), ANGLES, 127.5, True, rule, notes, silent), notes


@pytest.mark.parametrize("rule", ["auto", "strong"])
@pytest.mark.parametrize("kind", MOST_LEFT)
def test_little_is_left_of_each_kind_of_stripe(kind, rule):
    assert left(striped(sound(), kind, 1), sound(), rule=rule) < MOST_LEFT[kind]


def test_a_wide_stripe_that_lasts_for_a_part_of_the_scan_is_removed():
    values = sound().copy()
    values[40:110, 150:170] += 0.08
    assert left(values, sound()) < 0.2


def test_views_may_come_in_any_order_of_their_angles():
    order = np.r_[0:180:2, 1:180:2]
    assert left(striped(sound(), "partial", 1)[order], sound()[order], ANGLES[order]) < 0.25


@pytest.mark.parametrize("photons", [2e3, 1e9])
@pytest.mark.parametrize("off_axis", [None, 0, 0.5, 2])
def test_a_scan_without_stripes_is_left_as_it_is_and_raises_no_doubt(off_axis, photons):
    values = sound(off_axis, photons)
    assert np.array_equal(corrected(values, ANGLES), values.astype("f4"))
    assert not found(values[:, None])[1].doubts


@pytest.mark.parametrize("rule", ["auto", "strong"])
@pytest.mark.parametrize("off_axis", [0, 0.5, 2])
def test_the_wall_of_a_capillary_is_kept_among_stripes(off_axis, rule):
    wall = discs.sinogram(capillary(COLUMNS, off_axis), ANGLES, COLUMNS)
    error = corrected(striped(sound(off_axis), "mixed"), ANGLES, rule) - sound(off_axis)
    assert abs(error[wall > wall.max() / 2].mean()) < 0.03 * wall.max()


def test_stuck_and_flickering_pixels_get_no_weight_and_their_neighbours_do():
    values = sound().copy()
    values[:, 70:75] = 0.5
    values[:, 160] += np.random.default_rng(0).normal(0, 0.1, len(values))
    stripes, _ = found(values[:, None])
    assert np.flatnonzero(np.isnan(stripes.offsets)).tolist() == [70, 71, 72, 73, 74, 160]


def test_a_stuck_pixel_gets_no_weight_though_it_passes_for_a_zinger_in_some_views(tmp_path):
    values = sound().copy()
    values[:, 50:53] = values[:, 50].mean() - 0.25
    scan = {"modality": "ct", "frames": values, "values": "attenuation", "angles_deg": ANGLES}
    assert np.isnan(scans.imported(scan, tmp_path / "d")[0][..., 50:53]).all()


def test_a_row_is_corrected_alike_whichever_rows_come_with_it():
    kinds = "partial", "narrow", "non-linear", "drifting"
    views = np.stack([striped(sound(), kind) for kind in kinds], 1).astype("f4")
    stripes, _ = found(views)
    for index in range(0, len(views), 7):
        stripes.remove(index, whole := views[index].copy(), slice(None))
        for rows in (slice(0, 1), slice(1, 2), slice(2, 4)):
            stripes.remove(index, part := views[index, rows].copy(), rows)
            np.testing.assert_array_equal(part, whole[rows])


def test_a_bad_pixel_beside_a_partial_stripe_does_not_spread():
    values = sound().astype("f4")
    values[40:110, 150] += 0.1
    stripes, _ = found(values[:, None])
    values[70, 149] = np.nan
    stripes.remove(70, values[70:71], slice(None))
    assert values[70, 150] == pytest.approx(sound()[70, 150], abs=0.01)


def test_the_doubt_names_the_rule_that_removes_what_is_left():
    values = sound().copy()
    values[:, 50:140] += 0.1  # wider than a quarter of the detector
    scan = {"modality": "ct", "frames": values, "values": "attenuation", "angles_deg": ANGLES}
    advice = {}
    for rule in ("none", "auto", "strong"):
        run = distrecon.reconstruct(scan, solver="direct", centre=127.5, rings=rule).summary
        advice[rule] = "".join(d["message"] for d in run["doubts"] if d["kind"] == "rings")
    assert "--rings auto" in advice["none"]
    assert "--rings strong" in advice["auto"]
    assert not advice["strong"]
