"""The dataset, the volume and their exports."""

import json
from pathlib import Path

import h5py
import ngff_zarr
import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v05 import Image

import distrecon
from distrecon.feedback import Notes
from distrecon.io.dataset import Frames
from distrecon.io.volume import write_volume
from distrecon.modalities.sources import open_source
from distrecon.operators.grid import Grid
from tests import scans

GRID = Grid(("delta_n", "kappa"), (2.0, 0.5, 0.5), (-4.0, 8.0, 16.0))
VALUES = np.random.default_rng(0).normal(size=(2, 3, 301, 530)).astype("f4")
STORED = Path(__file__).parents[1] / "stored"


@pytest.fixture
def volume(tmp_path):
    write_volume(VALUES, GRID, str(tmp_path / "v.ome.zarr"), {"iterations": 3})
    return tmp_path / "v.ome.zarr"


@pytest.fixture
def dataset(tmp_path):
    distrecon.import_scan(scans.in_memory(), tmp_path / "d.zarr")
    return tmp_path / "d.zarr"


def edit_header(store, **keys):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["distrecon"].update(keys)
    (store / "zarr.json").write_text(json.dumps(metadata))


def test_an_independent_reader_sees_the_values_scale_offset_and_pyramid(volume):
    full, half, *rest = ngff_zarr.from_ngff_zarr(str(volume), validate=True).images
    assert tuple(full.dims) == ("c", "z", "y", "x")
    assert np.array_equal(full.data.compute(), VALUES)
    assert [full.scale[axis] for axis in "zyx"] == [2, 0.5, 0.5]
    assert [full.translation[axis] for axis in "zyx"] == [-4, 8, 16]
    assert [half.translation[axis] for axis in "zyx"] == [-4, 8.25, 16.25]
    assert full.axes_units["x"] == "micrometer"
    means = VALUES[:, :, :300].reshape(2, 3, 150, 2, 265, 2).mean(axis=(3, 5))
    np.testing.assert_allclose(half.data, means, atol=1e-6)
    assert rest[-1].data.shape == (2, 3, 37, 66)


def test_the_volume_is_valid_ome_zarr_with_labelled_channels(volume):
    group = zarr.open_group(volume, mode="r")
    assert Image.from_zarr(group).ome_attributes.version == "0.5"
    assert [c["label"] for c in group.attrs["ome"]["omero"]["channels"]] == ["delta_n", "kappa"]


def test_exports_hold_the_values_and_the_scale(volume, tmp_path):
    for name in ("v.npy", "v.h5", "v.ome.tif"):
        distrecon.export(volume, tmp_path / name)
    assert np.array_equal(np.load(tmp_path / "v.npy"), VALUES)
    with h5py.File(tmp_path / "v.h5") as file:
        assert np.array_equal(file["volume"], VALUES)
        assert file["volume"].attrs["element_size_um"].tolist() == [2, 0.5, 0.5]
    with tifffile.TiffFile(tmp_path / "v.ome.tif") as file:
        assert (file.series[0].axes, file.is_ome) == ("CZYX", True)
        assert np.array_equal(file.asarray(), VALUES)
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert (pixels["PhysicalSizeZ"], pixels["PhysicalSizeX"]) == (2, 0.5)
    assert [channel["Name"] for channel in pixels["Channel"]] == ["delta_n", "kappa"]
    assert [plane["PositionZ"] for plane in pixels["Plane"]] == [-4, -2, 0] * 2


def test_an_unknown_export_format_is_refused(volume, tmp_path):
    with pytest.raises(distrecon.InputError, match=r"\.ome\.tif"):
        distrecon.export(volume, tmp_path / "v.png")


def test_a_volume_that_lost_a_chunk_is_refused(volume, tmp_path):
    (volume / "0/c/1/2/0/1").unlink()
    with pytest.raises(distrecon.InputError, match="missing"):
        distrecon.export(volume, tmp_path / "v.npy")
    assert list(tmp_path.iterdir()) == [volume]


@pytest.mark.parametrize(
    "damage", [Path.unlink, lambda chunk: chunk.write_bytes(b"\1" + chunk.read_bytes()[1:])]
)
def test_a_damaged_dataset_is_refused(dataset, damage):
    damage(dataset / "frames/c.3.0.0")
    with pytest.raises(distrecon.InputError, match=r"d\.zarr.*(missing|damaged)"):
        distrecon.reconstruct(dataset)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"complete": False}, "incomplete"),
        ({"version": 99}, "version 99.*Upgrade"),
        ({"contents": {}}, "geometry"),
    ],
)
def test_a_dataset_that_cannot_be_trusted_is_refused(dataset, keys, message):
    edit_header(dataset, **keys)
    with pytest.raises(distrecon.InputError, match=message):
        distrecon.reconstruct(dataset)


def test_the_two_kinds_are_not_mistaken_for_each_other(dataset, volume):
    with pytest.raises(distrecon.InputError, match="found a dataset"):
        distrecon.read_volume(dataset)
    with pytest.raises(distrecon.InputError, match="found a volume"):
        distrecon.reconstruct(volume)


def test_stores_work_at_a_url(dataset, tmp_path):
    root = f"memory://{tmp_path.name}"
    distrecon.import_scan(scans.in_memory(), f"{root}/d.zarr")
    for iterations in (1, 2):
        distrecon.reconstruct(
            f"{root}/d.zarr", f"{root}/v.zarr", iterations=iterations, overwrite=True
        )
    expected = distrecon.reconstruct(dataset, iterations=2).volume.values
    assert np.array_equal(distrecon.read_volume(f"{root}/v.zarr").values, expected)


def test_frames_beyond_two_to_the_31_pixels_are_found(tmp_path):
    array = zarr.open_group(tmp_path / "d.zarr").create_array(
        "frames", shape=(5000, 1024, 1024), chunks=(1, 512, 512), dtype="f4", fill_value=np.inf
    )
    array[4999, 1000:, 1000:] = 7
    assert (Frames(str(tmp_path / "d.zarr")).read([4999], (slice(1000, 1024),) * 2) == 7).all()


def test_a_dataset_of_version_1_opens_whole():
    facts = distrecon.info(STORED / "dataset-1")
    np.testing.assert_allclose(facts["geometry"]["illumination_na"], scans.LEDS[:3])
    values = Frames(str(STORED / "dataset-1")).read(range(3), (slice(None),) * 2)
    np.testing.assert_allclose(values, scans.box_contrast(ramp((3, 6, 8)) + 500), atol=1e-6)


def test_a_ct_dataset_of_version_1_opens_whole():
    stored, whole = open_source(STORED / "dataset-1-ct", Notes()), (slice(None),) * 2
    expected = -np.log((ramp((3, 2, 8)) + 400) / 1000)
    np.testing.assert_allclose(stored.frames.read(range(3), whole), expected, atol=1e-6)
    assert (stored.exposure(whole).beam == 1000).all()
    assert (stored.geometry.angles_deg, stored.geometry.centre) == ((0, 60, 120), 3.25)


def test_an_odt_dataset_of_version_1_opens_whole():
    stored = open_source(STORED / "dataset-1-odt", Notes())
    planes = stored.frames.read(range(3), (slice(None),) * 2)
    np.testing.assert_allclose(planes[::2], -ramp((3, 2, 8)) / 1000, atol=1e-6)
    np.testing.assert_allclose(planes[1::2], ramp((3, 2, 8)) / 500, atol=1e-6)
    assert (stored.geometry.angles_deg, stored.geometry.centre) == ((0, 120, 240), 3.25)


def ramp(shape):
    return np.arange(np.prod(shape), dtype="f4").reshape(shape)
