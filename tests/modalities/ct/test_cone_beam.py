"""Cone beams, helices and laminography, against exact projections of spheres."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import distrecon
from distrecon.modalities.ct.operators.general import upright
from tests import spheres
from tests.scans import relative_error

SIDE = 40
SHAPE = 32, SIDE
SPHERES = spheres.spheres_for(SIDE, 24)
TURN = {"angles_deg": np.arange(48) * 7.5, "centre": 21.0}
CONE = spheres.cone(SIDE) | TURN
GEOMETRIES = {
    "cone": (CONE, SHAPE),
    "short scan": (CONE | {"angles_deg": np.arange(42) * 5.0}, SHAPE),
    "offset detector": (CONE | {"centre": 6.3, "angles_deg": np.arange(72) * 5.0}, (32, 28)),
    "raised source": (CONE | {"centre_row": 13.2}, SHAPE),
    "tilted axis": (CONE | {"axis_tilt_deg": 4}, SHAPE),
    "helix": (CONE | {"angles_deg": np.arange(96) * 11.25, "feed_mm": 1.0}, (16, SIDE)),
    "laminography": (TURN | {"lamino_deg": 30}, SHAPE),
}
COMPLETE = [name for name in GEOMETRIES if name != "laminography"]


@pytest.fixture(autouse=True)
def _without_calibration(monkeypatch):
    """The geometries are exact, and the search for them has tests of its own."""
    monkeypatch.setattr("distrecon.modalities.ct.calibration.records._LEAST_VIEWS", 10**6)


def scan_of(name):
    return spheres.scan_of(SPHERES, *GEOMETRIES[name])


def operator_of(keys, shape):
    keys = spheres.scan_of([], keys, shape)
    del keys["frames"], keys["values"]
    return distrecon.operator(keys | {"frame_shape": shape})


def assert_true(balls, volume):
    value, place = spheres.errors(balls, volume)
    assert value < 0.02
    assert place < 0.25


@pytest.mark.parametrize("name", GEOMETRIES)
def test_spheres_cast_their_exact_shadows(name):
    keys, shape = GEOMETRIES[name]
    keys = keys | {"angles_deg": keys["angles_deg"][::7]}
    a = operator_of(keys, shape)
    frames = a(spheres.voxelised(SPHERES, a.volume_shape[1:])[None]).numpy()
    error, *moved = (
        relative_error(frames, spheres.scan_of(SPHERES, keys, shape, np.array([shift]))["frames"])
        for shift in [(0, 0), (0, 0.1), (0, -0.1), (0.1, 0), (-0.1, 0)]
    )
    assert error < min(0.06, *moved)  # what is left is the blur of such large voxels


@pytest.mark.parametrize(
    ("keys", "shape"),
    [
        (spheres.cone(17, 35), (19, 17)),
        (spheres.cone(33), (1, 33)),
        (spheres.cone(9) | {"feed_mm": 0.4, "axis_tilt_deg": 20}, (5, 9)),
        ({"lamino_deg": 60}, (18, 15)),
    ],
)
def test_the_adjoint_is_exact_and_torch_equals_numba(keys, shape, monkeypatch):
    a = operator_of(keys | {"angles_deg": [0, 45, 100, 222.2, 400]}, shape)
    x, y = torch.rand(a.volume_shape), torch.rand(a.frames_shape)
    fast = a(x), a.adjoint(y)
    assert float((fast[0] * y).sum()) == pytest.approx(float((fast[1] * x).sum()), rel=1e-5)
    monkeypatch.setattr(upright, "KERNEL", replace(upright.KERNEL, on_cpu=upright.UprightProjector))
    torch.testing.assert_close((a(x), a.adjoint(y)), fast, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", COMPLETE)
def test_fdk_gives_spheres_their_attenuation_and_place(name):
    assert_true(SPHERES, distrecon.reconstruct(scan_of(name), solver="direct").volume["mu"])


@pytest.mark.parametrize("name", ["cone", "laminography"])
def test_the_default_gives_spheres_their_attenuation_and_place(name):
    result = distrecon.reconstruct(scan_of(name), iterations=20)
    assert_true(SPHERES, result.volume["mu"])
    assert not result.summary["doubts"]


def test_a_fan_beam_is_a_cone_with_one_row():
    disc = [spheres.Sphere((6.3, -4, 0), 9, 0.4)]
    scan = spheres.scan_of(disc, CONE | {"geometry": "cone"}, (1, SIDE)) | {"geometry": "fan"}
    assert_true(disc, distrecon.reconstruct(scan, solver="direct").volume["mu"])


def test_vectors_describe_frames_that_lean_and_are_each_shifted(tmp_path):
    shifts = np.random.default_rng(0).uniform(-1, 1, (48, 2))
    vectors = spheres.vectors_of(CONE | {"axis_tilt_deg": 4}, SHAPE, shifts)
    table = tmp_path / "vectors.csv"
    np.savetxt(table, spheres.VOXEL_MM * vectors.reshape(-1, 12), delimiter=";", header="Views")
    table.write_text(table.read_text().replace(".", ","))
    scan = {
        "modality": "ct",
        "values": "attenuation",
        "frames": spheres.chords(SPHERES, vectors, SHAPE, is_cone=True),
        "vectors": table,
    }
    assert_true(SPHERES, distrecon.reconstruct(scan, solver="direct").volume["mu"])
    table.write_text(table.read_text() + "1;2;3;n/a\n")
    with pytest.raises(distrecon.InputError, match="line 50: there are 3 numbers in 4 cells"):
        distrecon.plan(scan)


def test_a_horizontal_axis_gives_the_volume_of_the_transposed_frames():
    scan = scan_of("cone")
    lying = scan | {"frames": scan["frames"].mT, "axis": "horizontal"}
    volumes = (distrecon.reconstruct(s, solver="direct").volume.values for s in (scan, lying))
    np.testing.assert_allclose(*volumes, atol=1e-5)


def test_on_discs_off_the_midplane_the_default_has_at_most_half_of_fdks_error(tmp_path):
    np.save(tmp_path / "discs.npy", spheres.stack_of_discs(32, 5))
    made = distrecon.simulate_ct(
        tmp_path / "scan", size=32, geometry="cone", frames=48, sample=tmp_path / "discs.npy"
    )
    truth, far = distrecon.read_volume(made["truth"])["mu"], np.r_[0:8, 24:32]
    fdk, default = (
        relative_error(distrecon.reconstruct(made["scan"], **options).volume["mu"][far], truth[far])
        for options in ({"solver": "direct", "centre": 15.5}, {"centre": 15.5})
    )
    assert default < fdk / 2


@pytest.mark.parametrize("name", ["cone", "tilted axis", "helix", "laminography"])
def test_fdk_in_slabs_and_in_a_box_equals_the_whole(name):
    whole, slabs, box = (
        distrecon.reconstruct(scan_of(name), solver="direct", **options).volume["mu"]
        for options in ({}, {"regions": "3x1"}, {"box": "9:14,5:30,:"})
    )
    assert relative_error(slabs, whole) < 1e-4
    assert relative_error(box, whole[9:14, 5:30]) < 1e-3


def test_slabs_of_an_iterative_solve_join_into_the_whole():
    whole, slabs = (
        distrecon.reconstruct(scan_of("cone"), prior="tv", **options).volume["mu"]
        for options in ({}, {"regions": "2x1"})
    )
    assert relative_error(slabs, whole) < 0.02


def test_a_slab_reads_only_the_rows_that_its_rays_cross():
    scan = scan_of("cone") | {"axis_tilt_deg": 0}
    others = scan["frames"].copy()
    others[:, np.r_[0:9, 23:32]] = 5
    found, expected = (
        distrecon.reconstruct(each, solver="direct", box="15:17,:,:").volume.values
        for each in (scan | {"frames": others}, scan)
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"source_to_detector_mm": 8}, "the detector is nearer to the source"),
        ({"source_to_axis_mm": 2, "source_to_detector_mm": 5}, "source lies inside the volume"),
        ({"source_to_axis_mm": 0.011, "source_to_detector_mm": 0.022}, "in millimetres"),
        ({"source_to_axis_mm": 2e5, "source_to_detector_mm": 5e5}, "in millimetres"),
        ({"detector_pixel_um": 0.2}, "the pixel in micrometres"),
        ({"detector_pixel_um": None}, "also needs detector_pixel_um"),
        ({"geometry": "parallel"}, "is for a cone beam"),
        ({"pixel_um": 200}, "Drop pixel_um"),
        ({"centre_row": 500}, "far outside the rows"),
        ({"feed_mm": 1000}, "the feed of one turn"),
        ({"axis_tilt_deg": 90}, 'axis = "horizontal"'),
        ({"vectors": np.ones((48, 12))}, "vectors give the whole geometry"),
    ],
)
def test_an_impossible_geometry_is_refused_with_its_cause(keys, message):
    with pytest.raises(distrecon.InputError, match=message):
        distrecon.plan(spheres.scan_of([], CONE, SHAPE) | keys)


def test_fdk_of_a_large_volume_is_planned_in_thick_slabs_within_its_budget():
    frames = np.broadcast_to(np.float32(0), (90, 1024, 1024))
    keys = {"modality": "ct", "values": "attenuation", "angles_deg": np.arange(90) * 4.0}
    scan = keys | spheres.cone(1024) | {"frames": frames}
    assert distrecon.plan(scan, solver="direct", memory="4GB")["region_shape"][1] >= 24
