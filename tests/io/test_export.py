"""Exports, as other libraries read them."""

import shutil
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageSequence

import distrecon
from distrecon.io.volume import write_volume
from distrecon.operators.grid import Grid
from tests.processes import as_json, invoke

VALUES = np.random.default_rng(0).normal(size=(2, 3, 20, 20)).astype(np.float32)
VALUES[1] /= 100
GRID = Grid(("delta_n", "kappa"), (2.0, 0.65, 0.65), (4.0, -9.5 * 0.65, -9.5 * 0.65))


def stored(folder, values=VALUES, grid=GRID, **record):
    write_volume(values, grid, str(folder / "v.ome.zarr"), record)
    return folder / "v.ome.zarr"


@pytest.fixture(scope="module")
def volume(tmp_path_factory):
    return stored(tmp_path_factory.mktemp("export"))


def read_slice(path):
    """Return a TIFF's values as ImageJ calibrates them, and its voxel size and unit."""
    with Image.open(path) as image:
        keys = dict(line.split("=") for line in image.tag_v2[270].splitlines())
        values = float(keys.get("c0", 0)) + float(keys.get("c1", 1)) * np.asarray(image)
        voxel = float(keys["spacing"]), 1 / float(image.tag_v2[283]), 1 / float(image.tag_v2[282])
    return values, voxel, keys["unit"]


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(("dtype", "top"), [("float32", 1e7), ("uint16", 65535), ("uint8", 255)])
def test_slices_give_back_the_values_in_the_window_and_the_voxel_size(volume, tmp_path, dtype, top):
    words = "--dtype", dtype, "--range", "-1:1.5", "--box", "1:3,2:,:15"
    written = as_json("export", volume, "-o", f"{tmp_path}/s/", *words)
    files = sorted((tmp_path / "s").iterdir())
    assert [f.name for f in files] == [f"{c}_000{z}.tif" for c in GRID.channels for z in (1, 2)]
    values, voxels, units = zip(*map(read_slice, files), strict=True)
    part = VALUES[:, 1:3, 2:, :15]
    np.testing.assert_allclose(np.reshape(values, part.shape), part.clip(-1, 1.5), atol=1.26 / top)
    assert (voxels[0], units[0]) == (pytest.approx(GRID.voxel_um), "micron")
    assert (tifffile.imread(files[0]).dtype, written["range"]) == (dtype, [[-1, 1.5]] * 2)
    assert written["clipped"] == pytest.approx([np.mean((part[0] < -1) | (part[0] > 1.5)), 0])
    assert written["origin_um"] == pytest.approx([6, -7.5 * 0.65, -9.5 * 0.65])


def test_one_tiff_has_the_scale_for_ome_and_for_plain_imagej(volume, tmp_path):
    said = invoke("export", volume, "-o", tmp_path / "v.tif", "--dtype=uint16", "--range=-5:5")
    assert "window of kappa is -5:5, and 0% of its voxels were clipped" in said.stdout
    with Image.open(tmp_path / "v.tif") as image:
        assert float(image.tag_v2[282]) == pytest.approx(1 / 0.65)
        pages = np.array([np.asarray(page) for page in ImageSequence.Iterator(image)])
    np.testing.assert_allclose(pages.reshape(VALUES.shape) / 6553.5 - 5, VALUES, atol=1e-4)
    with tifffile.TiffFile(tmp_path / "v.tif") as file:
        assert "range_kappa=-5.0:5.0" in file.ome_metadata
        expected = {"slices": 3, "frames": 2, "spacing": 2, "unit": "micron", "c0": -5}
        assert expected.items() <= file.imagej_metadata.items()


def test_each_channel_gets_a_window_that_outliers_do_not_widen(tmp_path):
    values = np.tile(VALUES, (1, 2, 6, 6))
    values[0, :, 5, 5] = 1e4
    written = distrecon.export(stored(tmp_path, values), tmp_path / "v.h5", dtype="uint8")
    assert np.ravel(written["range"]) == pytest.approx([-3.3, 3.3, -0.033, 0.033], rel=0.3)
    with h5py.File(tmp_path / "v.h5") as file:
        assert file["volume"].attrs["range"].tolist() == written["range"]
        levels = file["volume"][()]
    distrecon.export(tmp_path / "v.ome.zarr", tmp_path / "v.npy", dtype="uint8")
    assert np.array_equal(np.load(tmp_path / "v.npy"), levels)
    assert "range_kappa={}:{}".format(*written["range"][1]) in str(
        (tmp_path / "v.npy").read_bytes()
    )


def test_a_blank_uncalibrated_volume_is_exported_in_pixels(tmp_path):
    grid = Grid.around_axis(("mu",), None, 4, 0, 2)
    volume = stored(tmp_path, np.zeros((1, 1, 4, 4), np.float32), grid)
    assert distrecon.export(volume, f"{tmp_path}/s/", dtype="uint8")["range"] == [[0, 1]]
    values, voxel, unit = read_slice(tmp_path / "s/mu_0000.tif")
    assert (values.any(), voxel, unit) == (False, (2, 2, 2), "pixel")


def test_the_circle_stays_around_the_axis_in_a_box(volume, tmp_path):
    inside = np.hypot(*np.mgrid[:20, :20] - 9.5) <= 10
    expected = (VALUES * inside)[..., :8, 5:]
    distrecon.export(volume, tmp_path / "a.npy", circle=True, box=":,:8,5:")
    assert np.array_equal(np.load(tmp_path / "a.npy"), expected)
    grid = Grid(GRID.channels, GRID.voxel_um, (4.0, -9.5 * 0.65, -4.5 * 0.65))
    solved = stored(tmp_path, VALUES[..., :8, 5:], grid, parameters={"box": ":,:8,5:"})
    distrecon.export(solved, tmp_path / "b.npy", circle=True)
    assert np.array_equal(np.load(tmp_path / "b.npy"), expected)


def test_a_volume_with_no_axis_has_no_circle(tmp_path):
    volume = stored(tmp_path, grid=Grid(GRID.channels, GRID.voxel_um, (0, 0, 0)))
    with pytest.raises(distrecon.InputError, match="no such axis"):
        distrecon.export(volume, tmp_path / "v.npy", circle=True)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("--box=0:4,:,:", "z 0:3"),
        ("--box=:,:1,:1 --circle", "outside the scanned circle"),
        ("--range=1:1", "LOW below HIGH"),
        ("--range=nan:1", "finite"),
        ("--range=0:inf", "finite"),
        ("--range=0,1", "LOW:HIGH"),
        ("--dtype=int16", "uint16"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(volume, tmp_path, words, said):
    result = invoke("export", volume, "-o", f"{tmp_path}/s/", *words.split())
    assert (result.exit_code, list(tmp_path.iterdir())) == (2, [])
    assert said in result.stderr


def test_a_folder_is_replaced_whole_and_only_if_all_of_it_was_exported(volume, tmp_path):
    folder = f"{tmp_path}/s/"
    distrecon.export(volume, folder)
    with pytest.raises(distrecon.InputError, match="--overwrite"):
        distrecon.export(volume, folder)
    for name, add in {
        "notes.txt": lambda path: path.write_text("mine"),
        "kappa_0003.tif": lambda path: tifffile.imwrite(path, VALUES[0, 0]),
        "kappa_0004.tif": lambda path: shutil.copy(f"{folder}kappa_0000.tif", path),
        "whole.tif": lambda path: distrecon.export(volume, path),
    }.items():
        add(tmp_path / "s" / name)
        before = contents(tmp_path)
        with pytest.raises(distrecon.InputError, match=name):
            distrecon.export(volume, folder, overwrite=True)
        assert contents(tmp_path) == before
        (tmp_path / "s" / name).unlink()
    distrecon.export(volume, folder, box=":1,:,:", overwrite=True)
    assert sorted(p.name for p in contents(tmp_path)) == ["delta_n_0000.tif", "kappa_0000.tif", "s"]


def test_an_interrupted_export_leaves_the_earlier_slices(volume, tmp_path):
    def interrupt(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    distrecon.export(volume, f"{tmp_path}/s/")
    before = contents(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        distrecon.export(volume, f"{tmp_path}/s/", range=(0, 1), overwrite=True, progress=interrupt)
    assert contents(tmp_path) == before


def test_an_export_holds_only_a_few_slices_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr("distrecon.io.volume._SAMPLE", 2**12)
    values = np.ones((1, 64, 128, 128), np.float32)
    volume = stored(tmp_path, values, Grid.around_axis(("mu",), 1.0, 128, 0, 1))
    tracemalloc.start()
    distrecon.export(volume, tmp_path / "v.tif", dtype="uint16", circle=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 2
