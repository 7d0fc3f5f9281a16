import h5py
import numpy as np
import pytest

import distrecon
from distrecon.feedback import Notes
from distrecon.modalities.sources import open_source
from distrecon.planning.planner import make_plan
from distrecon.settings import Settings
from distrecon.solvers import SOLVERS
from tests import discs
from tests.discs import MU, error, levels, phantom, scan
from tests.measured import unseen_view_errors

FULL_TURN = np.arange(120) * 3.0


def first_slice(source, **options):
    return distrecon.reconstruct(source, **options).volume["mu"][0]


@pytest.fixture(scope="module", params=[(48, 23.5), (49, 25.3)], ids=["even", "odd"])
def clean(request, tmp_path_factory):
    columns, axis = request.param
    location = tmp_path_factory.mktemp("discs") / "d.zarr"
    found = distrecon.import_scan(scan(phantom(48), columns, axis=axis, pixel_um=5), location)
    assert found["geometry"]["centre"] == pytest.approx(axis, abs=0.05)
    return location


@pytest.mark.parametrize(
    "options",
    [
        *({"solver": solver} for solver in SOLVERS),
        {"loss": "l1"},
        {"loss": "poisson", "nonnegative": True},
        {"prior": "cnn", "iterations": 6},
        {"warm_start": False},
    ],
    ids=str,
)
def test_discs_have_their_attenuation_per_millimetre(clean, options):
    plane = first_slice(clean, **options) * 0.005
    assert levels(plane, phantom(48)) == pytest.approx([1, 1], abs=0.02)
    assert error(plane, phantom(48)) < 0.08


@pytest.mark.parametrize(
    ("angles", "axis", "side"),
    [
        (np.linspace(0, 180, 61), 29.2, 56),
        (np.linspace(90, -90, 61)[:-1], 26.0, 56),
        (np.linspace(0, 360, 81), 28.4, 56),
        (np.arange(75) * 4.8, 25.6, 56),
        (np.random.default_rng(0).uniform(0, 180, 120), 28.7, 56),
        (np.arange(90) * 111.246, 26.6, 56),
        (FULL_TURN, 7.3, 97),
        (FULL_TURN, 48.0, 97),
        (FULL_TURN, 17.0, 56),
        (FULL_TURN[:-5], 7.3, 97),
    ],
    ids=[
        "repeated-end",
        "backwards",
        "turn",
        "odd-turn",
        "uneven",
        "golden",
        "left-edge",
        "right-edge",
        "off-centre",
        "short-turn",
    ],
)
def test_any_angles_and_axis_reconstruct(angles, axis, side):
    sample = phantom(side - 6)
    for solver in ("direct", "ipa-vr"):
        run = distrecon.reconstruct(scan(sample, 56, angles, axis, photons=10**6), solver=solver)
        plane = run.volume["mu"][0]
        assert run.summary["parameters"]["centre"] == pytest.approx(axis, abs=0.15)
        assert plane.shape == (side, side)
        assert levels(plane, sample) == pytest.approx([1, 1], abs=0.02)
        assert error(plane, sample) < (0.15 if solver == "direct" else 0.06)


@pytest.mark.parametrize("solver", ["direct", "ipa-vr"])
@pytest.mark.parametrize("radius", [36, 48, 80])
def test_a_sample_wider_than_the_detector_has_no_bright_rim(solver, radius):
    sample = [(0, 0, radius, MU / 2), (-8, 6, 7, MU)]
    run = distrecon.reconstruct(scan(sample, 64, np.linspace(0, 180, 91)), solver=solver)
    plane, radii = run.volume["mu"][0], discs.radii(64)
    rim, inside = (
        plane[(radii > 29) & (radii < 32)].mean(),
        plane[(radii > 19) & (radii < 23)].mean(),
    )
    assert rim == pytest.approx(inside, abs=0.05 * MU / 2)
    assert plane.max() < 1.3 * plane[discs.radii(64, -8, 6) < 5].mean()
    assert "wider than the view" in str(run.summary["notes"])


@pytest.mark.parametrize(
    ("options", "side", "origin_z"),
    [({"crop": "1:3,7:"}, 64, 5), ({"bin": 2}, 35, 2.5), ({"crop": "1:,4:68", "bin": 2}, 32, 7.5)],
    ids=str,
)
def test_the_axis_and_the_unit_survive_a_crop_and_binning(options, side, origin_z):
    source = scan(phantom(60), 71, axis=37.4, rows=4, pixel_um=5)
    volume = distrecon.reconstruct(source, prior="tv", **options).volume  # it suits uniform discs
    factor = options.get("bin", 1)
    assert volume.values.shape[2:] == (side, side)
    assert volume.voxel_um == (5 * factor,) * 3
    assert volume.origin_um == pytest.approx((origin_z, *[-(side - 1) * 2.5 * factor] * 2))
    assert error(volume["mu"][0] * 0.005, phantom(60 / factor)) < 0.06


def test_without_a_pixel_size_lengths_are_in_pixels(tmp_path):
    distrecon.reconstruct(scan(phantom(32), 32), tmp_path / "v.ome.zarr", solver="direct")
    volume = distrecon.read_volume(tmp_path / "v.ome.zarr")
    assert not volume.calibrated
    assert "micrometer" not in (tmp_path / "v.ome.zarr/zarr.json").read_text()
    assert levels(volume["mu"][0], phantom(32))[0] == pytest.approx(1, abs=0.02)
    distrecon.export(tmp_path / "v.ome.zarr", tmp_path / "v.h5")
    with h5py.File(tmp_path / "v.h5") as file:
        assert "element_size_um" not in file["volume"].attrs


def test_poisson_is_less_biased_than_l2_at_few_counts():
    sample = [(y, x, r, 3 * mu) for y, x, r, mu in phantom(48)]
    source = scan(sample, 48, FULL_TURN, rows=4, photons=30, centre=23.5)
    l2, poisson = (
        distrecon.reconstruct(source, loss=loss, nonnegative=True).volume["mu"]
        for loss in ("l2", "poisson")
    )
    bias = [abs(levels(each.mean(0) / 3, phantom(48))[0] - 1) for each in (l2, poisson)]
    assert bias[1] < min(0.04, bias[0] / 2)
    assert poisson.min() == 0


def test_poisson_takes_values_that_are_counts_themselves():
    mean = 200 * discs.sinogram(phantom(48), FULL_TURN, 48) + 50
    source = {"modality": "ct", "frames": np.random.default_rng(0).poisson(mean), "centre": 23.5}
    source |= {"values": "attenuation", "darks": np.full(48, 50), "angles_deg": FULL_TURN}
    plane = first_slice(source, loss="poisson") / 200
    assert levels(plane, phantom(48)) == pytest.approx([1, 1], abs=0.07)


def test_l1_ignores_specks_of_dust():
    source = scan(phantom(48), 48, photons=10**5, centre=23.5)
    source["frames"].reshape(-1)[::53] //= 3
    l2, l1 = (error(first_slice(source, loss=loss), phantom(48)) for loss in ("l2", "l1"))
    assert l1 < min(0.06, l2 / 2)


@pytest.mark.parametrize(("prior", "limit"), [("none", 0.005), ("tv", 0.005)])
def test_slabs_join_up_to_the_whole(tmp_path, prior, limit):
    simulated = distrecon.simulate_ct(tmp_path / "s", size=40, slices=19, frames=40, offset=-1.5)
    distrecon.import_scan(simulated["scan"], tmp_path / "d.zarr")
    options = {"prior": prior, "tolerance": 0, "iterations": 12}
    whole, slabs = (
        distrecon.reconstruct(tmp_path / "d.zarr", regions=each, **options).volume.values
        for each in ("1x1", "4x1")
    )
    truth = distrecon.read_volume(simulated["truth"]).values
    assert np.linalg.norm(slabs - whole) < limit * np.linalg.norm(whole)
    assert np.linalg.norm(whole - truth) < 0.15 * np.linalg.norm(truth)


def test_a_binned_scan_is_planned():
    planned = distrecon.plan(scan(phantom(32), 32, rows=4), bin=2, loss="poisson")
    assert planned["shape"] == [1, 2, 16, 16]
    assert planned["seconds"] > 0


def test_a_wide_scan_is_planned_in_slabs_within_its_budget():
    frames = np.broadcast_to(np.uint16(1), (1800, 2048, 2048))
    source = {"modality": "ct", "frames": frames, "angles_deg": np.arange(1800) / 10}
    planned = make_plan(open_source(source, Notes()), Settings(memory="4GB"))
    assert planned.shape == (1, 2048, 2048, 2048)
    assert planned.memory.peak <= 4e9
    assert 5 <= planned.model.volume_shape[1] <= 16


@pytest.mark.parametrize(("views", "rows", "columns"), [(1, 5, 9), (2, 1, 1), (5, 17, 3)])
def test_the_least_scans_give_finite_volumes(views, rows, columns):
    source = scan(phantom(columns), columns, np.arange(views) * 36.0, rows=rows)
    values = distrecon.reconstruct(source, prior="cnn", iterations=2).volume.values
    assert values.shape == (1, rows, columns, columns)
    assert np.isfinite(values).all()


def test_an_empty_scan_stops_with_its_reason():
    run = distrecon.reconstruct(scan([(0, 0, 1, 0)], 16))
    assert run.summary["stop_reason"] == "no_signal"
    assert not run.volume.values.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "born"}, "born is not for ct scans. Choose from parallel"),
        ({"max_na": 0.2}, "--max-na is for idt scans"),
        ({"regions": "1x2"}, "only be cut into slabs"),
        ({"bin": 17}, "--bin 17 is more than the 16 columns"),
        ({"crop": ":,0:5", "centre": 8}, "column 8, lies outside the columns 0:5"),
        ({"loss": "poisson", "solver": "direct"}, "cannot take the loss poisson"),
    ],
)
def test_options_that_do_not_suit_ct_are_refused(options, message):
    with pytest.raises(distrecon.InputError, match=message):
        distrecon.reconstruct(scan(phantom(16), 16), **options)


@pytest.mark.parametrize("options", [{"bin": 2}, {"rings": "strong"}, {"loss": "poisson"}])
def test_options_of_ct_are_refused_for_idt(beads, options):
    with pytest.raises(distrecon.InputError, match="idt"):
        distrecon.reconstruct(beads, **options)


def test_the_tiff_series_reconstructs_without_a_rim(measured):
    run = distrecon.reconstruct(measured("ct-savu-tiffs"), crop="104:135,:")
    assert run.summary["geometry"]["centre"] == pytest.approx(85.9, abs=0.5)
    plane, radii = run.volume["mu"][16], discs.radii(160)
    assert plane[(radii > 70) & (radii < 80)].mean() < plane[radii < 25].mean() / 4


def test_a_quarter_of_the_tooths_views_predict_the_rest_twice_as_well_as_fbp(measured, tmp_path):
    tooth = measured("ct-tooth-dxchange") / "tooth.h5"
    centre = distrecon.import_scan(tooth, tmp_path / "d.zarr")["geometry"]["centre"]
    assert centre == pytest.approx(295.6, abs=0.5)
    default, fbp = unseen_view_errors(tooth, {}, {"solver": "direct"})
    assert default < fbp / 2
