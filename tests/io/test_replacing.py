"""What an output may replace, and the places that it can go to."""

import errno
import functools
import os
import resource
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
import zarr

import distrecon
from distrecon.io.outputs import on_disk
from tests import discs
from tests.faults import files
from tests.forked import Command, without_drawing
from tests.processes import invoke
from tests.scans import counts, in_memory

STORED = Path(__file__).parents[1] / "stored"
quickly = functools.partial(distrecon.reconstruct, iterations=1, prior="none")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    quickly(in_memory(), folder / "v.ome.zarr", iterations=2)
    return folder


@pytest.fixture
def earlier(finished, tmp_path):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    return tmp_path / "v.ome.zarr"


@pytest.fixture(autouse=True)
def _no_drawing(request, finished, monkeypatch):
    if "drawing" not in request.fixturenames:
        without_drawing(monkeypatch.setattr)


@pytest.fixture
def drawing():
    """Has a test draw the real preview and report."""


def assert_refused(folder, words, function, *arguments):
    before = files(folder)
    with pytest.raises(distrecon.InputError, match=words):
        function(*arguments, overwrite=True)
    assert files(folder) == before


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


@pytest.mark.parametrize(
    ("add", "named"),
    [
        (lambda v: zarr.open_group(v).create_group("labels"), "labels"),
        (lambda v: zarr.open_group(v).create_array("7", shape=(1,), dtype="u1"), "7/zarr.json"),
        (lambda v: zarr.open_group(v).attrs.update(mine=1), "the attribute 'mine'"),
        (lambda v: zarr.open_array(v / "0").attrs.update(mine=1), "the attribute 'mine'"),
        (lambda v: zarr.open_group(v / "fit").attrs.update(mine=1), "the attribute 'mine'"),
        (lambda v: (v / "0/c/notes.txt").write_text("mine"), "0/c/notes.txt"),
        (lambda v: (v / "0/c/9").symlink_to("0"), "0/c/9"),
    ],
)
def test_a_volume_with_a_users_additions_is_not_replaced(earlier, tmp_path, add, named):
    add(earlier)
    assert_refused(tmp_path, f"did not write.*{named}", quickly, in_memory(), earlier)


def test_an_addition_made_during_the_run_is_kept_and_so_is_the_new_result(earlier):
    def label(stage, *_):
        if stage == "Writing the volume":
            (earlier / "labels.txt").write_text("mine")

    with pytest.raises(distrecon.InputError, match=r"labels\.txt"):
        quickly(in_memory(), earlier, overwrite=True, progress=label)
    (earlier / "labels.txt").unlink()
    assert quickly(in_memory(), earlier, overwrite=True, resume=True).summary["resumed_from"] == 1


@pytest.mark.parametrize("linked", [False, True])
def test_frames_inside_the_earlier_volume_are_kept_however_they_are_named(earlier, scan, linked):
    (scan.path / "images").rename(earlier / "raw")
    if linked:
        (scan.path / "images").symlink_to(earlier / "raw")
    else:
        scan.set(frames="../v.ome.zarr/raw/*.tif")
    assert_refused(earlier.parent, "holds the input", quickly, scan.toml, earlier)


@pytest.mark.parametrize("name", ["raw", "new", "old", "checkpoint/0", "surveys", "frames.zarr"])
def test_input_inside_the_work_folder_is_read_and_kept(scan, tmp_path, name):
    inside = tmp_path / "v.zarr.distrecon-work" / name
    shutil.copytree(scan.path, inside)
    before = files(inside)
    quickly(inside / "scan.toml", tmp_path / "v.zarr")
    assert files(inside) == before


def test_a_dead_runs_frames_are_cleared_unless_they_are_the_input(tmp_path):
    work = tmp_path / "v.zarr.distrecon-work"
    left = [
        work / name / "frames.zarr"
        for name in ("", f"distrecon-{'0' * 16}", f"distrecon-{'1' * 16}")
    ]
    for each in left:
        shutil.copytree(STORED / "dataset-1", each)
    quickly(left[2], tmp_path / "v.zarr")
    assert [each.exists() for each in left] == [False, False, True]


def test_an_export_never_replaces_what_the_volume_was_made_from(scan, tmp_path):
    dataset = distrecon.import_scan(scan.toml, tmp_path / "d.zarr")["path"]
    (tmp_path / "link").symlink_to(scan.path / "images")
    for source in (scan.toml, dataset):
        volume = quickly(source, tmp_path / "v.zarr", overwrite=True).summary["output"]
        for frame in (scan.path / "images/led_3.tif", tmp_path / "link/led_3.tif"):
            assert_refused(tmp_path, "holds the input", distrecon.export, volume, frame)


@pytest.mark.parametrize("virtual", [False, True])
def test_nor_a_file_that_its_hdf5_file_links_to(tmp_path, virtual):
    scan = discs.scan(discs.phantom(16), 16, np.arange(0, 180, 15), rows=2, photons=1000)
    with h5py.File(tmp_path / "raw.h5", "w") as raw, h5py.File(tmp_path / "scan.h5", "w") as file:
        raw["data"], file["exchange/data_white"] = scan["frames"], np.full((1, 2, 16), 1000)
        file["exchange/theta"] = np.arange(0, 180, 15.0)
        if virtual:
            layout = h5py.VirtualLayout(raw["data"].shape, raw["data"].dtype)
            layout[...] = h5py.VirtualSource(raw["data"])
            file.create_virtual_dataset("exchange/data", layout)
        else:
            file["exchange/data"] = h5py.ExternalLink("raw.h5", "data")
    volume = quickly(tmp_path / "scan.h5", tmp_path / "v.zarr").summary["output"]
    assert_refused(tmp_path, "holds the input", distrecon.export, volume, tmp_path / "raw.h5")


def test_restoring_and_training_never_replace_their_input(tmp_path):
    tifffile.imwrite(image := tmp_path / "a.tif", counts((96, 96)))
    assert_refused(tmp_path, "holds the input", distrecon.denoise, image, image)
    assert_refused(tmp_path, "holds the input", distrecon.train_denoiser, tmp_path, image)
    (tmp_path / "w.checkpoint").write_text("mine")
    assert_refused(tmp_path, "did not write", distrecon.train_denoiser, image, tmp_path / "w")


@pytest.mark.parametrize(
    ("write", "name"),
    [
        *(
            (functools.partial(distrecon.export, STORED / "volume-1"), n)
            for n in ("a.tif", "a.h5", "a.npy")
        ),
        (functools.partial(distrecon.write_report, STORED / "volume-1"), "a.html"),
        *(
            (functools.partial(distrecon.denoise, np.eye(8), prior="tv", sigma=0.1), f"b.{n}")
            for n in ("tif", "png", "jpg", "npy")
        ),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_a_file_of_ours_is_replaced_and_any_other_is_kept(tmp_path, write, name, caplog):
    (tmp_path / name).write_text("mine")
    for _ in range(2):
        write(tmp_path / name, overwrite=True)
    assert names(tmp_path) == [name, f"{name}.replaced"]
    assert (tmp_path / f"{name}.replaced").read_text() == "mine"
    assert f"{name}.replaced" in caplog.text


def test_even_overwrite_replaces_no_preview_of_the_users(earlier, tmp_path):
    (tmp_path / "v.preview.png").write_text("mine")
    assert_refused(tmp_path, "did not write", quickly, in_memory(), earlier)


def test_two_volumes_of_one_stem_each_keep_their_own_report(earlier, tmp_path):
    before = (tmp_path / "v.report.html").read_bytes()
    for _ in range(2):
        run = quickly(in_memory(), tmp_path / "v.zarr", overwrite=True).summary
        assert run["report"] == f"{tmp_path}/v.zarr.report.html"
    assert (tmp_path / "v.report.html").read_bytes() == before
    run = quickly(in_memory(), earlier, overwrite=True).summary
    assert run["report"] == f"{tmp_path}/v.report.html"


def test_a_name_that_is_no_text_is_published_and_cannot_steer_the_terminal(scan, tmp_path, drawing):
    name = os.fsdecode(b"caf\xe9 \x1b[31m")
    folder = scan.path.rename(tmp_path / name)
    result = invoke("reconstruct", folder, "-o", tmp_path / f"{name}.zarr", "--iterations=1")
    assert result.exit_code == 0, result.stderr
    assert "\x1b" not in result.output
    endings = "", ".preview.png", ".report.html", ".settings.toml", ".zarr"
    assert names(tmp_path) == [name + end for end in endings]


def test_a_warning_in_python_cannot_steer_the_terminal_either(scan, caplog):
    (scan.path / "images/\x1b[2J.txt").touch()
    distrecon.info(scan.set(frames="images").toml)
    assert "\\x1b[2J.txt" in caplog.records[0].getMessage()


def test_a_failed_preview_does_not_cost_the_volume(earlier, tmp_path, monkeypatch):
    monkeypatch.setattr("distrecon.pipeline.destinations.render_preview", lambda *_: 1 / 0)
    run = quickly(in_memory(), earlier, overwrite=True).summary
    assert (run["preview"], distrecon.info(earlier)["iterations"]) == (None, 1)
    assert names(tmp_path) == ["v.ome.zarr", "v.report.html", "v.settings.toml"]


def test_outputs_in_the_frames_folder_are_not_taken_for_frames(scan):
    folder, scan = scan.path / "images", scan.set(frames="images")
    first = quickly(scan.toml, folder / "v.ome.zarr")
    for name in ("v.tif", "v.h5", "v.npy"):
        distrecon.export(folder / "v.ome.zarr", folder / name)
    again = quickly(scan.toml, folder / "v.ome.zarr", overwrite=True)
    assert np.array_equal(again.volume.values, first.volume.values)
    assert again.summary["notes"] == first.summary["notes"]


def test_a_work_folder_may_be_a_link_to_another_disk(earlier, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    shutil.copytree(earlier, scratch / "old")
    Path(f"{earlier}.distrecon-work").symlink_to(scratch)
    replace, used = Path.replace, set()

    def within_one_disk(source, target):
        if len({scratch in Path(each).resolve().parents for each in (source, target)}) > 1:
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", within_one_disk)
    monkeypatch.setattr(on_disk, "_exchange", lambda *_: False)
    quickly(in_memory(), earlier, overwrite=True, progress=lambda *_: used.update(names(scratch)))
    assert distrecon.info(earlier)["iterations"] == 1
    assert "checkpoint" in used
    assert names(scratch) == ["old"]
    assert not list(tmp_path.glob("*-new"))


def test_an_output_that_is_a_link_stays_one(earlier, tmp_path):
    (tmp_path / "link.zarr").symlink_to(earlier)
    quickly(in_memory(), tmp_path / "link.zarr", overwrite=True)
    assert (tmp_path / "link.zarr").is_symlink()
    assert distrecon.info(earlier)["iterations"] == 1


def test_a_mount_point_is_refused_before_the_work(tmp_path, monkeypatch):
    (point := tmp_path / "out").mkdir()
    listed = [type("Mount", (), {"mountpoint": str(point)})]
    monkeypatch.setattr("psutil.disk_partitions", lambda all: listed)
    with pytest.raises(distrecon.InputError, match=r"mount point.*out/sample\.ome\.zarr"):
        quickly(in_memory(), point, progress=lambda *_: pytest.fail("began"))


@pytest.mark.parametrize("damage", [Path.unlink, lambda chunk: chunk.write_bytes(b"x")])
def test_a_volume_that_is_not_as_it_was_written_is_not_published(earlier, monkeypatch, damage):
    write, before = zarr.Array.__setitem__, files(earlier)

    def losing(array, index, values):
        write(array, index, values)
        if array.ndim == 4 and index == (1, 2):
            damage(array.store.root / array.path / "c/1/2/0/0")

    monkeypatch.setattr(zarr.Array, "__setitem__", losing)
    with pytest.raises(distrecon.RunError, match=r"(?s)slice 2.*nothing was published.*--resume"):
        quickly(in_memory(), earlier, overwrite=True)
    assert files(earlier) == before


def test_nor_is_one_that_loses_a_chunk_at_the_last_moment(earlier, monkeypatch):
    def lose(*_):
        next(earlier.parent.glob("*-work/*/new/0/c/0/0/0/0")).unlink()
        return b""

    before = files(earlier)
    monkeypatch.setattr("distrecon.pipeline.destinations.render_report", lose)
    with pytest.raises(distrecon.RunError, match="nothing was published"):
        quickly(in_memory(), earlier, overwrite=True)
    assert files(earlier) == before


@pytest.mark.parametrize("name", ["a.h5", "a.ome.tif", "a.npy"])
@pytest.mark.parametrize("room", [1000, 30_000])
def test_an_export_that_runs_out_of_room_says_so_and_leaves_nothing(earlier, tmp_path, name, room):
    before = files(tmp_path)
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_FSIZE, (room, room))
    with Command("export", earlier, "-o", tmp_path / name, prepare=[limit]) as run:
        assert run.wait() == 1, run.said
    assert "File too large" in run.said
    assert name in run.said
    assert files(tmp_path) == before
