"""The Fourier projector, and FBP in slabs straight from the raw frames."""

import h5py
import numpy as np
import pytest
import torch

import distrecon
from distrecon import InputError
from distrecon.modalities.common.regions import slabs
from tests import discs
from tests.scans import relative_error

UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 180, 200))
FBP = {"solver": "direct"}


@pytest.mark.parametrize(("columns", "rows"), [(768, 1), (769, 3)])
def test_a_wide_scan_gives_its_discs_by_the_fourier_projector(columns, rows):
    sample, axis = discs.phantom(columns), columns / 2 + 11.3
    scan = discs.scan(sample, columns, UNEVEN, axis, rows, centre=axis)
    result = distrecon.reconstruct(scan, **FBP)
    assert result.summary["parameters"]["projector"] == "fourier"
    for plane in result.volume["mu"]:
        assert discs.levels(plane, sample) == pytest.approx([1, 1], abs=0.01)
        assert discs.error(plane * (discs.radii(columns) < 0.47 * columns), sample) < 0.25


@pytest.mark.parametrize(
    ("options", "views"), [({"bin": 2}, 192), ({"crop": ":,1:"}, 192), ({}, 191)]
)
def test_a_smaller_scan_keeps_the_distance_driven_projector(options, views):
    keys = {"modality": "ct", "frame_shape": (2, 768), "angles_deg": np.arange(views)}
    x = torch.rand((chosen := distrecon.operator(keys, **options).subset([7])).volume_shape)
    named = distrecon.operator(keys, projector="distance-driven", **options).subset([7])
    assert torch.equal(chosen(x), named(x))


@pytest.mark.parametrize("columns", [48, 49])
def test_the_fourier_projector_gives_chords_and_keeps_slices_apart(columns):
    sample, axis = discs.phantom(columns), columns / 2 - 1.8
    keys = {"modality": "ct", "angles_deg": UNEVEN, "centre": axis}
    one, three = (
        distrecon.operator(keys | {"frame_shape": (rows, columns)}, projector="fourier")
        for rows in (1, 3)
    )
    x = torch.from_numpy(discs.picture(sample, columns)).float()[None, None]
    assert relative_error(one(x)[:, 0], discs.sinogram(sample, UNEVEN, columns, axis)) < 0.02
    factors = torch.tensor([0.0, 1.0, -2.0])[:, None]
    assert relative_error(three(x * factors[..., None]), one(x) * factors) < 1e-4
    y = torch.rand(one.frames_shape)
    assert float((one(x) * y).sum()) == pytest.approx(float((x * one.adjoint(y)).sum()), rel=1e-4)


def test_the_default_solver_is_as_good_in_one_block_and_takes_fewer_iterations():
    sample = [(y, x, radius, mu / 2) for y, x, radius, mu in discs.phantom(96)]
    scan = discs.scan(sample, 96, np.arange(72) * 2.5, rows=2, photons=2000)
    usual, fourier = (
        distrecon.reconstruct(scan, projector=name) for name in ("distance-driven", "fourier")
    )
    errors = [discs.error(each.volume["mu"][0], sample) for each in (usual, fourier)]
    assert 20 * np.log10(errors[1] / errors[0]) < 0.2
    assert fourier.summary["iterations"] < 0.7 * usual.summary["iterations"]


@pytest.fixture
def tall(tmp_path, monkeypatch):
    """Writes a noisy scan with zingers and a stripe, whose FBP takes ten slabs."""
    monkeypatch.setattr(slabs, "_DIRECT_VOXELS", 1)
    keys = discs.scan(discs.phantom(48), 48, rows=40, photons=5000)
    frames = keys["frames"].astype(np.uint16)
    frames[..., 33] = 0.9 * frames[..., 33]
    frames[np.arange(0, 60, 2), np.arange(5, 35), 20] = 30_000

    def write(**storage):
        with h5py.File(path := tmp_path / "tall.h5", "w") as file:
            file.create_dataset("exchange/data", data=frames, chunks=(1, 40, 48), **storage)
            file["exchange/data_white"], file["exchange/theta"] = keys["flats"], keys["angles_deg"]
        return path

    return write


def with_copies(scan, output, **options):
    """Return a run's result, and whether it ever held a copy of the frames."""
    copies = []
    result = distrecon.reconstruct(
        scan,
        output,
        progress=lambda *_: copies.extend(output.parent.rglob("frames.zarr")),
        **options,
    )
    return result, bool(copies)


@pytest.mark.parametrize("projector", ["fourier", "distance-driven"])
def test_fbp_streams_its_slabs_to_the_volume_of_the_imported_whole(tall, tmp_path, projector):
    options = FBP | {"projector": projector}
    streamed, has_copy = with_copies(scan := tall(), tmp_path / "v.zarr", **options)
    dataset = distrecon.import_scan(scan, tmp_path / "d.zarr")
    whole = distrecon.reconstruct(dataset["path"], regions="1x1", **options)
    assert not has_copy
    assert relative_error(streamed.volume.values, whole.volume.values) < 1e-4
    run = streamed.summary
    assert (len(run["regions"]), run["checked_share"]) == (10, 0.2)
    assert run["notes"] == whole.summary["notes"]
    assert run["fit_explained"] == pytest.approx(whole.summary["fit_explained"], abs=1e-3)


def test_frames_that_are_compressed_whole_are_decoded_only_twice(tall, tmp_path):
    result, has_copy = with_copies(tall(compression="gzip"), tmp_path / "v.zarr", **FBP)
    assert has_copy
    assert any("keeps a copy" in note for note in result.summary["notes"])


def test_an_interrupted_fbp_keeps_its_finished_slabs(tall, tmp_path):
    counts = []

    def interrupt(stage, done, _):
        if stage == "Reconstructing regions":
            counts.append(done)
            if done == 6 and len(set(counts)) > 1:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        distrecon.reconstruct(scan := tall(), tmp_path / "v.zarr", progress=interrupt, **FBP)
    counts.clear()
    resumed = distrecon.reconstruct(
        scan, tmp_path / "v.zarr", resume=True, progress=interrupt, **FBP
    )
    assert counts[0] == 6
    assert np.array_equal(resumed.volume.values, distrecon.reconstruct(scan, **FBP).volume.values)


def test_the_filters_trade_noise_for_sharpness_and_keep_the_levels():
    sample = discs.phantom(96)
    scan, noises = discs.scan(sample, 96, np.arange(180), rows=2, photons=3000), []
    for name in ("ramp", "shepp-logan", "hann"):
        mu = distrecon.reconstruct(scan, filter=name, **FBP).volume["mu"]
        assert discs.levels(mu.mean(0), sample) == pytest.approx([1, 1], abs=0.02)
        noises.append(np.std(mu[0] - mu[1]))
    assert 0.75 < noises[1] / noises[0] < 0.9
    assert 0.3 < noises[2] / noises[0] < 0.5


@pytest.mark.parametrize("options", [{}, {"bin": 2, "crop": "2:,:"}, {"regions": "2x1"}])
def test_a_box_is_that_part_of_the_volume_in_its_place(options):
    scan = discs.scan(discs.phantom(48), 48, rows=10, centre=23.5, pixel_um=3)
    scan["frames"][:] -= np.arange(10)[:, None] * (scan["frames"] < 19_000) * 100
    whole, part = (
        distrecon.reconstruct(scan, **FBP, **options, **box).volume
        for box in ({}, {"box": "1:3,5:20,12:"})
    )
    np.testing.assert_allclose(part.values, whole.values[:, 1:3, 5:20, 12:], atol=1e-4)
    expected = np.add(whole.origin_um, np.multiply(whole.voxel_um, (1, 5, 12)))
    assert part.origin_um == pytest.approx(expected)


@pytest.mark.parametrize("box", ["0:3,:,:", ":,0:49,:", ":,:,9:9", "0:1,:", "-1:,:,:"])
def test_a_box_outside_the_volume_is_refused(box):
    with pytest.raises(InputError, match="box"):
        distrecon.plan(discs.scan(discs.phantom(48), 48, rows=2), box=box)


@pytest.mark.parametrize("options", [FBP, {"prior": "tv", "strength": "auto"}])
def test_a_single_sinogram_can_be_binned(options):
    result = distrecon.reconstruct(discs.scan(discs.phantom(96), 96), bin=2, **options)
    assert result.volume.shape == (1, 1, 48, 48)
    assert discs.levels(result.volume["mu"][0], discs.phantom(48)) == pytest.approx([1, 1], 0.03)


def test_an_option_of_the_import_is_refused_for_a_dataset(tmp_path):
    dataset = distrecon.import_scan(discs.scan(discs.phantom(32), 32), tmp_path / "d.zarr")
    with pytest.raises(InputError, match="--rings acts on raw frames"):
        distrecon.reconstruct(dataset["path"], rings="strong")
