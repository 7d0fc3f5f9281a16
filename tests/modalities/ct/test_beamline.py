import re

import h5py
import numpy as np
import pytest

import distrecon
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from tests.beamline import ANGLES, DARK, EXCHANGE, FLAT, FRAMES, SCAN, imported
from tests.discs import write_hdf5

KEYS = [2, 1, *[0] * 6, 1, 3, *[0] * 6, 1, 2]


def nxtomo(entry="entry", fading=0.0):
    times = np.array([0, 0, *np.arange(6) + 0.5, 6, 6, *np.arange(6) + 6.5, 12, 12])
    frames = np.stack([DARK, FLAT, *FRAMES[:6], FLAT, DARK, *FRAMES[6:], FLAT, DARK])
    angles = np.zeros(18)
    angles[np.equal(KEYS, 0)] = np.radians(ANGLES)
    items = {
        "definition": np.array([b"NXtomo"]),
        "instrument/detector/data": DARK + (frames - DARK) * (1 - fading * times)[:, None, None],
        "instrument/detector/image_key": np.array(KEYS, float),
        "instrument/detector/x_pixel_size": (6.5e-6, {"units": "m"}),
        "instrument/source/distance": (-45.0, {"units": "m"}),
        "sample/rotation_angle": (angles, {"units": b"rad"}),
        "broken": h5py.SoftLink("/nowhere"),
    }
    return {f"{entry}/{key}": value for key, value in items.items()}


@pytest.mark.parametrize(
    ("changes", "note"),
    [
        ({}, ""),
        ({"exchange/data": (FRAMES.swapaxes(0, 1), {"axes": "y:theta:x"})}, ""),
        ({"detector/cooling_mode": "fan", "source_distance": 50_000}, "taken to be parallel"),
        ({"exchange/theta": ANGLES}, "taken to be in degrees"),
        ({"exchange/theta": np.radians(ANGLES)}, "taken to be in radians"),
    ],
)
def test_data_exchange_is_read(tmp_path, changes, note):
    facts = imported(write_hdf5(tmp_path / "a b.H5", EXCHANGE | changes), tmp_path)
    assert note in " ".join(facts["notes"])


def test_nxtomo_follows_a_fading_beam_with_flats_before_between_and_after(tmp_path):
    facts = imported(write_hdf5(tmp_path / "a.nx", nxtomo(fading=0.02)), tmp_path)
    assert facts["geometry"]["pixel_um"] == pytest.approx(6.5)
    assert "Passed over 1 frame" in facts["notes"][0]


def test_a_subentry_and_a_second_name_of_an_entry_see_through_linked_groups(tmp_path):
    items = {k: v for k, v in nxtomo("raw").items() if k != "raw/definition"}
    items |= {
        f"raw/tomo/{name}": h5py.SoftLink(f"/raw/{name}") for name in ("instrument", "sample")
    }
    items |= {"raw/tomo/definition": b"NXtomo", "alias": h5py.SoftLink("/raw")}
    path = write_hdf5(tmp_path / "a.nx", items)
    for number, name in enumerate(("", ":/raw", ":/alias")):
        imported(f"{path}{name}", tmp_path / str(number))


def test_each_projection_is_judged_by_its_own_count_time(tmp_path):
    items, seconds = nxtomo(), np.where(np.equal(KEYS, 0), np.linspace(0.15, 0.3, 18), 0.1)
    frames = items["entry/instrument/detector/data"]
    items["entry/instrument/detector/data"] = DARK + (frames - DARK) * 10 * seconds[:, None, None]
    items["entry/instrument/detector/count_time"] = seconds
    facts = imported(write_hdf5(tmp_path / "a.nx", items), tmp_path)
    assert "count_time of 12 projections" in " ".join(facts["notes"])


def test_a_count_time_that_only_jitters_scales_nothing(tmp_path):
    items = nxtomo() | {"entry/instrument/detector/count_time": np.linspace(0.1, 0.1005, 18)}
    facts = imported(write_hdf5(tmp_path / "a.nx", items), tmp_path)
    assert "count_time" not in " ".join(facts["notes"])


def test_one_of_several_scans_in_a_file_must_be_named(tmp_path):
    path = write_hdf5(tmp_path / "a.nxs", nxtomo("one") | nxtomo("two"))
    with pytest.raises(distrecon.InputError, match="2 scans, in /one, /two"):
        distrecon.info(path)
    imported(f"{path}:/two", tmp_path)


def test_a_scan_toml_overrules_a_beamline_file(tmp_path):
    write_hdf5(tmp_path / "a.h5", EXCHANGE | {"exchange/theta": np.zeros(3)})
    keys = "angles_deg = { start = 0, stop = 165, step = 15 }\npixel_um = 2\ncentre = 11"
    (tmp_path / "scan.toml").write_text(f'modality = "ct"\nframes = "a.h5"\n{keys}')
    geometry = imported(tmp_path, tmp_path)["geometry"]
    assert (geometry["pixel_um"], geometry["centre"]) == (2, 11)


CONE = "cone or fan beam would come out wrong"


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (
            nxtomo()
            | {
                "entry/instrument/source/distance": (-200, {"units": "mm"}),
                "entry/instrument/detector/distance": (0.3, {"units": "m"}),
            },
            CONE,
        ),
        (
            nxtomo()
            | {"entry/instrument/source/distance": -200, "entry/instrument/detector/distance": 300},
            CONE,
        ),
        (nxtomo() | {"entry/instrument/geometry": b"Cone Beam"}, CONE),
        (EXCHANGE | {"exchange/data": (FRAMES, {"geometry": "cone_vec"})}, CONE),
        (EXCHANGE | {"measurement/instrument/source/distance": (0.2, {"units": "m"})}, CONE),
        (EXCHANGE | {"measurement/sod": (100, {"units": "mm"})}, CONE),
        (EXCHANGE | {"measurement/source_to_sample_distance": 150}, CONE),
        (EXCHANGE | {"exchange/theta": (ANGLES[:7], {"units": "deg"})}, "7 angles for 12 frames"),
        (EXCHANGE | {"exchange/data_dark": h5py.ExternalLink("gone.h5", "/d")}, "gone.h5"),
        (nxtomo() | {"entry/instrument/detector/image_key": KEYS[1:]}, "17 numbers, .* 18 frames"),
        (nxtomo() | {"entry/instrument/detector/image_key": [7] * 18}, "holds 7"),
        ({"images": FRAMES}, r"neither Data Exchange.* It holds /images \(12, 2, 24\)"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(tmp_path, items, message):
    with pytest.raises(distrecon.InputError, match=message):
        distrecon.info(write_hdf5(tmp_path / "a.h5", items))


def test_the_patterns_that_are_advised_for_one_dataset_a_view_work(tmp_path):
    series = {"s_0000": FRAMES, "sbak": [FLAT] * 2, "sdrk": [DARK] * 2}
    items = {
        f"s/{stem}_{i:04d}.tif": frame[None]
        for stem, frames in series.items()
        for i, frame in enumerate(frames)
    }
    with pytest.raises(distrecon.InputError, match="one for each frame") as refusal:
        distrecon.info(write_hdf5(tmp_path / "a.h5", items))
    patterns = re.findall(r'"[^"]+"', str(refusal.value))
    keys = map("{} = {}".format, ("frames", "flats", "darks"), patterns)
    lines = ['modality = "ct"', f"angles_deg = {ANGLES.tolist()}", *keys]
    (tmp_path / "scan.toml").write_text("\n".join(lines))
    assert len(patterns) == 3
    imported(tmp_path, tmp_path)


@pytest.mark.parametrize("frames", ["views", "raw/views"])
@pytest.mark.parametrize("beside_the_toml", [True, False])
def test_a_scanners_file_is_noticed_above_the_frames(tmp_path, frames, beside_the_toml):
    (folder := tmp_path / frames).mkdir(parents=True)
    np.save(folder / "a.npy", FRAMES)
    ((tmp_path if beside_the_toml else folder.parent) / "a.xtekct").touch()
    text = f'modality = "ct"\nframes = "{frames}"\nangles_deg = {ANGLES.tolist()}'
    (tmp_path / "scan.toml").write_text(text)
    with pytest.raises(distrecon.InputError, match=rf"a\.xtekct.*{CONE}"):
        distrecon.info(tmp_path)
    (tmp_path / "scan.toml").write_text(f'{text}\ngeometry = "parallel"')
    distrecon.info(tmp_path)


def test_an_unrelated_scanners_file_refuses_nothing(tmp_path, monkeypatch):
    (folder := tmp_path / "other/scan").mkdir(parents=True)
    np.save(folder / "a.npy", FRAMES)
    (tmp_path / "a.pca").touch()
    monkeypatch.chdir(tmp_path)
    distrecon.info(SCAN)
    distrecon.info(SCAN | {"frames": "other/scan/a.npy"})


def test_a_truncated_file_is_named(tmp_path):
    path = write_hdf5(tmp_path / "cut.h5", EXCHANGE)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(distrecon.InputError, match=r"cut\.h5: cannot be read"):
        distrecon.info(path)


def test_loose_nexus_gives_its_frames_flats_and_angles(measured):
    path = measured("ct-diad-nexus") / "k11-18014.nxs"
    recording = open_source(str(path), notes := Notes()).recording
    assert (notes.doubts, recording.exposures, recording.shifts) == ([], None, None)
    with h5py.File(path) as file:
        data = file["entry/imaging/data"][()]
    for stack, expected in (
        (recording.frames, data[100:3101]),
        (recording.flats, data[np.r_[0:50, 3101:3151]]),
        (recording.darks, data[np.r_[50:100, 3151:3201]]),
    ):
        np.testing.assert_array_equal(stack.read(0, len(stack)), expected)
    assert recording.angles_deg[[0, -1]] == pytest.approx([89.995, 269.995], abs=1e-3)


def test_a_header_without_its_frames_names_the_missing_file(measured):
    with pytest.raises(distrecon.InputError, match=r"pco1-24888\.hdf"):
        distrecon.info(measured("ct-nxtomo-header") / "24888.nxs")
