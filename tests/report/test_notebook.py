import base64
import dataclasses
import io
import re
import shutil

import numpy as np
import pytest
from PIL import Image

import distrecon
from distrecon.io.volume import StoredVolume

FACTS = {"iterations": 3, "stop_reason": "tolerance", "seconds": 1.0}


def pictures(result):
    found = re.findall(r'src="data:image/png;base64,([^"]+)"', result._repr_html_())
    return [np.asarray(Image.open(io.BytesIO(base64.b64decode(each)))) for each in found]


def likeness(picture, values):
    return np.corrcoef(picture.ravel(), values.ravel())[0, 1]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("notebook")
    scan = distrecon.simulate_ct(folder / "scan", size=16, slices=4, frames=12)["scan"]
    return distrecon.reconstruct(scan, folder / "a.ome.zarr", regions="2x1", solver="direct")


@pytest.fixture
def reads(monkeypatch):
    indices, read = [], StoredVolume.__getitem__
    monkeypatch.setattr(StoredVolume, "__getitem__", lambda v, i: indices.append(i) or read(v, i))
    return indices


def test_a_result_on_disk_shows_its_verdict_and_reads_only_its_middle_slice(run, reads):
    (shown,) = pictures(run)
    assert len(repr(run)) < 100 + len(run.summary["output"])
    assert reads == [(0, 2)]
    assert "Used 12 of 12 frames" in run._repr_html_()
    assert likeness(shown, distrecon.read_volume(run.summary["output"])["mu"][2]) > 0.999


def test_a_dask_array_reads_only_the_chunks_that_are_computed(run, reads):
    lazy = run.as_dask()
    assert not reads
    row = lazy[0, 3, 5].compute()
    assert len(reads) == 1
    volume = distrecon.read_volume(run.summary["output"])
    assert np.array_equal(row, volume.values[0, 3, 5])
    assert np.array_equal(lazy.compute(), volume.values)
    assert np.array_equal(volume.as_dask().compute(), volume.values)


def test_a_dask_array_does_not_pass_off_a_lost_chunk_as_values(run, tmp_path):
    copy = shutil.copytree(run.summary["output"], tmp_path / "b.ome.zarr")
    lazy = dataclasses.replace(run, _output=str(copy)).as_dask()
    shutil.rmtree(copy / "0/c/0/1")
    with pytest.raises(distrecon.InputError, match="missing"):
        lazy.compute()


def test_names_notes_and_doubts_stay_text(run):
    texts = {"output": "<i>", "notes": ["<u>"], "doubts": [{"kind": "fit", "message": "<s>"}]}
    volume = distrecon.Volume(np.zeros((1, 1, 4, 4), np.float32), ('"><q>',), (1, 1, 1), (0, 0, 0))
    html = dataclasses.replace(run, summary=run.summary | texts)._repr_html_()
    html += volume._repr_html_()
    for tag in "iusq":
        assert f"&lt;{tag}&gt;" in html
        assert f"<{tag}>" not in html


@pytest.mark.parametrize(
    ("shape", "shown"),
    [
        ((50,), [np.s_[:]]),
        ((8, 9), [np.s_[:]]),
        ((8, 9, 3), [np.s_[:]]),
        ((5, 8, 9), [2]),
        ((2, 5, 8, 9), [(0, 2), (1, 2)]),
    ],
)
def test_an_estimate_shows_the_middle_of_each_channel(shape, shown):
    values = np.random.default_rng(0).random(shape, np.float32)
    estimate = distrecon.Estimate(values, FACTS)
    for picture, index in zip(pictures(estimate), shown, strict=True):
        assert likeness(picture, values[index]) > 0.999
    assert repr(estimate) == f"Estimate(shape={shape}, iterations=3, stop_reason='tolerance')"


def test_a_large_picture_is_shrunk():
    values = np.random.default_rng(0).random((1200, 1200), np.float32)
    assert len(distrecon.Estimate(values, FACTS)._repr_html_()) < 200_000
