"""Every way of saving the frames gives the clean result, or a message with the cause."""

import pickle
import shutil
import unicodedata

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
import zarr
from PIL import Image

import distrecon
from tests import scans


def stack(scan, frames, **keys):
    return scan.set(frames=frames, illumination="unnamed.txt", **keys)


def save_v73(path, array):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["stack"], file["wlength"] = array.T, [[5e-7]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def truncate(path, share=0.6):
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])


def test_a_tiff_series_is_sorted_naturally(scan):
    scan.set(illumination="unnamed.txt").assert_reads_as_clean()


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {}),
        ("i2", {}),
        ("u4", {}),
        ("f4", {}),
        ("f8", {}),
        ("u2", {"byteorder": ">"}),
        ("u2", {"compression": "lzw", "predictor": True}),
        ("u2", {"compression": "zlib", "tile": (16, 16)}),
        ("u2", {"compression": "packbits"}),
        ("u2", {"bigtiff": True}),
        ("u2", {"imagej": True}),
        ("u2", {"imagej": True, "truncate": True, "byteorder": ">"}),
        ("u2", {"truncate": True}),
        ("u2", {"ome": True}),
        ("u2", {"planarconfig": "separate", "photometric": "minisblack"}),
    ],
)
def test_tiff_stacks(scan, dtype, options):
    tifffile.imwrite(scan.path / "stack.tif", scan.frames.astype(dtype), **options)
    stack(scan, "stack.tif").assert_reads_as_clean()


def test_packed_12_bit_tiffs(scan):
    for name, frame in zip(scan.names, scan.frames, strict=True):
        bits = np.unpackbits(frame.astype(">u2").view("u1")).reshape(-1, 16)[:, 4:]
        path = scan.path / "images" / name
        with tifffile.TiffFile(path, mode="r+") as file:
            page = file.pages[0]
            page.tags["BitsPerSample"].overwrite(12)
            page.tags["StripByteCounts"].overwrite(bits.size // 8)
            file.filehandle.seek(page.dataoffsets[0])
            file.filehandle.write(np.packbits(bits).tobytes())
    scan.assert_reads_as_clean()


def test_pages_appended_one_by_one_with_a_thumbnail(scan):
    with tifffile.TiffWriter(scan.path / "stack.tif") as file:
        file.write(scan.frames[0, ::4, ::4], subfiletype=1)
        for frame in scan.frames:
            file.write(frame)
    stack(scan, "stack.tif").assert_reads_as_clean()


def test_a_stack_split_over_files(scan):
    for number, part in ((2, scan.frames[:7]), (10, scan.frames[7:])):
        tifffile.imwrite(scan.path / f"part{number}.tif", part)
    stack(scan, "part*.tif").assert_reads_as_clean()


def test_png_series(scan):
    for index, frame in enumerate(scan.frames):
        Image.fromarray(frame).save(scan.path / f"{index}.png")
    stack(scan, "*.png").assert_reads_as_clean()


@pytest.mark.parametrize("pattern", ["images/*.tif", "images/*", "images", "images\\*.tif"])
def test_stray_files_and_other_endings(scan, pattern):
    images = scan.path / "images"
    for stray in ("Thumbs.db", "._led_1.tif", "notes.txt"):
        (images / stray).write_text("not a frame")
    (images / "led_3.tif").rename(images / "led_3.TIFF")
    scan.set(frames=pattern).assert_reads_as_clean()


def test_spaces_accents_and_brackets_in_paths(scan):
    (scan.path / "images").rename(scan.path / unicodedata.normalize("NFD", "mes données"))
    scan.set(frames="mes données/*.tif")
    scan.toml = shutil.move(scan.path, scan.path.with_name("run [1] é*")) / "scan.toml"
    scan.assert_reads_as_clean()


@pytest.mark.parametrize("axis", [0, 1, 2, -1])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_with_any_frame_axis(scan, axis, order):
    np.save(scan.path / "s.npy", np.asarray(np.moveaxis(scan.frames, 0, axis), ">f4", order=order))
    stack(scan, "s.npy", frame_axis=axis).assert_reads_as_clean()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("frames", ["s.zarr", "s.zarr:/raw/frames", "s.zarr/raw/frames"])
def test_zarr(scan, version, frames):
    group = zarr.open_group(scan.path / "s.zarr", zarr_format=version)
    group.create_array("raw/frames", data=scan.frames[None, :, None], chunks=(1, 5, 1, 16, 16))
    stack(scan, frames).assert_reads_as_clean()


@pytest.mark.parametrize("version", ["5", "7.3"])
@pytest.mark.parametrize("frames", ["s.mat:stack", "s.mat"])
def test_mat_versions_give_the_same_axes(scan, version, frames):
    array = np.moveaxis(scan.frames, 0, 2).astype(float)
    if version == "5":
        scipy.io.savemat(
            scan.path / "s.mat", {"stack": array, "wlength": 5e-7}, do_compression=True
        )
    else:
        save_v73(scan.path / "s.mat", array)
    stack(scan, frames, frame_axis=2).assert_reads_as_clean()
    stack(scan, "s.mat:imlow").assert_refused("s.mat", "imlow", "stack (32, 40, 12)", "wlength")
    stack(scan, frames).assert_refused("12 LEDs", "32 frames", "frame_axis")


@pytest.fixture
def linked(scan):
    with h5py.File(scan.path / "detector.h5", "w") as file:
        file.create_dataset("data", data=scan.frames, **hdf5plugin.Bitshuffle())
    with h5py.File(scan.path / "master.h5", "w") as file:
        file["entry/external"] = h5py.ExternalLink("detector.h5", "/data")
        file["entry/soft"] = h5py.SoftLink("/entry/external")
        file["entry/broken"] = h5py.ExternalLink("gone.h5", "/data")
        file["entry/loop"] = h5py.SoftLink("/entry")
        file["entry/title"] = np.array([b"algae"])
        layout = h5py.VirtualLayout(scan.frames.shape, "u2")
        layout[:] = h5py.VirtualSource("detector.h5", "data", scan.frames.shape)
        file.create_virtual_dataset("entry/virtual", layout)
        for inner in ("virtual", "external"):
            layout = h5py.VirtualLayout(scan.frames.shape, "u2")
            layout[:] = h5py.VirtualSource(".", f"entry/{inner}", scan.frames.shape)
            file.create_virtual_dataset(f"over/{inner}", layout)
    return scan


@pytest.mark.parametrize(
    "name", ["/entry/external", "entry/soft", "/entry/virtual", "/over/virtual", "/over/external"]
)
def test_hdf5_links_and_plug_ins(linked, name):
    stack(linked, f"master.h5:{name}").assert_reads_as_clean()
    (linked.path / "detector.h5").unlink()
    linked.assert_refused("master.h5", "detector.h5", "missing")


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ("master.h5:/entry/broken", ["gone.h5"]),
        ("master.h5:/entry/data", ["/entry/data", "/entry/external (12, 32, 40)"]),
        ("master.h5:/entry", ["/entry/soft"]),
        ("master.h5", ["not clear", "/entry/virtual"]),
        ("master.h5:/entry/title", ["real numbers"]),
    ],
)
def test_a_wrong_hdf5_path_is_refused_with_what_the_file_holds(linked, frames, words):
    stack(linked, frames).assert_refused(*words)


@pytest.mark.parametrize("convert", [np.asarray, lambda a: torch.from_numpy(a.astype("f4")), list])
def test_arrays_and_tensors(tmp_path, convert):
    frames = convert(scans.counts())
    values, _ = scans.imported(scans.in_memory(frames, convert(scans.LEDS)), tmp_path / "d.zarr")
    np.testing.assert_allclose(values, scans.box_contrast(scans.counts()), atol=1e-6)
    assert np.array_equal(frames, scans.counts())


@pytest.mark.parametrize("share", [0, 0.01, 0.6, 0.99])
def test_a_truncated_frame_is_named(scan, share):
    truncate(scan.path / "images/led_7.tif", share)
    scan.assert_refused("led_7.tif", "truncated")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("s.tif", tifffile.imwrite),
        ("s.tif", lambda path, a: tifffile.imwrite(path, a, imagej=True)),
        ("s.tif", lambda path, a: tifffile.imwrite(path, a, compression="zlib")),
        ("s.npy", np.save),
        ("s.mat", lambda path, a: scipy.io.savemat(path, {"a": a})),
        ("s.mat", save_v73),
    ],
)
def test_a_truncated_stack_is_named(scan, name, save):
    save(scan.path / name, scan.frames)
    truncate(scan.path / name)
    stack(scan, name).assert_refused(name, "truncated")


def test_damage_inside_the_pixels_is_named(scan):
    path = scan.path / "images/led_9.tif"
    tifffile.imwrite(path, scan.frames[8], compression="zlib")
    path.write_bytes(path.read_bytes()[:-200] + bytes(200))
    scan.assert_refused("led_9.tif", "damaged")


def test_the_frame_of_another_shape_is_named_even_if_it_comes_first(scan):
    tifffile.imwrite(scan.path / "images/led_1.tif", scan.frames[0, :30])
    scan.assert_refused("led_1.tif", "(30, 40)", "(32, 40)")


def test_colour_frames_are_refused(scan):
    tifffile.imwrite(scan.path / "images/led_2.tif", np.full((32, 40, 3), (1, 2, 3), "u1"))
    scan.assert_refused("led_2.tif", "colour")


@pytest.mark.parametrize(
    ("array", "word"),
    [
        (np.ones((12, 4, 4), complex), "complex"),
        (np.ones(12), "(12,)"),
        (np.ones((3, 4, 5, 6)), "(3, 4, 5, 6)"),
        (np.ones((2, 3, 4, 5, 6)), "(2, 3, 4, 5, 6)"),
    ],
)
def test_arrays_that_are_not_frames_are_refused(scan, array, word):
    np.save(scan.path / "s.npy", array)
    stack(scan, "s.npy").assert_refused("s.npy", word)


def test_nothing_is_unpickled(scan, monkeypatch):
    np.save(scan.path / "s.npy", np.full((12, 2, 2), None))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
    stack(scan, "s.npy").assert_refused("s.npy", "object")


def test_headers_that_claim_terabytes_are_refused(scan):
    shape = (12, 10**6, 10**6)
    with (scan.path / "s.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": shape}
        )
    stack(scan, "s.npy").assert_refused("s.npy", "48 TB")
    with h5py.File(scan.path / "s.h5", "w") as file:
        file.create_dataset("a", shape, "f4", chunks=(1, 64, 64))
    stack(scan, "s.h5").assert_refused("s.h5", "limit")
    with tifffile.TiffFile(scan.path / "images/led_1.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(10**6)
    scan.set().assert_refused("led_1.tif", "1000000")


def test_a_pattern_without_matches_lists_the_folder(scan):
    scan.set(frames="image/*.tif").assert_refused("image/*.tif", "images", "leds.csv")


def test_brackets_in_a_folders_name_are_not_a_pattern(scan):
    (scan.path / "images").rename(scan.path / "scan [1]")
    scan.set(frames="scan [1]/*.tif").assert_reads_as_clean()


@pytest.mark.parametrize("key", ["frames", "illumination", "darks"])
@pytest.mark.parametrize("path", ["~nobody-at-all/a.tif", "n" * 300 + ".tif"])
def test_an_impossible_path_is_refused(scan, key, path):
    scan.set(**{key: path}).assert_refused(path)


def test_a_link_to_another_machines_path_is_mended_by_putting_the_file_beside_it(tmp_path):
    with h5py.File(master := tmp_path / "master.h5", "w") as file:
        file["exchange/data"] = h5py.ExternalLink(str(tmp_path / "beamline/raw.h5"), "data")
        file["exchange/theta"] = np.arange(6) * 30.0
    with pytest.raises(distrecon.InputError, match=r"put raw\.h5 beside master\.h5"):
        distrecon.info(master)
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file["data"] = np.ones((6, 4, 8), "u2")
    assert distrecon.info(master)["frames"] == 6
