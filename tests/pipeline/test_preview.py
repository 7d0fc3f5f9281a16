import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import distrecon
from distrecon import InputError
from distrecon.io.stack import _Part
from tests import discs
from tests.processes import as_json

AXIS = 33.0


@pytest.fixture
def rod(tmp_path):
    """Only row 6 has the dense disc."""
    keys = discs.scan(discs.phantom(64)[::2], 64, axis=AXIS, rows=9)
    keys["frames"][:, 6] = discs.scan(discs.phantom(64), 64, axis=AXIS)["frames"][:, 0]
    names = {"data": "frames", "data_white": "flats", "data_dark": "darks", "theta": "angles_deg"}
    items = {f"exchange/{name}": keys[key] for name, key in names.items()}
    return discs.write_hdf5(tmp_path / "rod.h5", items)


def test_a_preview_shows_its_row_and_reads_no_other(rod, tmp_path, monkeypatch):
    read, rows = _Part.read, set()
    monkeypatch.setattr(_Part, "read", lambda part, *at: rows.add(part.rows) or read(part, *at))
    look = distrecon.preview(rod, tmp_path / "p.png", row=6)
    assert (look["row"], look["shape"], look["doubts"]) == (6, [64, 64], [])
    assert look["centre"] == pytest.approx(AXIS, abs=0.1)
    assert rows == {range(6, 7)}
    shown = np.asarray(Image.open(tmp_path / "p.png"))[58:314:4, 6:262:4]
    assert np.corrcoef(shown.ravel(), discs.picture(discs.phantom(64), 64).ravel())[0, 1] > 0.98


def test_a_sheet_frames_the_found_centre_whose_slice_is_the_truest(rod, tmp_path):
    look = as_json("preview", rod, "-o", tmp_path / "p.png", "--row=6", "--centre=29:37:2")
    assert look["centres"] == [29, 31, 33, 35]
    sheet = np.asarray(Image.open(tmp_path / "p.png")).astype(int)
    rows, columns = np.nonzero(sheet[..., 0] - sheet[..., 2] > 200)
    assert rows.min() > 340
    assert columns.max() < 270
    truth = discs.picture(discs.phantom(64), 64).ravel()
    panels = (sheet[y:, x:][:256:4, :256:4, 0] for y in (84, 372) for x in (6, 268))
    assert np.argmax([np.corrcoef(panel.ravel(), truth)[0, 1] for panel in panels]) == 2


@pytest.mark.parametrize(
    ("modality", "sizes", "crop"),
    [
        ("idt", {"size": 32, "slices": 3}, "0:32,0:32"),
        ("odt", {"size": 16, "slices": 40}, "4:36,0:16"),
    ],
)
def test_the_other_modalities_show_a_small_crop(tmp_path, modality, sizes, crop):
    made = getattr(distrecon, f"simulate_{modality}")(tmp_path / "scan", frames=8, **sizes)
    assert distrecon.preview(made["scan"], tmp_path / "p.png")["crop"] == crop
    assert np.asarray(Image.open(tmp_path / "p.png"))[58:].std() > 10


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("p.png", {"row": 9}, "not among the rows 0:9"),
        ("p.png", {"centre": "40:30:1"}, "0 centres"),
        ("p.png", {"centre": "30:40:0"}, "no range"),
        ("p.png", {"centre": "60:70:1"}, "outside the columns"),
        ("p.jpg", {}, "NAME.png"),
    ],
)
def test_a_wrong_option_is_refused_and_writes_nothing(rod, tmp_path, name, options, words):
    with pytest.raises(InputError, match=words):
        distrecon.preview(rod, tmp_path / name, **options)
    assert list(tmp_path.iterdir()) == [rod]


def test_a_preview_imports_no_library_of_the_cluster_or_the_report():
    program = "import sys; from distrecon import cli, preview; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"ray", "matplotlib", "ome_zarr_models", "dask.array"}.intersection(loaded)
