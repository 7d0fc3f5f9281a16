import numpy as np
import pytest
import tifffile
import zarr

import distrecon
from tests import discs
from tests.discs import HALF_TURN, MU, phantom, scan, sinogram

TRUTH = sinogram(phantom(32), HALF_TURN, 32)


@pytest.fixture
def imported(tmp_path):
    def run(source):
        facts = distrecon.import_scan(source, tmp_path / "d.zarr", overwrite=True)
        return zarr.open_group(tmp_path / "d.zarr")["frames"][:], " ".join(facts["notes"])

    return run


def test_16_bit_tiffs_give_the_attenuation(tmp_path, imported):
    source = scan(phantom(32), 32, rows=3)
    for index, frame in enumerate(source["frames"]):
        tifffile.imwrite(tmp_path / f"im {index}.tif", frame.round().astype(">u2"))
    for name in ("flats", "darks"):
        tifffile.imwrite(tmp_path / f"{name}.tif", source[name].astype("u2"))
    np.savetxt(tmp_path / "a.txt", np.radians(HALF_TURN))
    keys = 'frames = "*.tif"\nflats = "flats.tif"\ndarks = "darks.tif"\nangles_rad = "a.txt"'
    (tmp_path / "scan.toml").write_text(f'modality = "ct"\n{keys}')
    np.testing.assert_allclose(imported(tmp_path)[0][:, 2], TRUTH, atol=2e-3)


@pytest.mark.parametrize(
    "keys",
    [
        {"frames": TRUTH, "values": "attenuation"},
        {"frames": TRUTH.T, "frame_axis": 1, "values": "attenuation"},
        {"frames": np.exp(-TRUTH), "values": "transmission"},
        {"frames": 900 * np.exp(-TRUTH), "flats": np.full(32, 900)},
        {"frames": 900 * np.exp(-TRUTH), "flats": np.full((5, 32), 900)},
    ],
)
def test_a_two_dimensional_array_is_one_sinogram(imported, keys):
    values, _ = imported({"modality": "ct", "angles_deg": HALF_TURN, **keys})
    np.testing.assert_allclose(values, TRUTH[:, None], atol=2e-3)


def test_bad_pixels_get_no_weight_and_are_counted(imported):
    source = scan(phantom(32), 32, rows=2)
    source["flats"][0, 3] = 100
    source["frames"][[5, 6, 7, 8, 9], 1, 16] = 0, -4, np.nan, np.inf, 65535
    values, notes = imported(source)
    assert np.isnan(values[:, 0, 3]).all()
    assert np.isnan(values[5:10, 1, 16]).all()
    assert "no weight to 65 pixels in 60 frames" in notes
    for solver in ("direct", "ipa-vr"):
        volume = distrecon.reconstruct(source, solver=solver).volume["mu"]
        assert max(discs.error(plane, phantom(32)) for plane in volume) < 0.1


def test_missing_flats_are_estimated_from_the_air(imported):
    source = scan(phantom(32), 32, rows=2, flats=None)
    source["frames"] = (source["frames"] - 100) * [[1], [0.6]] + 100
    values, notes = imported(source)
    np.testing.assert_allclose(values[:, 1], TRUTH, atol=2e-3)
    assert "estimated from the air" in notes


def test_outlying_flats_darks_and_frames_are_left_out_by_name(imported):
    source = scan(phantom(32), 32, rows=2)
    flat, dark, frames = source["flats"], source["darks"], source["frames"]
    source |= {"flats": [flat, dark, flat, frames[0].copy(), flat], "darks": [dark, dark, flat]}
    frames[11], frames[12], frames[13] = 300, np.nan, flat
    values, notes = imported(source)
    np.testing.assert_allclose(values[:11, 0], TRUTH[:11], atol=2e-3)
    assert "empty: frames[13]." in notes
    for name in ("flats[1], flats[3].", "darks[2].", "dark: frames[11].", "spoilt: frames[12]."):
        assert name in notes


def test_stripes_are_removed_and_a_tube_around_the_axis_is_not(imported):
    sample = [(0, 0, 80, MU), (0, 0, 77, -MU), (10, -18, 38, MU), (0, 0, 3, MU)]
    source, truth = scan(sample, 192, axis=94.2), sinogram(sample, HALF_TURN, 192, 94.2)
    np.testing.assert_allclose(imported(source)[0][:, 0], truth, atol=5e-3)
    source["frames"][..., [40, 128, 129, 154]] *= [1.04, 0.96, 0.97, 1.03]
    source["frames"][..., 64] = 19_000  # stuck
    before, after = (
        imported({**source, "remove_rings": on})[0][:, 0] - truth for on in (False, True)
    )
    assert np.isnan(after[:, 64]).all()
    assert np.linalg.norm(np.delete(after, 64, 1)) < np.linalg.norm(np.delete(before, 64, 1)) / 3


def test_a_grain_near_the_axis_is_no_stripe(imported):
    sample = [(0, 0, 60, MU), (4, 0, 2, 4 * MU)]
    values, _ = imported(scan(sample, 160))
    np.testing.assert_allclose(values[:, 0], sinogram(sample, HALF_TURN, 160), atol=0.01)


def test_a_dead_row_is_named_and_filled_from_its_neighbours():
    source = scan(phantom(32), 32, rows=4)
    source["frames"][:, 2] = 0
    run = distrecon.reconstruct(source, solver="direct")
    assert discs.error(run.volume["mu"][2], phantom(32)) < 0.1
    assert "the slices 2 " in str(run.summary["notes"])


def test_frames_beside_a_laboratory_scanners_log_are_refused(tmp_path, imported):
    np.save(tmp_path / "a.npy", TRUTH)
    (tmp_path / "a.log").write_text("[Acquisition]\nObject to Source (mm)=48.1")
    source = {"modality": "ct", "frames": tmp_path / "a.npy", "values": "attenuation"}
    with pytest.raises(distrecon.InputError, match=r"a\.log.*Give that file itself"):
        imported({**source, "angles_deg": HALF_TURN})
    imported({**source, "angles_deg": HALF_TURN, "geometry": "parallel"})


def test_the_centre_search_warns_when_it_cannot_know(imported):
    _, notes = imported(scan([(0, 0, 40, MU), (3, 4, 5, MU)], 32, np.arange(40) * 3.0))
    assert "axis is uncertain" in notes


def test_a_tall_scan_is_stored_in_bands_and_a_crop_imports_only_its_rows(tmp_path):
    frames = sinogram([(2, 3, 5, MU)], [0, 60, 120], 2048, 1000)[:, None] * np.arange(70)[:, None]
    source = {"modality": "ct", "frames": frames, "values": "attenuation", "centre": 1000}
    source["angles_deg"] = [0, 60, 120]
    distrecon.import_scan(source, tmp_path / "d.zarr")
    assert zarr.open_group(tmp_path / "d.zarr")["frames"].chunks == (1, 32, 2048)
    options = {"crop": "30:35,990:1010", "solver": "direct"}
    raw, stored = (
        distrecon.reconstruct(s, **options).volume for s in (source, tmp_path / "d.zarr")
    )
    np.testing.assert_allclose(raw.values, stored.values, atol=1e-5)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"angles_deg": HALF_TURN[1:]}, "59 angles for 60 frames"),
        ({"angles_deg": np.pad(HALF_TURN, (3, 5), "edge")}, "the first 3 and the last 5 of the"),
        (
            {"angles_deg": np.r_[HALF_TURN, HALF_TURN[-1] + [1e-4, 0]]},
            "remove the last 2 of the angles",
        ),
        ({"angles_deg": np.pad(HALF_TURN[1:], 2, "edge")}, r"includes its stop\.$"),
        ({"angles_deg": np.radians(HALF_TURN)}, "look like radians"),
        ({"angles_deg": None}, "angles are missing"),
        ({"angles_rad": [0]}, "both angles_deg and angles_rad"),
        ({"angles_deg": 0 * HALF_TURN}, "all angles are 0"),
        ({"angles_deg": [0, "a"]}, "not a list of numbers"),
        ({"angles_deg": [0, np.nan]}, "angle 2 is nan"),
        ({"angles_deg": {"start": 0, "stop": 180, "step": 1e-9}}, "limit of 1,000,000"),
        ({"flats": np.ones((2, 32))}, r"shape \(2, 32\), but the frames have \(1, 32\)"),
        ({"centre": -3}, "not its offset"),
        ({"center": 15}, "did you mean 'centre'"),
        ({"pixel_um": 6.5e-6}, "implausible"),
        ({"values": "attenuation"}, "flats are for counts"),
        ({"values": "transmission", "flats": None, "darks": None}, "but the frames reach"),
        ({"frames": TRUTH, "flats": None, "darks": None}, 'values = "attenuation"'),
        ({"frames": np.zeros((60, 32))}, "no frame is usable"),
        ({"frames": np.broadcast_to(np.uint8(0), (60, 10**6, 32))}, "over the limit"),
        ({"geometry": "cone"}, "a cone beam also needs source_to_axis_mm"),
        ({"source_distance_mm": 200}, "unknown key .*source_to_axis_mm"),
        ({"modality": "cone-beam"}, 'Give modality = "ct", geometry = "cone"'),
    ],
)
def test_a_faulty_scan_is_refused_with_its_cause(imported, keys, message):
    with pytest.raises(distrecon.InputError, match=message):
        imported({**scan(phantom(32), 32), **keys})
