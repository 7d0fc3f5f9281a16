"""Whatever goes wrong, nothing of the user's is lost."""

import errno
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zarr

import distrecon
from distrecon.io.outputs.kinds import DATASET
from distrecon.io.outputs.output import Output
from distrecon.io.stores import WORK_SUFFIX
from tests.scans import in_memory


def snapshot(folder, but=None):
    paths = (path for path in folder.rglob("*") if not (but and but in str(path)))
    return {path: path.is_file() and path.read_bytes() for path in paths}


@pytest.fixture
def earlier(tmp_path):
    distrecon.reconstruct(in_memory(), tmp_path / "v.ome.zarr", iterations=1)
    return tmp_path / "v.ome.zarr"


def test_a_run_leaves_the_volume_its_companions_and_nothing_else(earlier, tmp_path):
    distrecon.reconstruct(in_memory(), earlier, iterations=2, overwrite=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "v.ome.zarr",
        "v.preview.png",
        "v.report.html",
        "v.settings.toml",
    ]
    assert distrecon.info(earlier)["iterations"] == 2


def test_an_output_is_not_replaced_without_overwrite(earlier, tmp_path):
    before = snapshot(tmp_path)
    with pytest.raises(distrecon.InputError, match="--overwrite"):
        distrecon.reconstruct(in_memory(), earlier)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("target", ["scan", "scan/images", "scan/leds.csv", "0.zarr"])
def test_even_overwrite_replaces_only_its_own_kind(scan, tmp_path, target):
    scan.imported()
    before = snapshot(tmp_path)
    with pytest.raises(distrecon.InputError, match="even --overwrite"):
        distrecon.reconstruct(scan.toml, tmp_path / target, overwrite=True)
    with pytest.raises(distrecon.InputError, match="even --overwrite"):
        distrecon.simulate_idt(tmp_path / target, overwrite=True)
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("stage", ["Importing frames", "Reconstructing", "Writing the volume"])
def test_ctrl_c_leaves_the_earlier_result(earlier, tmp_path, stage):
    def interrupt(current, done, total):
        if current == stage and (done or total is None):
            raise KeyboardInterrupt

    before = snapshot(tmp_path)
    with pytest.raises(KeyboardInterrupt):
        distrecon.reconstruct(
            in_memory(), earlier, overwrite=True, progress=interrupt, iterations=2
        )
    assert snapshot(tmp_path, but=WORK_SUFFIX if stage == "Writing the volume" else None) == before


def test_a_disk_that_fills_up_leaves_the_earlier_result(earlier, tmp_path, monkeypatch):
    write = zarr.Array.__setitem__

    def until_full(array, index, values):
        if array.ndim == 4 and index[0]:
            raise OSError(errno.ENOSPC, "No space left on device")
        write(array, index, values)

    before = snapshot(tmp_path)
    monkeypatch.setattr(zarr.Array, "__setitem__", until_full)
    with pytest.raises(OSError, match="No space"):
        distrecon.reconstruct(in_memory(), earlier, overwrite=True, iterations=1)
    assert snapshot(tmp_path, but=WORK_SUFFIX) == before


def test_too_little_disk_is_refused_at_the_start(tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=1000))
    with pytest.raises(distrecon.InputError, match=r"61\.4 kB of disk, and 1 kB is free"):
        distrecon.import_scan(in_memory(), tmp_path / "d.zarr")


def test_a_result_that_a_killed_run_had_moved_aside_comes_back(earlier, tmp_path):
    before = snapshot(tmp_path)
    (tmp_path / "v.ome.zarr.distrecon-work").mkdir()
    earlier.rename(tmp_path / "v.ome.zarr.distrecon-work/old")
    with pytest.raises(distrecon.InputError, match="--overwrite"):
        distrecon.reconstruct(in_memory(), earlier)
    assert snapshot(tmp_path) == before


def test_two_runs_cannot_write_one_output(tmp_path):
    first = Output(tmp_path / "v.zarr", DATASET, overwrite=False)
    with first.writing():
        shutil.copytree(Path(__file__).parents[1] / "stored/dataset-1", first.staged)
        with pytest.raises(distrecon.InputError, match="another run"):
            distrecon.reconstruct(in_memory(), first.location)
    assert (tmp_path / "v.zarr/zarr.json").exists()


def test_missing_folders_are_made_and_an_impossible_one_is_refused(scan, tmp_path):
    assert distrecon.import_scan(scan.toml, tmp_path / "new/er/d.zarr")["frames"] == 12
    with pytest.raises(distrecon.InputError, match="cannot write"):
        distrecon.import_scan(scan.toml, scan.toml / "d.zarr")


def test_the_preview_replaces_an_earlier_preview_but_no_other_file(earlier, tmp_path):
    shutil.rmtree(earlier)
    distrecon.reconstruct(in_memory(), earlier, iterations=1)
    (tmp_path / "w.preview.png").write_text("mine")
    with pytest.raises(distrecon.InputError, match=r"w\.preview\.png"):
        distrecon.reconstruct(in_memory(), tmp_path / "w.zarr")
    assert (tmp_path / "w.preview.png").read_text() == "mine"


def test_an_output_that_holds_the_input_is_not_replaced(earlier):
    distrecon.import_scan(in_memory(), earlier / "d.zarr")
    with pytest.raises(distrecon.InputError, match="holds the input"):
        distrecon.reconstruct(earlier / "d.zarr", earlier, overwrite=True)


def test_what_is_one_file_is_refused_a_url(tmp_path):
    volume = distrecon.reconstruct(in_memory(), tmp_path / "v.zarr", iterations=1).summary["output"]
    for write, source, name in (
        (distrecon.export, volume, "a.npy"),
        (distrecon.write_report, volume, "a.html"),
        (distrecon.denoise, np.eye(8), "a.tif"),
    ):
        with pytest.raises(distrecon.InputError, match="Give a local path"):
            write(source, f"memory://{name}")
