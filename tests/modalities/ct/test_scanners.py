"""The files of laboratory scanners and of electron microscopes are enough as the input."""

import functools
import shutil

import numpy as np
import pytest
import scipy.ndimage
import tifffile
from scipy.spatial.transform import Rotation

import distrecon
from distrecon import InputError
from distrecon.feedback import SilentNotes
from distrecon.io.stack import open_stack
from distrecon.modalities.sources import files_behind, open_source
from tests import spheres
from tests.scanner_files import write_nikon, write_skyscan, write_tilt_series, write_zeiss

SHAPE, SPHERES = (28, 32), spheres.spheres_for(32)
KEYS = spheres.cone(32) | {"angles_deg": np.arange(40) * 9.0}
FEW = KEYS | {"angles_deg": np.arange(6) * 60.0}
BLANK = np.full((6, 4, 32), 50000, "u2")
TILTS = np.arange(-72, 73, 4.0)


def counts_of(keys, shifts=None, beam=60000):
    return np.uint16(beam * np.exp(-spheres.scan_of(SPHERES, keys, SHAPE, shifts)["frames"]) + 0.5)


def opened(source, **keys):
    return open_source({"modality": "ct", "frames": source, **keys}, SilentNotes())


def assert_shows_the_spheres(source):
    result = distrecon.reconstruct(source, solver="direct")
    value, place = spheres.errors(SPHERES, np.asarray(result.volume.values)[0])
    assert value < 0.05
    assert place < 0.3
    assert result.summary["calibration"]["direction"] == "as given"
    assert not result.summary["doubts"]


def test_a_nikon_scan_puts_the_spheres_at_their_places(tmp_path):
    keys = KEYS | {"angles_deg": KEYS["angles_deg"] + 30, "centre": 16.7}
    assert_shows_the_spheres(write_nikon(tmp_path, counts_of(keys), keys))


def test_a_skyscan_folder_puts_the_spheres_at_their_places(tmp_path):
    keys = KEYS | {"angles_deg": -KEYS["angles_deg"], "centre_row": 11.5}
    changes = {"Rotation Direction": "CW", "Optical Axis (line)": "  16"}
    write_skyscan(tmp_path, counts_of(keys), keys, changes)
    assert_shows_the_spheres(tmp_path)


def test_a_zeiss_scan_puts_the_spheres_at_their_places(tmp_path):
    shifts = np.random.default_rng(0).uniform(-1.5, 1.5, (40, 2))
    beam = np.linspace(30000, 60000, 32, dtype="f4") * np.ones((28, 1), "f4")
    changes = {
        "Alignment/Y-Shifts": np.float32(-shifts[:, 0]),
        "Alignment/X-Shifts": np.float32(-shifts[:, 1]),
        "ReferenceData/Image": beam,
    }
    path = write_zeiss(tmp_path, counts_of(KEYS, shifts, beam), KEYS, changes)
    assert np.allclose(opened(path).recording.shifts, shifts)
    assert_shows_the_spheres(path)


def test_a_nikon_header_means_what_it_does_to_the_core_imaging_library(tmp_path):
    """There the beam runs along y, and the first pixel lies at the largest x and z."""
    tilt, offset, point = 20, 0.6, np.array([3.0, -5.0, 2.0])
    changes = {"ObjectTilt": tilt, "DetectorOffsetY": offset, "InitialAngle": 10}
    geometry = opened(write_nikon(tmp_path, BLANK, FEW, changes)).geometry
    turns = Rotation.from_euler("z", 180 - 10 - FEW["angles_deg"][:, None], degrees=True)
    x, y, z = (Rotation.from_euler("x", -tilt, degrees=True) * turns).apply(point).T
    scale = 1 / (1 + y * spheres.VOXEL_MM / FEW["source_to_axis_mm"])
    expected = np.c_[1.5 - (scale * z - offset / 0.2), 15.5 - scale * x]
    keys = geometry.model_dump() | {"geometry": "cone", "centre": 15.5}
    ours = point * [1, -1, -1]  # half a turn about x, which keeps the handedness
    for view, (source, middle, across, down) in enumerate(spheres.vectors_of(keys, (4, 32))):
        found = np.linalg.solve(np.c_[down, across, source - ours], source - middle)[:2]
        assert found + np.array([1.5, 15.5]) == pytest.approx(expected[view])


@pytest.mark.parametrize(
    ("name", "title", "line", "sign"),
    [
        ("_ctdata.txt", "Projections\tFrames\n6\t1\nIndex\tAngle(deg)\tTime(s)", "{}\t{}\t2.5", 1),
        ("part_ctdata.txt", "Index Angle(deg) Time(s)", "{} {} 2.5", 1),
        ("part.ang", "Proj\tAngle(deg)", "{}:\t{:07.3f}", -1),
    ],
)
@pytest.mark.parametrize(("mark", "encoding"), [(".", "utf-8-sig"), (",", "utf-16")])
def test_nikons_measured_angles_are_used(tmp_path, name, title, line, sign, mark, encoding):
    angles, path = [0.5, 61.25, 119.5, 180.0, 241.5, 299.0], write_nikon(tmp_path, BLANK, FEW)
    lines = [line.format(i, sign * a).replace(".", mark) for i, a in enumerate([*angles, 360], 1)]
    (tmp_path / name).write_text("\n".join([title, *lines]), encoding, newline="\r\n")
    assert opened(path).geometry.angles_deg == tuple(angles)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1: 0\n2: 60\n3: 120", "3 angles.*6 projections"),
        ("1: 0\n2: 60\n4: 180", "line 3.*3 is due"),
        ("1: 0\n2: 60\n3: NaN", "line 3.*NaN"),
        ("1\t0\t1.5\n2\t60\t3\n3\t\t4.5", "line 3"),
        ("Index\tTime(s)\n1\t1.5\n2\t3", "second column is 'Time"),
    ],
)
def test_a_faulty_list_of_angles_is_refused(tmp_path, text, words):
    (tmp_path / "part.ang").write_text(text)
    with pytest.raises(InputError, match=rf"part\.ang.*{words}"):
        distrecon.info(write_nikon(tmp_path, BLANK, FEW))


@pytest.mark.parametrize("write", [write_nikon, write_skyscan])
def test_a_header_may_be_saved_in_any_way(tmp_path, write):
    clean = opened(path := write(tmp_path, BLANK, FEW)).geometry
    text = path.read_text("cp1252").replace(".", ",").replace("=", " = ").upper()
    path.write_text(f"Saved by hand\n\n; a=b\n{text}", "utf-16", newline="\r")
    assert opened(path).geometry == clean


def test_a_nikon_scan_may_lie_in_a_subfolder_and_repeat_its_first_view(tmp_path):
    (folder := tmp_path / "raw views").mkdir()
    changes = {"Projections": 6, "InputFolderName": r"D:\CT\raw views"}
    path = shutil.move(write_nikon(folder, BLANK[[0] * 7], FEW, changes), tmp_path)
    facts = distrecon.info(path)
    assert facts["frames"] == 6
    assert "Passed over part_0007.tif" in " ".join(facts["notes"])


def test_skyscan_counts_its_picture_named_arc_among_the_files(tmp_path):
    path = write_skyscan(tmp_path, BLANK, FEW, {"Number Of Files": 7})
    tifffile.imwrite(tmp_path / "bone01_arc.tif", BLANK[0])
    assert distrecon.info(path)["frames"] == 6


def test_skyscans_camera_pixel_is_binned_and_compared_with_the_images(tmp_path):
    path = write_skyscan(tmp_path, BLANK, FEW, {"Image Pixel Size (um)": None})
    assert opened(path).geometry.pixel_um == pytest.approx(100)
    path = write_skyscan(tmp_path, BLANK, FEW, {"Camera binning": "4x4"})
    assert "200 µm wide" in distrecon.info(path)["doubts"][0]["message"]


@pytest.mark.parametrize(
    ("write", "changes", "words"),
    [
        (write_nikon, {"DetectorPixelsX": 64}, "4 rows and 64 columns.*4 rows and 32 columns"),
        (write_nikon, {"Projections": 8}, "8 projections.*are 6.*7, 8 are missing"),
        (write_nikon, {"Projections": 4}, "4 projections.*does not list part_0005.tif"),
        (write_nikon, {"Projections": 10**12}, "are missing"),
        (write_nikon, {"Projections": 2.5}, "whole number"),
        (write_nikon, {"Units": "inch"}, "Units is 'inch'"),
        (write_nikon, {"SrcToObject": 0.07, "SrcToDetector": 1.1}, "implausible in millimetres"),
        (write_nikon, {"SrcToObject": 7e4, "SrcToDetector": 3e5}, "implausible in millimetres"),
        (write_nikon, {"SrcToObject": 30}, "SrcToObject is 30.*nearer to the source"),
        (write_nikon, {"SrcToObject": None}, "SrcToObject is missing"),
        (write_nikon, {"SrcToObject": "far"}, "SrcToObject is 'far'"),
        (write_nikon, {"srctoobject": 5}, "SrcToObject is given more than once"),
        (write_nikon, {"SrcToDetector": "1,127"}, "may separate thousands"),
        (write_nikon, {"DetectorPixelSizeY": 0.4}, "square"),
        (write_nikon, {"DetectorPixelSizeX": 200, "DetectorPixelSizeY": 200}, "implausible"),
        (write_skyscan, {"Number Of Files": 7}, "7 projections.*6 are missing"),
        (write_skyscan, {"Number Of Rows": 8}, "8 rows.*4 rows"),
        (write_skyscan, {"Filename Prefix": "skull"}, "no TIFF file named .*skull"),
        (write_skyscan, {"Camera to Source (mm)": 8}, "nearer to the source"),
        (write_skyscan, {"Object to Source (mm)": 0.009}, "implausible in millimetres"),
        (write_skyscan, {"Camera binning": "1x2"}, "square"),
        (write_skyscan, {"Rotation Direction": "up"}, "CC or CW"),
        (write_skyscan, {"Scanning Trajectory": "SPIRAL"}, "feed_mm"),
        (write_zeiss, {"ImageData1/Image6": None}, "6 frames, but it holds 5"),
        (write_zeiss, {"ImageInfo/ImageWidth": np.int32(16)}, "16 columns"),
        (write_zeiss, {"ImageInfo/DataType": np.int32(3)}, "DataType is 3"),
        (write_zeiss, {"ImageInfo/Angles": np.zeros(5, "f4")}, "5 numbers, and not 6"),
        (write_zeiss, {"ImageInfo/AcquisitionMode": np.int32(2)}, "not a tomography"),
        (write_zeiss, {"ImageInfo/DtoRADistance": np.full(6, 9e4, "f4")}, "implausible"),
        (write_zeiss, {"ImageInfo/DtoRADistance": None}, "no DtoRADistance"),
        (write_zeiss, {"ImageInfo/PixelSize": None}, "no PixelSize"),
    ],
)
def test_a_faulty_header_is_refused_by_name(tmp_path, write, changes, words):
    path = write(tmp_path, BLANK, FEW, changes)
    with pytest.raises(InputError, match=f"{path.name}.*{words}"):
        distrecon.info(path)


def test_a_missing_or_truncated_projection_is_named(tmp_path):
    path, third = write_nikon(tmp_path, BLANK, FEW), tmp_path / "part_0003.tif"
    third.write_bytes(third.read_bytes()[:100])
    with pytest.raises(InputError, match=third.name):
        distrecon.info(path)
    third.unlink()
    with pytest.raises(InputError, match="numbers 3 are missing"):
        distrecon.info(path)


@pytest.mark.parametrize("share", [0, 0.3, 0.9])
def test_a_truncated_zeiss_file_is_refused(tmp_path, share):
    whole = (path := write_zeiss(tmp_path, BLANK, FEW)).read_bytes()
    path.write_bytes(whole[: int(share * len(whole))])
    with pytest.raises(InputError, match=r"rock\.txrm.*damaged"):
        distrecon.info(path)


def test_zeiss_frames_and_references_are_read_like_any_stack(tmp_path):
    frames = np.random.default_rng(0).random((102, 30, 36), "f4")
    changes = {f"MultiReferenceData/Image{i + 1}": frames[i] for i in range(2)}
    write_zeiss(tmp_path, frames, KEYS, changes | {"MultiReferenceData/DataType": np.int32(10)})
    read = functools.partial(
        open_stack, "frames", folder=tmp_path, frame_axis=0, notes=SilentNotes()
    )
    assert np.array_equal(read("rock.txrm").of_rows(slice(9, 21)).read(0, 102), frames[:, 9:21])
    assert np.array_equal(read("rock.txrm:reference").read(0, 2), frames[:2])


def test_a_zeiss_distance_that_changes_raises_one_doubt(tmp_path):
    changes = {"ImageInfo/StoRADistance": np.linspace(-9, -10, 6, dtype="f4")}
    (doubt,) = distrecon.info(write_zeiss(tmp_path, BLANK, FEW, changes))["doubts"]
    assert "from 9 to 10 mm" in doubt["message"]


@pytest.mark.parametrize("write", [write_nikon, write_skyscan, write_zeiss])
def test_the_users_keys_overrule_the_scanners(tmp_path, write):
    changes = {"DetectorOffsetY": 0.2, "Optical Axis (line)": 1}
    path = write(tmp_path, BLANK, FEW, {} if write is write_zeiss else changes)
    scan = opened(path, source_to_axis_mm=12, angles_rad=np.arange(6), flats=7)
    assert (scan.geometry.source_to_axis_mm, scan.recording.flats.frame(0).max()) == (12, 7)
    assert scan.geometry.angles_deg[1] == pytest.approx(57.2958)
    parallel = opened(path, geometry="parallel", values="attenuation").geometry
    assert (parallel.beam, parallel.pixel_um) == ("parallel", pytest.approx(100))
    vectors = spheres.vectors_of(FEW, (4, 32)).reshape(6, 12) * spheres.VOXEL_MM
    assert opened(path, vectors=vectors).geometry.vectors


@pytest.mark.parametrize("write", [write_nikon, write_skyscan])
def test_the_advice_for_frames_beside_a_scanners_file_works(tmp_path, write):
    path = write(tmp_path, BLANK, FEW)
    pattern = tmp_path / ("part_0*.tif" if write is write_nikon else "bone010*.tif")
    with pytest.raises(InputError, match=f"{path.name}.*itself as the input"):
        opened(pattern, angles_deg=FEW["angles_deg"])
    assert opened(pattern, **FEW).geometry == opened(path).geometry


def test_a_folder_with_several_scans_is_refused(tmp_path):
    write_nikon(tmp_path, BLANK, FEW)
    write_zeiss(tmp_path, BLANK, FEW)
    with pytest.raises(InputError, match=r"several scans, part\.xtekct, rock\.txrm"):
        distrecon.info(tmp_path)


def test_a_scanners_files_count_as_inputs(tmp_path):
    write_nikon(tmp_path, BLANK, FEW)
    inputs = files_behind(str(tmp_path))
    assert all(inputs.within(str(tmp_path / name)) for name in ("part.xtekct", "part_0006.tif"))


@pytest.mark.parametrize(("is_dark_field", "is_horizontal"), [(True, True), (False, False)])
def test_a_tilt_series_puts_the_spheres_at_their_places(tmp_path, is_dark_field, is_horizontal):
    sums = spheres.scan_of(SPHERES, {"angles_deg": TILTS}, SHAPE)["frames"]
    frames = sums + 3 if is_dark_field else np.int16(50000 * np.exp(-sums) - 32768)
    path = write_tilt_series(tmp_path, frames.mT if is_horizontal else frames, TILTS, 100)
    result = distrecon.reconstruct(path, solver="direct", centre=15.5)
    value, place = spheres.errors(SPHERES, np.asarray(result.volume.values)[0])
    assert value < 0.3  # a fifth of the directions is missing
    assert place < 0.4


@pytest.mark.parametrize("is_horizontal", [False, True])
@pytest.mark.parametrize(
    ("detect", "words"),
    [
        (lambda sums: 100 + 900 * sums, "dark-field"),
        (lambda sums: 900 * np.exp(-sums), "for bright-field"),
        (lambda sums: sums.mean((1, 2), keepdims=True) - sums, None),
    ],
)
def test_an_unaligned_slab_that_fills_the_frames_is_judged(tmp_path, detect, words, is_horizontal):
    random = np.random.default_rng(0)
    texture = scipy.ndimage.gaussian_filter(random.normal(size=(64, 256)), 1.5)
    rows, columns = np.mgrid[8:56, -24:24]
    views = []
    for cos, (down, across) in zip(
        np.cos(np.radians(TILTS)), random.normal(0, 2, (37, 2)), strict=True
    ):
        places = rows + down, 128 + (columns + across) / cos
        views.append((0.3 + 0.1 * scipy.ndimage.map_coordinates(texture, places, order=1)) / cos)
    frames = np.float32(detect(np.array(views)))
    facts = distrecon.info(
        write_tilt_series(tmp_path, frames.mT if is_horizontal else frames, TILTS)
    )
    assert f"found to be {'horizontal' if is_horizontal else 'vertical'}" in facts["notes"][-1]
    if words:
        assert words in " ".join(facts["notes"])
    else:  # frames that were each set to a mean of zero do not tell
        assert facts["doubts"][0]["kind"] == "pixel-values"


def test_a_tilt_series_with_too_few_angles_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"tilts\.rawtlt.*5 angles.*tilts\.mrc has 6 frames"):
        distrecon.info(write_tilt_series(tmp_path, BLANK, TILTS[:5]))


def test_the_measured_needle_is_a_dark_field_series_with_a_lying_axis(measured):
    scan = opened(measured("et-needle") / "HAADF.mrc")
    assert (scan.values, scan.geometry.pixel_um) == ("attenuation", 0.00336)
    assert scan.geometry.angles_deg == tuple(range(-76, 77, 2))
    frame = scan.recording.frames.frame(38) - scan.recording.darks.frame(0)
    assert abs(frame[:, :20].mean()) < 1e-3 * frame.max() < frame[0].max() / 50


def test_a_noisy_bright_field_needle_lies_along_its_axis(tmp_path, measured):
    frames = opened(measured("et-needle") / "HAADF.mrc").recording.frames.read(0, 77)
    counts = np.random.default_rng(0).poisson(200 * np.exp(-frames[::4] / 5e4))
    facts = distrecon.info(write_tilt_series(tmp_path, np.int16(counts.mT), range(-76, 77, 8)))
    assert "for bright-field" in facts["notes"][-2]
    assert "found to be horizontal" in facts["notes"][-1]


def test_the_measured_nikon_header_is_read(tmp_path, measured):
    path = shutil.copy(measured("ct-vendor-files") / "radiogram.xtekct", tmp_path / "a.xtekct")
    with pytest.raises(InputError, match=r"3,142 projections.*no TIFF file"):
        distrecon.info(path)
    path.write_text(path.read_text().replace("Projections=3142", "Projections=60"))
    tifffile.imwrite(tmp_path / "frame", shape=(2000, 1500), dtype="u2")
    for number in range(1, 61):
        (tmp_path / f"SNO20160626_R20_00_025Cu_{number:04}.tif").symlink_to(tmp_path / "frame")
    geometry = opened(path).geometry
    assert geometry.pixel_um == pytest.approx(13.614837863)  # the header's own VoxelSizeX
    assert geometry.angles_deg[1] == pytest.approx(3.365 + 360 / 3142)


def test_the_measured_zeiss_file_is_a_parallel_scan(measured):
    import olefile

    scan = opened(path := measured("ct-vendor-files") / "txrm_test_chip_tomo.txrm")
    assert scan.geometry.beam == "parallel"
    assert scan.geometry.angles_deg == pytest.approx(range(-45, 46, 15), abs=0.02)
    with olefile.OleFileIO(str(path)) as file:
        last = np.frombuffer(file.openstream("ImageData1/Image7").read(), "<u2")
    assert np.array_equal(scan.recording.frames.frame(6), last.reshape(256, 256))
