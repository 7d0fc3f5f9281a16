"""Frames are found however they are laid out in their files."""

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image

import distrecon
from distrecon import InputError
from distrecon.feedback import Notes
from distrecon.io.stack import constant_stack, open_stack
from tests.stacks import FRAMES, assert_reads, read


def test_a_stack_is_flipped_cropped_and_transposed_in_turn(tmp_path):
    stack = open_stack("frames", FRAMES[:, None], tmp_path, 0, Notes())
    stack = stack.flipped(True, True).of_rows(slice(1, 4)).transposed().of_rows(slice(0, 2))
    assert np.array_equal(stack.read(0, 6), FRAMES[:, ::-1, ::-1][:, 1:4].swapaxes(1, 2)[:, :2])
    assert constant_stack(400, (1, 2), "darks").read(0, 1).tolist() == [[[400, 400]]]


def test_sinogram_files_are_read_as_their_refusal_advises(tmp_path):
    for row, sinogram in enumerate(FRAMES.swapaxes(0, 1)):
        tifffile.imwrite(tmp_path / f"slice_{row}.tif", sinogram)
    scan = {"modality": "ct", "frames": tmp_path, "angles_deg": np.arange(6) * 30}
    with pytest.raises(InputError, match=r"6 angles for 20 frames.*set frame_axis = 1"):
        distrecon.info(scan)
    assert distrecon.info(scan | {"frame_axis": 1})["frames"] == 6
    assert_reads(tmp_path, "*.tif", frame_axis=1)
    assert_reads(tmp_path, "*.tif", FRAMES.swapaxes(0, 1), key="flats", frame_axis=1)


@pytest.mark.parametrize(("axis", "frame_axis"), [(1, 0), (0, 1), (3, 0)])
def test_repeated_exposures_are_averaged(tmp_path, axis, frame_axis):
    exposures = np.stack([FRAMES - 50, FRAMES + 50], axis)
    assert "mean of the 2 exposures" in assert_reads(tmp_path, exposures, frame_axis=frame_axis)


def test_repeated_phases_are_averaged_across_a_wrap(tmp_path):
    phases = np.broadcast_to(np.array([3.1, -3.1])[:, None, None], (3, 2, 20, 24))
    assert_reads(tmp_path, phases, np.full((3, 20, 24), np.pi), key="phase")


def test_one_dataset_for_each_view_is_read_by_the_pattern_that_is_advised(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for i, frame in enumerate(FRAMES, start=8):
            file[f"s/s_0000_{i}.tif"], file[f"s/sbak_{i}.tif"] = frame[None], 0 * frame[None]
    with pytest.raises(InputError, match=r'"a.h5:/s/s_0000_\*.tif" \(6 arrays\), "a.h5:/s/sbak'):
        read(tmp_path, "a.h5")
    assert not assert_reads(tmp_path, "a.h5:/s/s_0000_*.tif")


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.tif", lambda path, rgb: tifffile.imwrite(path, rgb, photometric="rgb")),
        ("a.png", lambda path, rgb: path.write_bytes(imagecodecs.png_encode(rgb))),
        ("a.bmp", lambda path, rgb: Image.fromarray(rgb.astype("u1")).save(path)),
        ("a.png", lambda path, rgb: Image.fromarray(rgb.astype("u1")).quantize().save(path)),
        ("a.npy", lambda path, rgb: np.save(path, np.stack([rgb, rgb]))),
    ],
)
def test_equal_channels_are_grey_and_others_are_refused(tmp_path, name, save):
    grey = FRAMES[0] % 200
    save(tmp_path / name, rgb := np.stack([grey] * 3, -1))
    assert (read(tmp_path, name)[0] == grey).all()
    save(tmp_path / name, rgb + np.array([0, 9, 0], "u2"))
    with pytest.raises(InputError, match="colour image, whose channels differ"):
        read(tmp_path, name)


def test_three_frames_that_were_saved_as_planes_of_colour_stay_three(tmp_path):
    for frames, expected in ((FRAMES[:3], FRAMES[:3]), (FRAMES[[0, 0, 0]], FRAMES[:1])):
        tifffile.imwrite(tmp_path / "a.tif", frames, photometric="rgb", planarconfig="separate")
        assert_reads(tmp_path, "a.tif", expected)


def test_white_is_zero_is_inverted(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", ~FRAMES, photometric="miniswhite")
    assert "inverted" in assert_reads(tmp_path, "a.tif")


@pytest.mark.parametrize("version", [2, 3])
def test_a_pyramid_is_read_at_full_resolution(tmp_path, version):
    group = zarr.open_group(tmp_path / "a.ome.zarr", zarr_format=version)
    for level in (0, 1):
        group.create_array(f"s{level}", data=FRAMES[None, None, :, :: 2**level, :: 2**level])
    pyramid = {"multiscales": [{"datasets": [{"path": "s0"}, {"path": "s1"}]}]}
    group.attrs.update({"ome": pyramid} if version == 3 else pyramid)
    assert_reads(tmp_path, "a.ome.zarr")


@pytest.mark.parametrize("files", [{"a": [4, 0, 3, 5, 1, 2]}, {"a": [5, 1, 3], "b": [0, 4, 2]}])
def test_ome_planes_follow_their_map(tmp_path, files):
    planes = "".join(
        f'<TiffData IFD="{page}" FirstZ="{z}"><UUID FileName="{name}.tif">{name}</UUID></TiffData>'
        for name, held in files.items()
        for page, z in enumerate(held)
    )
    sizes = 'SizeX="24" SizeY="20" SizeZ="6" SizeC="1" SizeT="1" DimensionOrder="XYCZT"'
    for name, held in files.items():
        xml = (
            f'<OME xmlns="ome" UUID="{name}"><Image><Pixels {sizes}>{planes}</Pixels></Image></OME>'
        )
        options = {"description": xml, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(tmp_path / f"{name}.tif", FRAMES[held], **options)
    assert_reads(tmp_path, "*.tif")
