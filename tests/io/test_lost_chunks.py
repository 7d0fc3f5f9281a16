"""A lost chunk gets no weight, and a blank one is data."""

import h5py
import numpy as np
import pytest
import zarr

from tests.stacks import FRAMES, assert_reads, read


def shadows():
    """A ball that circles in air, without noise."""
    view, row, column = np.ogrid[:24, :16, :48]
    across = column - 23.5 - 10 * np.cos(view * np.pi / 24)
    return np.sqrt(np.maximum(36 - across**2 - (row - 7.5) ** 2 * 2, 0)).astype("f4")


def rod():
    """A rod with flat ends."""
    return shadows()[:, 7:8] * (abs(np.arange(16) - 7.5) < 4)[:, None]


def without(values, box):
    expected = values.astype("f4")
    expected[box] = np.nan
    return expected


@pytest.mark.parametrize("chunks", [(1, 4, 8), (6, 2, 16), (24, 1, 48), (24, 16, 4)])
@pytest.mark.parametrize("values", [shadows(), rod()], ids=["ball", "rod"])
def test_blank_chunks_of_air_are_data(tmp_path, values, chunks):
    zarr.create_array(tmp_path / "a.zarr", data=values[:12], chunks=chunks)
    assert_reads(tmp_path, "a.zarr", values[:12])


def test_blank_darks_are_data(tmp_path):
    darks = np.zeros((4, 8, 8), "u2")
    for name in ("a.zarr", "b.zarr"):
        zarr.create_array(tmp_path / name, data=darks, chunks=(1, 8, 8))
        assert not assert_reads(tmp_path, name, darks, key="darks")
        darks[1, 2, 3] = 1


@pytest.mark.parametrize(
    ("values", "options", "file", "box"),
    [
        (FRAMES, {"chunks": (2, 10, 24)}, "c/1/1/0", np.s_[2:4, 10:]),
        (FRAMES, {"chunks": (6, 5, 24), "zarr_format": 2}, "0.0.0", np.s_[:, :5]),
        (FRAMES, {"chunks": (1, 10, 12), "shards": (2, 20, 24)}, "c/2/0/0", np.s_[4:]),
        (shadows(), {"chunks": (6, 16, 16)}, "c/2/0/1", np.s_[12:18, :, 16:32]),
        (shadows(), {"chunks": (1, 16, 48)}, "c/23/0/0", np.s_[23]),
    ],
)
def test_a_lost_zarr_chunk_is_nan_and_counted(tmp_path, values, options, file, box):
    zarr.create_array(tmp_path / "a.zarr", data=values, **options)
    (tmp_path / "a.zarr" / file).unlink()
    assert "a.zarr: 1 of its" in assert_reads(tmp_path, "a.zarr", without(values, box), key="phase")


def test_what_may_be_lost_or_blank_gets_a_doubt(tmp_path):
    zarr.create_array(tmp_path / "a.zarr", data=rod(), chunks=(24, 1, 48))
    (tmp_path / "a.zarr/c/0/7/0").unlink()
    zarr.create_array(tmp_path / "b.zarr", shape=FRAMES.shape, dtype="f4")
    for name in ("a.zarr", "b.zarr"):
        assert [doubt.kind for doubt in read(tmp_path, name)[1].doubts] == ["pixel-values"]


@pytest.mark.parametrize("name", ["chunked", "virtual", "over_chunked", "view_*"])
def test_what_hdf5_does_not_store_is_nan_and_counted(tmp_path, name):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["whole"] = FRAMES
        file.create_dataset("chunked", FRAMES.shape, "u2", chunks=(1, 10, 24))[:4] = FRAMES[:4]
        layouts = [h5py.VirtualLayout(FRAMES.shape, "u2") for _ in range(2)]
        for start in (0, 1):
            layouts[0][start:4:2] = h5py.VirtualSource(file["whole"])[start:4:2]
        layouts[1][:] = h5py.VirtualSource(file["chunked"])
        file.create_virtual_dataset("virtual", layouts[0])
        file.create_virtual_dataset("over_chunked", layouts[1])
        for i, frame in enumerate(FRAMES):
            file.create_dataset(f"view_{i}", frame.shape, "u2", frame if i < 4 else None)
    assert "never written" in assert_reads(tmp_path, f"a.h5:{name}", without(FRAMES, np.s_[4:]))
