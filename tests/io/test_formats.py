"""FITS, EDF, CBF, MRC, DICOM, NPZ and MATLAB structs give the frames that were saved."""

import fcntl
import pickle
import subprocess
import sys

import fabio
import h5py
import mrcfile
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from astropy.io import fits

import distrecon
from distrecon import InputError
from distrecon.io.readers import npz
from tests.stacks import FRAMES, assert_reads, read


def save_fits(path, frames):
    fits.writeto(path, frames)


def save_extensions(path, frames, unit=fits.ImageHDU):
    fits.HDUList([fits.PrimaryHDU(), *map(unit, frames)]).writeto(path)


def save_compressed_fits(path, frames):
    save_extensions(path, [frames], fits.CompImageHDU)


def save_edf(path, frames):
    first, *others = frames.reshape(-1, *frames.shape[-2:])
    image = fabio.edfimage.EdfImage(first)
    for frame in others:
        image.append_frame(data=frame)
    image.write(str(path))


def save_cbf(path, frame):
    fabio.cbfimage.CbfImage(frame.astype("i4")).write(str(path))


def save_mrc(path, frames):
    with mrcfile.new(path, frames) as file:
        file.set_extended_header(np.zeros(100, "V4"))


def save_dicom(path, frames, kind="MONOCHROME2", syntax=None, **tags):
    image = pydicom.Dataset()
    image.SOPClassUID = pydicom.uid.SecondaryCaptureImageStorage
    image.set_pixel_data(frames, kind, 8 * frames.itemsize)
    for name, value in tags.items():
        setattr(image, name, value)
    if syntax:
        image.compress(syntax)
    image.save_as(path, enforce_file_format=True)


def save_compressed_dicom(path, frames):
    save_dicom(path, frames, syntax=pydicom.uid.RLELossless)


STACKS = [
    ("a.fits", save_fits),
    ("a.fts", save_extensions),
    ("a.fits.fz", save_compressed_fits),
    ("a.edf", save_edf),
    ("a.mrc", save_mrc),
    ("a.st", lambda path, frames: save_mrc(path, frames.astype(">f4"))),
    ("a.dcm", save_dicom),
    ("a.ima", save_compressed_dicom),
    ("a.npz", np.savez),
    ("a.npz", lambda path, frames: np.savez_compressed(path, np.asfortranarray(frames))),
]


@pytest.mark.parametrize(("name", "save"), STACKS)
def test_a_stack_reads_as_saved(tmp_path, name, save):
    save(tmp_path / name, FRAMES)
    assert not assert_reads(tmp_path, name)
    assert_reads(tmp_path, name, FRAMES.swapaxes(0, 1), frame_axis=1)


@pytest.mark.parametrize(
    ("ending", "save"),
    [
        (".FIT", save_fits),
        (".edf", save_edf),
        (".cbf", save_cbf),
        (".mrc", save_mrc),
        (".dicom", save_dicom),
        ("", save_dicom),
        (".npz", np.savez_compressed),
    ],
)
def test_a_folder_of_frames_reads_as_saved_beside_a_file_of_another_format(tmp_path, ending, save):
    for i, frame in enumerate(FRAMES, start=8):
        save(tmp_path / f"view{i}{ending}", frame)
    tifffile.imwrite(tmp_path / "mask.tif", FRAMES[0])
    assert "stray file: mask.tif" in assert_reads(tmp_path, ".")


@pytest.mark.parametrize(
    ("name", "save"), [*STACKS, ("a.cbf", lambda path, frames: save_cbf(path, frames[0]))]
)
def test_a_truncated_or_damaged_file_is_refused_by_name(tmp_path, name, save):
    save(path := tmp_path / name, FRAMES)
    whole = path.read_bytes()
    noise = np.random.default_rng(0).bytes(len(whole))
    for broken in (b"", whole[:200], whole[: len(whole) * 6 // 10], noise):
        path.write_bytes(broken)
        with pytest.raises(InputError, match=f"{name}.*truncated"):
            read(tmp_path, name)


@pytest.mark.parametrize(("name", "save"), [("a.npz", np.savez), ("a.cbf", save_cbf)])
def test_a_checksum_that_fails_is_refused(tmp_path, name, save):
    save(path := tmp_path / name, FRAMES[0])
    content = bytearray(path.read_bytes())
    content[-400] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        read(tmp_path, name)


def test_fits_values_are_scaled_and_blanks_are_nan(tmp_path):
    unit = fits.PrimaryHDU(np.array([[1, 2], [-9, 4]], "i2"))
    unit.header.update(BSCALE=0.5, BZERO=100, BLANK=-9)
    unit.writeto(tmp_path / "a.fits")
    assert_reads(tmp_path, "a.fits", np.array([[[100.5, 101], [np.nan, 102]]]))


def test_unlike_fits_extensions_must_be_named(tmp_path):
    units = [fits.ImageHDU(frame, name=name) for frame in FRAMES for name in ("SCI", "ERR")]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")
    with pytest.raises(InputError, match=r"SCI \(20, 24\), ERR"):
        read(tmp_path, "a.fits")
    assert_reads(tmp_path, "a.fits:sci")
    assert_reads(tmp_path, "a.fits:3", FRAMES[1:2])


def test_without_astropy_the_refusal_names_the_extra(tmp_path, monkeypatch):
    save_fits(tmp_path / "a.fits", FRAMES)
    monkeypatch.setitem(sys.modules, "astropy.io", None)
    with pytest.raises(InputError, match=r"distrecon\[fits\]"):
        read(tmp_path, "a.fits")


def test_no_formats_library_is_imported_before_it_is_needed():
    libraries = "{'astropy', 'fabio', 'mrcfile', 'olefile', 'pydicom'}"
    code = f"import sys, distrecon.io.readers; assert not {libraries} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_mrc_bytes_are_unsigned_if_the_header_says_so(tmp_path):
    values = (FRAMES >> 8).astype("u1")
    with mrcfile.new(tmp_path / "a.mrc", values.view("i1")) as file:
        file.header.dmax = values.max()
    assert_reads(tmp_path, "a.mrc", values)


def test_dicom_is_rescaled_inverted_and_sorted_by_its_headers(tmp_path):
    for i, number in enumerate([3, 0, 5, 1, 4, 2]):
        tags = {"InstanceNumber": number, "RescaleSlope": 2, "RescaleIntercept": -10}
        save_dicom(tmp_path / f"1.2.840.{7**i}", ~FRAMES[number], "MONOCHROME1", **tags)
    notes = assert_reads(tmp_path, ".", 2.0 * FRAMES - 10)
    assert "and 5 more: it is stored with white as zero" in notes
    assert "another order" in notes


def test_npz_members_are_named_and_never_unpickled(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", flats=FRAMES[:2], views=FRAMES, odd=np.full((2, 2, 2), None))
    monkeypatch.setattr(pickle, "load", lambda *_, **__: pytest.fail("unpickled"))
    monkeypatch.setattr(npz, "_MOST_COPIED_BYTES", 0)
    assert_reads(tmp_path, "a.npz:views")
    for name, words in (("a.npz", r"flats \(2, 20, 24\), views"), ("a.npz:odd", "object")):
        with pytest.raises(InputError, match=words):
            read(tmp_path, name)


@pytest.mark.parametrize("version", ["5", "7.3"])
def test_matlab_structs_are_reached_with_points(tmp_path, version):
    if version == "5":
        scipy.io.savemat(tmp_path / "a.mat", {"scan": {"raw": {"views": FRAMES}, "kv": 45}})
    else:
        with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
            file["scan/raw/views"], file["scan/kv"], file["#refs#/a"] = FRAMES.T, [[45]], FRAMES
    assert_reads(tmp_path, "a.mat:scan.raw.views")
    assert_reads(tmp_path, "a.mat")
    with pytest.raises(InputError, match=r"scan.raw.views \(6, 20, 24\), scan.kv"):
        read(tmp_path, "a.mat:scan")


@pytest.mark.parametrize(
    ("scan", "frames", "angles", "shape"),
    [
        ("et-needle", "HAADF.mrc", "HAADF.rawtlt", [77, 256, 256]),
        ("ct-walnut-cone", "walnut_cone.npz:sinogram", "walnut_cone.npz:angles", [241, 256, 256]),
        (
            "ct-htc-fan",
            "htc2022_ta_sparse_example.mat:CtDataLimited.sinogram",
            "htc2022_ta_sparse_example.mat:CtDataLimited.parameters.angles",
            [121, 1, 560],
        ),
    ],
)
def test_measured_files_open(measured, scan, frames, angles, shape):
    key, folder = "angles_rad" if "walnut" in scan else "angles_deg", measured(scan)
    facts = distrecon.info({"modality": "ct", "frames": folder / frames, key: folder / angles})
    assert facts["shape"] == shape


@pytest.mark.parametrize("frames", ["*.dm4", ".", "a_1.dm4", "a_1.dm4:image"])
def test_a_format_without_a_reader_is_named(tmp_path, frames):
    (tmp_path / "a_1.dm4").write_bytes(bytes(64))
    with pytest.raises(InputError, match="does not read Gatan"):
        read(tmp_path, frames)


def test_a_file_of_frames_as_the_input_gets_a_scan_file_that_works(tmp_path):
    np.save(tmp_path / "a.npy", FRAMES)
    np.savetxt(tmp_path / "a.rawtlt", np.arange(6) * 30)
    lines = ['modality = "ct"', 'frames = "a.npy"', 'angles_deg = "a.rawtlt"']
    with pytest.raises(InputError, match=".*".join(lines)):
        distrecon.info(tmp_path / "a.npy")
    (tmp_path / "scan.toml").write_text("\n".join(lines))
    assert distrecon.info(tmp_path / "scan.toml")["frames"] == 6


def test_an_array_as_the_source_is_called_that():
    with pytest.raises(InputError, match=r"type ndarray.*dict"):
        distrecon.info(FRAMES)


@pytest.mark.parametrize("is_swmr", [False, True])
def test_an_hdf5_file_that_is_being_written_is_called_that(tmp_path, is_swmr):
    with h5py.File(tmp_path / "open.h5", "w", libver="latest") as file:
        file["views"] = FRAMES
        if is_swmr:
            file.swmr_mode = True
        file.flush()
        (tmp_path / "a.h5").write_bytes((tmp_path / "open.h5").read_bytes())
    with h5py.File(tmp_path / "master.h5", "w") as file:
        file["views"] = h5py.ExternalLink("a.h5", "views")
    with (tmp_path / "a.h5").open("rb") as held:
        if not is_swmr:
            fcntl.flock(held, fcntl.LOCK_EX)
        for name in ("a.h5", "master.h5:views"):
            with pytest.raises(InputError, match=r"a\.h5: it is still being written"):
                read(tmp_path, name)
