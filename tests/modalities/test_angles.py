import numpy as np
import pytest
import zarr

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
        "Temperature (°C),Angle\n20,-7.5\n21,0\n22,22.25",
        "rotation speed (deg/s);Position (deg)\n1;-7,5\n1;0\n1;22,25",
        "angle_index,angle,rot_y\n0,-7.5,0\n1,0,0\n2,22.25,0",
        "time (s) theta (deg)\n1 -7.5\n2 0\n3 22.25",
        "time,position\ns,deg\n1,-7.5\n2,0\n3,22.25",
        "# index angle\n# taken on Monday\n0 -7.5\n1 0\n2 22.25",
        "Winkel (Grad)\n-7,5\n0\n22,25",
        "Tooth at 37 °C, 2 deg/s\n-7.5\n0\n22.25",
        "Angle(s)\n--------\n-7.5\n0\n22.25",
        "A scan in 3 steps\n-7.5\n0\n22.25",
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
        ("Position,Temperature (°C)\n0,20\n10,21", r"\(Position, Temperature.*calls one of them"),
        ("Position,Sample (deg C)\n0,20\n10,21", "not clear"),
        ("Position,Chamber (°)\n0,20\n10,21", "not clear"),
        ("Position,rotation speed\n0,20\n10,21", "not clear"),
        ("Rotation count,Position\n0,20\n10,21", "not clear"),
        ("file,temperature\nim_1.tif,0\nim_2.tif,9\nim_10.tif,18", "not clear"),
        ("Temperature (°C)\n0\n10\n20", "no unit of angles"),
        ("angle (steps)\n0\n100\n200", "motor's step"),
        ("angle [grad]\n0\n100\n200", "deg or gon"),
        ("angle\nNaN\n10\n20", "line 2: 'NaN' is no number"),
        ("0\n#DIV/0!\n20", "line 2"),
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


@pytest.mark.parametrize(
    "text",
    [
        "angle (mrad)\n0\n785.398\n1570.796",
        "# theta\n# unit: mrad\n0\n785.398\n1570.796",
        "n,angle\n,mrad\n1,0\n2,785.398\n3,1570.796",
        "n,theta_mdeg\n1,0\n2,45000\n3,90000",
        "Angle in turns\n0\n0.125\n0.25",
        "angle/gon\n0\n50\n100",
    ],
)
def test_a_headings_unit_is_obeyed(tmp_path, text):
    assert read(tmp_path, text) == pytest.approx([0, 45, 90], abs=1e-3)


def test_radians_over_many_turns_are_kept_with_a_note(tmp_path):
    golden, notes = np.arange(100) * 1.9416, Notes()
    assert read_angles(golden, "rad", "scan", tmp_path, notes) == pytest.approx(np.degrees(golden))
    assert "30.6 turns" in notes[0]


def test_angles_with_a_lost_chunk_are_refused(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=np.arange(20.0), chunks=(5,))
    (tmp_path / "a.zarr/c/2").unlink()
    with pytest.raises(InputError, match="5 of its angles are not stored"):
        read_angles("a.zarr", "deg", "scan.toml", tmp_path, Notes())
