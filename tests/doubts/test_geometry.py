"""Mistakes in a scan's geometry raise the right doubt, with advice that works."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest
import tifffile

import distrecon
from tests import discs, mistakes
from tests.measured import hl60
from tests.mistakes import Spheres
from tests.scans import relative_error

FULL_TURN = Spheres(seed=1, span=360, views=48)
HALF_TURN = Spheres(seed=2, views=48, rows=4)


def run(source, **options):
    return distrecon.reconstruct(source, solver="direct", **options)


def doubts(source, **options):
    return {doubt["kind"]: doubt["message"] for doubt in run(source, **options).summary["doubts"]}


@pytest.fixture(scope="module")
def sound(tmp_path_factory, beads):
    folder = tmp_path_factory.mktemp("doubts") / "cell"
    cell = distrecon.simulate_odt(folder, size=32, frames=24)["scan"]
    return {"ct": FULL_TURN, "odt": mistakes.as_arrays(cell), "idt": mistakes.as_arrays(beads)}


@pytest.mark.parametrize(
    ("modality", "name"),
    [(each, name) for each in ("ct", "odt", "idt") for name in getattr(mistakes, each.upper())],
)
def test_a_mistake_raises_one_doubt_of_its_kind(sound, modality, name):
    mistake = getattr(mistakes, modality.upper())[name]
    assert list(doubts(mistake.make(sound[modality]))) == [mistake.kind]


@pytest.mark.parametrize(
    ("modality", "options"),
    [
        ("ct", {"size": 33, "slices": 1, "frames": 12, "photons": 100}),
        ("ct", {"size": 64, "slices": 8, "frames": 40, "span_deg": 120, "photons": 1e6}),
        ("ct", {"size": 48, "slices": 2, "frames": 60, "span_deg": 360, "offset": 15, "shapes": 0}),
        # A plain ellipse seems to rest where it is seen along one of its axes.
        (
            "ct",
            {"size": 24, "slices": 8, "frames": 60, "span_deg": 120, "shapes": 0}
            | {"seed": 17, "photons": 240049, "offset": -0.32},
        ),
        ("odt", {"size": 24, "slices": 8, "frames": 16, "photons": 1e6, "contrast": 0.04}),
        ("idt", {"size": 32, "slices": 3, "frames": 12, "photons": 200}),
    ],
)
def test_a_simulated_scan_raises_no_doubt(tmp_path, modality, options):
    scan = getattr(distrecon, f"simulate_{modality}")(tmp_path / "scan", **options)["scan"]
    assert distrecon.reconstruct(scan).summary["doubts"] == []


def test_the_measured_scans_raise_no_doubt(measured, tmp_path):
    savu = measured("ct-savu-tiffs")
    tiffs = {"frames": "tiffs/*.tiff", "flats": "flat*", "darks": "dark*"}
    tiffs = {key: str(savu / pattern) for key, pattern in tiffs.items()}
    tiffs |= {"modality": "ct", "angles_deg": {"start": -88.2, "stop": 91.8, "step": 2}}
    tooth, cell = (
        measured("ct-tooth-dxchange") / "tooth.h5",
        hl60(measured("odt-odtbrain"), tmp_path),
    )
    for source in (tooth, tiffs, cell):
        assert distrecon.import_scan(source, tmp_path / "d.zarr", overwrite=True)["doubts"] == []


@pytest.mark.parametrize(("spheres", "factor"), [(FULL_TURN, 0.5), (HALF_TURN, 2)])
def test_a_wrong_span_is_answered_with_the_line_to_write(spheres, factor):
    message = doubts(spheres.scan() | {"angles_deg": factor * spheres.angles})["angles"]
    mended = run(spheres.scan() | tomllib.loads(re.search(r"angles_deg = {.*}", message)[0]))
    assert mended.summary["doubts"] == []
    assert relative_error(mended.volume.values, run(spheres.scan()).volume.values) < 1e-3


def test_radians_of_many_turns_are_used_if_they_fit_and_refused_if_they_fit_as_degrees():
    golden = np.arange(90) * 111.2461
    scan = discs.scan(discs.phantom(48), 48, golden, angles_deg=None)
    volume = run(scan | {"angles_rad": np.radians(golden)}).volume["mu"]
    assert discs.error(volume[0], discs.phantom(48)) < 0.1
    with pytest.raises(distrecon.InputError, match="look like degrees"):
        run(HALF_TURN.scan() | {"angles_deg": None, "angles_rad": HALF_TURN.angles})


@pytest.mark.parametrize("name", ["a_{angle:.3f}_{index:03}.tif", "a_{other}_{index}.tif"])
def test_frames_whose_names_sort_in_another_order_get_their_own_angles(tmp_path, name):
    scan = discs.scan(discs.phantom(48), 48, angles := np.arange(60) * 111.2461 % 180)
    for index, (frame, angle) in enumerate(zip(scan["frames"], angles, strict=True)):
        file = name.format(angle=angle, index=index, other=index * 37 % 61)
        tifffile.imwrite(tmp_path / file, frame.astype("f4"))
    found = run(scan | {"frames": str(tmp_path)})
    assert relative_error(found.volume.values, run(scan).volume.values) < 1e-3
    assert "were given other angles" in " ".join(found.summary["notes"])


@pytest.mark.parametrize("tilt", [-4, 1.5])
def test_the_lean_is_measured_with_its_sign(tilt):
    calibration = run(replace(FULL_TURN, tilt_deg=tilt).scan()).summary["calibration"]
    assert calibration["axis_tilt_deg"] == pytest.approx(tilt, abs=0.25)


def test_a_sideways_axis_is_seen_from_a_crop_of_a_few_rows():
    scan = mistakes.CT["sideways axis"].make(FULL_TURN)
    assert "not vertical" in doubts(scan, crop="30:34,:")["axis"]


def test_a_wrong_centre_is_answered_with_the_right_one_also_for_a_dataset(tmp_path):
    distrecon.import_scan(HALF_TURN.scan(), tmp_path / "d.zarr")
    assert "--centre 31.5" in doubts(tmp_path / "d.zarr", centre=35)["axis"]
    assert doubts(tmp_path / "d.zarr", centre=31.6) == {}


def test_the_axis_of_odt_is_found(sound):
    moved = run(sound["odt"] | {"frames": np.roll(sound["odt"]["frames"], 2, axis=2)})
    assert moved.summary["calibration"]["centre"] == pytest.approx(17.5, abs=0.15)
    assert relative_error(moved.volume.values, run(sound["odt"]).volume.values) < 0.1


def test_a_sample_that_changes_between_turns_is_answered_with_frames():
    scan = Spheres(rows=4, views=90, span=540, moves_at=30).scan()
    assert "--frames 0:30" in doubts(scan)["geometry"]
    assert doubts(scan, frames="0:30") == {}


@pytest.mark.parametrize(("radius", "side"), [(29, 65), (20, 48)])
def test_the_grid_widens_only_for_a_shadow_that_reaches_beyond_it(radius, side):
    sample = [(0, 0, radius, discs.MU)]
    found = run(discs.scan(sample, 48, np.arange(60) * 6.0, axis=32))
    assert found.volume.values.shape[-1] == side
    assert discs.error(found.volume["mu"][0], sample) < 0.1


@pytest.mark.parametrize(
    ("wrong", "advice"),
    [
        (lambda na: na * (-1, 1), "negate na_row."),
        (lambda na: na * (1, -1), "negate na_col."),
        (lambda na: na[:, ::-1], "swap na_row and na_col."),
        (lambda na: -na[:, ::-1], "swap na_row and na_col, and then negate na_row and na_col."),
        (lambda na: (na * (-1, 1))[:, ::-1], "swap na_row and na_col, and then negate na_row."),
        (lambda na: (na * (1, -1))[:, ::-1], "swap na_row and na_col, and then negate na_col."),
    ],
)
def test_a_turned_table_of_leds_is_answered_with_the_right_one(sound, wrong, advice):
    scan = mistakes.changed("illumination", wrong)(sound["idt"])
    assert f"better if you {advice}" in doubts(scan)["illumination"]
