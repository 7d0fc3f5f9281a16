import pytest

import distrecon


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"wavelength_um": 630}, ["wavelength_um", "implausible", "nanometres"]),
        ({"wavelength_um": 6.3e-7}, ["wavelength_um", "implausible"]),
        ({"pixel_um": 645.5}, ["pixel_um", "implausible"]),
        ({"pixel_um": -1}, ["pixel_um"]),
        ({"pixel_um": "big"}, ["pixel_um", "'big'"]),
        ({"pixel_um": True}, ["pixel_um", "not a number"]),
        ({"objective_na": 1.4}, ["objective_na", "medium_index"]),
        ({"wavelength_um": None}, ["wavelength_um is missing"]),
        ({"wavelength_um": None, "wavelenght_um": 0.5}, ["wavelenght_um", "'wavelength_um'?"]),
        ({"z_um": {"start": 0, "stop": 1000, "step": 0.001}}, ["1,000,001 slices", "4096"]),
        ({"z_um": {"start": 0, "stop": 1, "step": 0}}, ["z_um.step"]),
        ({"z_um": {"start": 5, "stop": 1, "step": 1}}, ["before start"]),
        ({"z_um": {"start": 0, "end": 1, "step": 1}}, ["z_um", "'end'"]),
        ({"z_um": [0, 1]}, ["z_um", "table"]),
        ({"modality": "mri"}, ["'mri'", "idt"]),
        ({"modality": None}, ["modality is missing"]),
        ({"frame_axis": 3}, ["frame_axis"]),
        ({"illumination": [[12, 0]] * 12}, ["LED 1", "implausible"]),
        ({"illumination": {"pitch": 4}}, ["'pitch_mm'?"]),
        ({"illumination": 3}, ["illumination"]),
    ],
)
def test_a_faulty_key_is_refused_by_name(scan, keys, words):
    scan.set(**keys).assert_refused("scan.toml", *words)


@pytest.mark.parametrize(
    ("line", "words"), [("pixel_um = nan", ["finite"]), ("pixel_um = 0,25", ["TOML", "line 8"])]
)
def test_a_faulty_line_is_refused(scan, line, words):
    scan.set(pixel_um=None)
    scan.toml.write_text(scan.toml.read_text() + line)
    scan.assert_refused("scan.toml", *words)


def test_stop_is_included_despite_rounding(scan):
    scan.set(z_um={"start": 0, "stop": 0.3, "step": 0.1})
    assert distrecon.reconstruct(scan.toml, iterations=1).volume.values.shape[1] == 4


@pytest.mark.parametrize(
    ("name", "word"),
    [("absent.toml", "no such"), ("images", "scan.toml"), ("images/led_1.tif", "scan.toml")],
)
def test_input_that_is_no_scan_is_refused(scan, name, word):
    with pytest.raises(distrecon.InputError, match=word):
        distrecon.info(scan.path / name)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ("scan/images", "such as .*scan/scan.toml"),
        ("beamline", "such as .*beamline/a.nxs"),
        ("beamline/a.zip", "Unpack"),
        (".", "distrecon simulate"),
    ],
)
def test_a_refusal_points_to_what_would_do(scan, tmp_path, given, words):
    (tmp_path / "beamline").mkdir()
    for name in ("a.nxs", "a.zip"):
        (tmp_path / "beamline" / name).touch()
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.info(tmp_path / given)
