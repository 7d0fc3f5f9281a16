"""The settings file that a run records, and --settings."""

import tomllib

import numpy as np
import pytest

import distrecon
from distrecon.settings.file import with_settings_file
from tests.processes import as_json, invoke

pytestmark = pytest.mark.usefixtures("undrawn")


def test_the_recorded_file_repeats_the_run_and_other_options_overrule_it(scan, tmp_path):
    options = {"iterations": 3, "crop": "2:,:32", "periodic": True, "warm_start": False}
    options |= {"weight": 1e-5, "exclude": [3]}
    first = distrecon.reconstruct(scan.toml, tmp_path / "a.zarr", memory="3GB", **options)
    file = tmp_path / "a.settings.toml"
    assert first.summary["settings"] == str(file)
    assert tomllib.loads(file.read_text()) == options | {"crop": "2:,0:32", "exclude": "3"}
    as_json("reconstruct", scan.toml, "-o", tmp_path / "b.zarr", "--settings", file)
    assert np.array_equal(distrecon.read_volume(tmp_path / "b.zarr").values, first.volume.values)
    used = as_json("plan", scan.toml, "--settings", file, "--strength=2")["parameters"]
    assert (used["strength"], used["weight"], used["periodic"]) == (2, None, True)


def test_what_a_run_found_for_itself_does_not_bind_another_scan(tmp_path):
    rod = distrecon.simulate_ct(tmp_path / "ct", size=24, slices=1, frames=24)["scan"]
    run = distrecon.reconstruct(rod, tmp_path / "v.zarr", solver="direct").summary
    assert with_settings_file({"settings": run["settings"]}) == {"solver": "direct"}
    comment = f"# centre = {run['parameters']['centre']}\n"
    assert comment in (tmp_path / "v.settings.toml").read_text()


def test_a_run_never_replaces_the_settings_file_that_it_reads(scan, tmp_path):
    (file := tmp_path / "v.settings.toml").write_text(text := "iterations = 1  # mine\n")
    line = "reconstruct", scan.toml, "-o", tmp_path / "v.zarr", "--overwrite"
    assert "did not write it" in invoke(*line).stderr
    assert as_json(*line, "--settings", file, "--memory=3GB")["settings"] == str(file)
    assert "a copy of it" in invoke(*line, "--settings", file, "--strength=2").stderr
    assert file.read_text() == text


def test_a_file_may_be_typed_on_windows_with_the_command_lines_names(tmp_path):
    (file := tmp_path / "s.toml").write_text(
        "block-size = 4\r\ninitial = 'first\\v.zarr'\r\nresidual = true\r\n", "utf-16"
    )
    merged = with_settings_file({"settings": file, "residual": False})
    assert merged == {"block_size": 4, "initial": f"{tmp_path}/first/v.zarr", "residual": False}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (None, "No such file"),
        ("\n", "empty"),
        ("prior = tv", "line 1"),
        ("strenght = 2", "did you mean 'strength'"),
        ("iterations = 0", "iterations"),
        ("max-na = 1\nmax_na = 1", "twice"),
        ("[options]\nseed = 1", "no sections"),
        ('modality = "ct"', "describes a scan"),
        ("overwrite = true", "command line"),
        ("initial = 3", "should be a path"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, said):
    if text:
        (tmp_path / "s.toml").write_text(text)
    with pytest.raises(distrecon.InputError, match=rf"s\.toml: .*{said}"):
        distrecon.plan("scan.toml", settings=tmp_path / "s.toml")
