"""Simulated CT scans, against the conventions as they are stated for a point."""

import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile

import distrecon
from distrecon import CtSimulation
from distrecon.io.volume import open_volume
from distrecon.modalities.ct.simulation.chords import shape_integrals
from distrecon.modalities.ct.simulation.phantom import Ellipsoid, line_integrals
from distrecon.modalities.ct.simulation.rays import rays_of_views
from distrecon.modalities.ct.simulation.truth import true_volume
from tests.processes import as_json

CONE = {
    "geometry": "cone",
    "source_to_axis_mm": 1.5,
    "source_to_detector_mm": 4.5,
    "detector_pixel_um": 30,
}
GEOMETRIES = {
    "parallel": {"offset": 2.5},
    "tilted": {"axis_tilt_deg": 8, "offset": -3},
    "laminography": {"lamino_deg": 35},
    "parallel helix": {"feed_mm": -0.1},
    "cone": {**CONE, "offset": 2.5, "centre_row": 20},
    "horizontal": {**CONE, "axis": "horizontal", "offset": 2},
    "helix": {**CONE, "feed_mm": 0.1},
    "all at once": {
        **CONE,
        "lamino_deg": -30,
        "axis_tilt_deg": 8,
        "centre_row": 26,
        "feed_mm": 0.1,
    },
}
ANGLES = np.array([10.0, 75, 160, 290])
ROWS, COLUMNS = 48, 56


def exact_frames(shapes, simulation, angles_deg=None, shifts=0.0):
    """Return the line integrals without noise or jitter, each moved by (rows, columns)."""
    angles = simulation.angles_deg if angles_deg is None else np.asarray(angles_deg, float)
    moves = np.broadcast_to(np.asarray(shifts, float), (len(angles), 2))
    views = (shape_integrals(shapes, rays) for rays in rays_of_views(simulation, angles, moves))
    return np.array([view.T if simulation.axis == "horizontal" else view for view in views])


def shadow_of(point, degrees, options):
    """Return the row and the column on which a point falls. Voxels are 10 µm."""
    (z, y, x), theta = point, math.radians(degrees)
    phi, alpha = (math.radians(options.get(key, 0)) for key in ("lamino_deg", "axis_tilt_deg"))
    z -= 100 * options.get("feed_mm", 0) * (degrees - 150) / 360
    t, s = x * math.cos(theta) - y * math.sin(theta), x * math.sin(theta) + y * math.cos(theta)
    height, depth = z * math.cos(phi) + s * math.sin(phi), s * math.cos(phi) - z * math.sin(phi)
    scale = 150 / (150 + depth) if "geometry" in options else 1
    middle, centre = (ROWS - 1) / 2, (COLUMNS - 1) / 2 + options.get("offset", 0)
    row = options.get("centre_row", middle if is_centred(options) else 0) + scale * height
    dr, dc = row - middle, scale * t
    cos, sin = math.cos(alpha), math.sin(alpha)
    return middle + dr * cos - dc * sin, centre + dc * cos + dr * sin


def is_centred(options):
    return bool({"geometry", "lamino_deg", "feed_mm"} & set(options))


def centroid(values):
    return np.array([(values * index).sum() / values.sum() for index in np.indices(values.shape)])


def attenuation(made):
    """Return the line integrals that the TIFFs of a scan hold."""
    images = Path(made["scan"]).with_name("images")
    views, flats = (
        np.array([tifffile.imread(path) for path in sorted(images.glob(f"{name}_*"))])
        for name in ("view", "flat")
    )
    return -np.log(views / flats.mean(0))


@pytest.mark.parametrize("options", GEOMETRIES.values(), ids=GEOMETRIES)
def test_a_spheres_shadow_lies_where_the_conventions_say_and_is_as_deep_as_its_diameter(options):
    point = (7.3 if is_centred(options) else 33.3), -9.1, 12.4
    simulation = CtSimulation(size=COLUMNS, slices=ROWS, **options)
    frames = exact_frames([Ellipsoid(0.1, point, (4, 4, 4))], simulation, ANGLES)
    for degrees, frame in zip(ANGLES, frames, strict=True):
        upright = frame.T if "axis" in options else frame
        assert centroid(upright) == pytest.approx(shadow_of(point, degrees, options), abs=0.03)
        assert frame.max() == pytest.approx(0.8, rel=0.025)


def test_a_fan_beam_measures_chords_in_its_plane():
    simulation = CtSimulation(size=64, **CONE | {"geometry": "fan"})
    frames = exact_frames([Ellipsoid(1, (0, 0, 0), (0.1, 28, 28))], simulation, [33])
    misses = 150 * np.sin(np.arctan((np.arange(10, 54) - 31.5) / 150))
    assert frames[0, 0, 10:54] == pytest.approx(2 * np.sqrt(28**2 - misses**2), rel=1e-3)


def test_turned_and_endless_shapes_agree_with_the_areas_under_a_parallel_beam():
    shapes = [Ellipsoid(1, (0, 3, -2), (1e9, 6, 15), 0.6), Ellipsoid(2, (4, -5, 6), (90, 8, 3), 2)]
    frames = exact_frames(shapes, CtSimulation(size=40, slices=8), ANGLES)
    areas = np.array([line_integrals(shapes, a, (8, 40), 19.5) for a in np.radians(ANGLES)])
    assert np.linalg.norm(frames - areas) < 0.005 * np.linalg.norm(areas)


def test_the_truth_of_a_helix_is_centred_and_holds_the_spheres_attenuation():
    simulation = CtSimulation(size=24, slices=10, feed_mm=0.1, **CONE)
    truth = true_volume([Ellipsoid(0.1, (5.3, -2, 4), (4, 4, 4))], simulation, [0, 720])
    assert truth.shape == (30, 24, 24)
    assert centroid(truth) == pytest.approx([14.5 + 5.3, 11.5 - 2, 11.5 + 4], abs=0.02)
    assert truth.sum() == pytest.approx(10 * 4 / 3 * math.pi * 4**3, rel=0.005)


@pytest.mark.parametrize(
    "options",
    [{}, {"offset": 3, "centre_row": 9}, {"lamino_deg": 60, "slices": 16}, {"axis_tilt_deg": 3}],
)
def test_the_sample_of_a_cone_stays_within_the_view(tmp_path, options):
    options = {"geometry": "cone", "size": 24, "frames": 6, "photons": 1e8, **options}
    frames = attenuation(distrecon.simulate_ct(tmp_path / "s", **options))
    assert frames.max() > 0.2
    assert max(frames[:, [0, -1]].max(), frames[..., [0, -1]].max()) < 0.01


@pytest.mark.parametrize("size", [8, 16])
def test_a_cone_of_few_columns_has_distances_that_the_import_accepts(tmp_path, size):
    made = distrecon.simulate_ct(tmp_path / "s", geometry="cone", size=size, frames=6)
    assert distrecon.import_scan(made["scan"], tmp_path / "d.zarr")["frames"] == 6


def test_a_large_offset_gets_a_sample_that_only_the_longer_side_sees_whole(tmp_path):
    made = distrecon.simulate_ct(tmp_path / "s", geometry="fan", size=32, frames=8, offset=10)
    frames = attenuation(made)
    assert frames[..., 0].max() < 0.1 < frames[..., -1].min()
    assert np.shape(list(open_volume(made["truth"]).planes())) == (1, 52, 52)


def test_the_command_writes_what_a_user_knows_and_hides_the_rest(tmp_path):
    options = {**CONE, "size": 16, "slices": 6, "frames": 4, "feed_mm": 0.04, "axis": "horizontal"}
    options |= {"offset": 1, "axis_tilt_deg": 2, "jitter": 0.5, "photons": 1e8}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]
    made = as_json("simulate", "ct", "-o", tmp_path / "s", *flags)
    text = Path(made["scan"]).read_text()
    keys = tomllib.loads(text)
    assert keys.items() >= {**CONE, "feed_mm": 0.04, "axis": "horizontal"}.items()
    assert not {"centre", "axis_tilt_deg", "pixel_um", "jitter"} & set(keys)
    assert text.endswith("# centre = 8.5\n# axis_tilt_deg = 2.0\n")
    assert open_volume(made["truth"]).grid.origin_um == pytest.approx((-70, -75, -75))
    shapes = [Ellipsoid(**shape) for shape in made["shapes"]]
    exact = exact_frames(shapes, CtSimulation(**options), shifts=made["shifts"])
    assert attenuation(made) == pytest.approx(exact, abs=0.002)


def test_a_shift_moves_the_picture_toward_later_rows_and_columns():
    simulation, sphere = CtSimulation(size=24, **CONE), Ellipsoid(1, (0, 0, 0), (4, 4, 4))
    frame = exact_frames([sphere], simulation, [0], [(1.5, -2.25)])[0]
    assert centroid(frame) == pytest.approx((13, 9.25), abs=0.01)


def test_a_users_volume_casts_the_shadow_of_the_shape_that_it_holds(tmp_path):
    options = {**GEOMETRIES["all at once"], "size": 40, "slices": 40, "frames": 5, "photons": 1e8}
    simulation, shapes = CtSimulation(**options), [Ellipsoid(1, (3, -4, 5), (9, 6, 8), 0.5)]
    np.save(tmp_path / "v.npy", true_volume(shapes, simulation))
    made = distrecon.simulate_ct(tmp_path / "s", sample=tmp_path / "v.npy", **options)
    mu = np.max(list(open_volume(made["truth"]).planes())) / 100
    exact = mu * exact_frames(shapes, simulation)
    assert np.linalg.norm(attenuation(made) - exact) < 0.04 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({**CONE, "source_to_detector_mm": 1}, "nearer than the axis"),
        ({**CONE, "detector_pixel_um": 3000}, "inside the volume"),
        ({**CONE, "source_to_detector_mm": 450_000}, "give it in millimetres"),
        ({**CONE, "pixel_um": 5}, "give detector_pixel_um"),
        ({**CONE, "size": 32, "centre_row": 40}, "off the detector"),
        ({"source_to_axis_mm": 100}, "is for a cone"),
        ({"geometry": "fan", "slices": 4}, "has one row"),
        ({"geometry": "fan", "lamino_deg": 20}, "more than one row"),
        ({"geometry": "helix"}, "choose from parallel, cone, fan"),
        ({"span_deg": 720}, "only a helix"),
        ({"feed_mm": 500}, "unseen"),
        ({"jitter": 100}, "off the detector"),
    ],
)
def test_an_impossible_scan_is_refused_with_the_cause(tmp_path, options, words):
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.simulate_ct(tmp_path / "s", **options)
