import pytest

from distrecon import InputError
from distrecon.feedback import Notes
from distrecon.modalities.common.importing.angles import read_angles

NAMES = ["im_1.tif", "im_2.tif", "im_10.tif"]


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "a.txt").write_bytes(text.encode(encoding))
    return read_angles("a.txt", "deg", "scan.toml", tmp_path, Notes(), NAMES).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "-7.5\n0\n22.25\n",
        "Scan 12 of the tooth\r\n\r\nAngle (°)\r\n-7,5\r\n0\r\n22,25\r\n",
        "# theta\n-7.5e0 # first\n\n0°\n+22.25",
        "-7.5, 0, 22.25",
        "[-7.5 0. 22.25]",
        "-7,5;0;22,25",
        "-7,5 0 22,25",
        'angle\n"-7,5"\n"0"\n"22,25"',
        "angle,remark\n-7.5,first one\n0,\n22.25,",
        "index,Angle\n0,-7.5\n1,0\n2,22.25",
        "file;theta_deg;time\nim_1.tif;-7,5;3\nim_10.tif;22,25;4\nim_2.tif;0;5",
        "flat_0.tif 0\nim_1.tif -7.5\nim_10.tif 22.25\nim_2.tif 0",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_angles_are_read_however_they_were_saved(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == [-7.5, 0, 22.25]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 0.0\n1 30.0\n2 60.0", "line 1: there are 2 columns"),
        ("0,0\n1,30\n2,60", "line 2: '1,30' may be one number or two"),
        ("0\n30\n6O", "line 3: '6O' is no number"),
        ("angle (rad)\n0\n10\n20", "does not go with angles_deg"),
        ("im_1.tif,0\nim_2.tif,9\nim_3.tif,18", "no angle for im_10.tif"),
        ("index,angle\n0,\n10,", "line 2: '' is no number"),
        ("angles\n", "no numbers"),
    ],
)
def test_an_ambiguous_file_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize(("step", "count"), [(2, 91), (-2, 91), (0.33333, 541), (0.33334, 541)])
def test_a_range_includes_its_stop(tmp_path, step, count):
    span = {"start": -88.2, "stop": -88.2 + 180 * (1 if step > 0 else -1), "step": step}
    assert len(read_angles(span, "deg", "scan.toml", tmp_path, Notes())) == count
