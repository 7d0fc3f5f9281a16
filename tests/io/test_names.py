"""The numbers in names are read as people mean them."""

import numpy as np
import pytest
import tifffile

import distrecon
from distrecon.io.names import in_order, numbering_of
from distrecon.validation import nearest


@pytest.mark.parametrize(
    "series",
    [
        "t_-10.5 t_-2 t_0.25 t_0.5 t_3",
        "-10 -2 0 +2 +10",
        "tilt-10deg tilt-2deg tilt0deg tilt5deg",
        "tilt--10 tilt--2 tilt-0 tilt-5",
        "a_-060.0 a_-058.5 a_-001.5",
        "a_-60 a_-40 a_-20",
        "a_0.25 a_0.5 a_0.75",
        "scan-001 scan-002 scan-010",
        "scan-5 scan-10 scan-20",
        "scan-1.25 scan-1.5 scan-10",
        "scan_-1 scan_-2 scan_-3",
        "scan(1)-5 scan(1)-10 scan(1)-15",
        "img img-1 img-2",
        "2024-01-09_5 2024-01-10_1 2024-02-01_0",
        "9.1.2024_1 9.1.2024_2 9.1.2024_10",
        "v1.2_0003 v1.2_0010 v1.11_0001",
        "s3.1 s3.2 s3.9 s3.10 s3.11 s4.1",
        "y1_x-2 y1_x1 y2_x-2",
        "a_1-9 a_1-10 a_2-1",
    ],
)
def test_names_sort_as_they_are_meant(series):
    names = [f"run-2/{name}.tif" for name in series.split()]
    assert in_order(names[::-1]) == names


@pytest.mark.parametrize(
    "numbers", [range(0, 100, 5), np.arange(100) * 1.5, np.arange(40) ** 2, [1, 2, 4]]
)
def test_an_even_or_a_wholly_uneven_series_has_no_gap(numbers):
    assert not numbering_of([f"a_{number}.tif" for number in numbers]).gaps


def test_rounded_angles_have_periodic_gaps():
    assert numbering_of([f"a_{1.2 * i:.0f}.tif" for i in range(150)]).is_periodic


def test_a_gap_is_named_and_doubted_unless_the_angles_allow_for_it(tmp_path):
    numbers = np.r_[:8, 11:20]
    for number in numbers:
        tifffile.imwrite(tmp_path / f"view_{number:03d}.tif", np.ones((2, 8), "u2"))

    def info(angles):
        return distrecon.info({"modality": "ct", "frames": tmp_path, "angles_deg": angles})

    assert info(9 * numbers)["doubts"] == []
    assert [doubt["kind"] for doubt in info(np.arange(17) * 10)["doubts"]] == ["frame-order"]
    tifffile.imwrite(tmp_path / "view_90deg.tif", np.ones((2, 8), "u2"))
    with pytest.raises(distrecon.InputError, match=r"18 frames.*skip 8 to 10.*view_90deg\.tif"):
        info(np.arange(20) * 9)


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("sigma", "choose from"),
        ("gama", "did you mean 'gamma'?"),
        ("angles", "did you mean 'angles_deg' or 'angles_rad'?"),
        ("pixel_nm", "convert the value, and give it as 'pixel_um'"),
    ],
)
def test_only_a_slip_gets_a_suggestion(name, advice):
    assert nearest(name, ["gamma", "angles_deg", "angles_rad", "pixel_um"]).startswith(advice)
