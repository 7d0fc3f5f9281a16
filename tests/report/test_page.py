"""The report, as a browser shows it."""

import base64
import io
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

import distrecon
from distrecon.io.volume import open_volume, write_volume
from distrecon.operators.grid import Grid
from tests import cylinder, discs, scans
from tests.mistakes import Spheres
from tests.processes import as_json

STORED = Path(__file__).parents[1] / "stored"
HOSTILE = """<img src=x onerror="document.title='run'"> & {{ 7 * 7 }} $(x) 'é'"""
QUIET = "disable-gpu disable-quic no-first-run disable-background-networking disable-sync"


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    programs = shutil.which("chromium"), shutil.which("chromedriver")
    if not all(programs):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = programs[0]
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in (
        *("headless", "window-size=1200,900", "disable-component-update", *QUIET.split()),
        "host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE localhost",
        f"user-data-dir={tmp_path_factory.mktemp('profile')}",
        *(["no-sandbox"] if os.geteuid() == 0 else []),
    ):
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(programs[1])) as driver:
        yield driver


@pytest.fixture
def show(browser):
    def open_page(path):
        """Return a function that finds the page's elements."""
        browser.get(Path(path).as_uri())
        assert browser.get_log("browser") == []
        assert browser.execute_script(
            "return [...document.images].every(i => i.naturalWidth && i.src.startsWith('data:'))"
        )
        return lambda selector: browser.find_elements(By.CSS_SELECTOR, selector)

    return open_page


def levels(image):
    png = base64.b64decode(image.get_attribute("src").partition(",")[2])
    return np.asarray(Image.open(io.BytesIO(png)), float)


def test_the_slider_goes_through_the_slices_with_their_depth_scale_and_values(show, tmp_path):
    values = np.zeros((1, 5, 100, 200), "f4")
    values[0, 3, 40:60, 40:60], values[0, 4] = 2, 0.5
    grid = Grid(("delta_n",), (2.0, 0.5, 0.5), (-10.0, 0.0, 0.0))
    write_volume(values, grid, str(tmp_path / "v.zarr"), {})
    find = show(as_json("report", tmp_path / "v.zarr", "-o", tmp_path / "v.html")["output"])
    assert find("output")[0].text == "z = -4 µm (slice 3)"
    find("input")[0].send_keys(Keys.RIGHT)
    assert find("output")[0].text == "z = -2 µm (slice 4)"
    (shown,) = [image for image in find(".stack img") if image.is_displayed()]
    assert find(".shades")[0].text.split() == ["delta_n", "0", "2"]
    assert (levels(shown) == 64).all()
    assert find(".scale")[0].text == "20 µm"
    assert find(".scale")[0].rect["width"] / shown.rect["width"] == pytest.approx(0.2, abs=0.003)
    assert shown.rect["width"] / shown.rect["height"] == pytest.approx(2, abs=0.02)


def test_a_runs_page_tells_all_keeps_names_as_text_and_repeats_it(show, browser, tmp_path):
    frames = scans.counts()
    frames[5] = 0
    scan = scans.ScanFolder(tmp_path / HOSTILE).set(frames="stack.npy", illumination="unnamed.txt")
    np.save(scan.path / "stack.npy", frames)
    output = tmp_path / f"{HOSTILE}.ome.zarr"
    run = distrecon.reconstruct(scan.toml, output, holdout=4, strength="auto", crop="2:30,:")
    find = show(run.summary["report"])
    assert browser.title == find("h1")[0].text == output.name
    assert f"1 frame, {run.summary['left_out'][0]['reason']}: " in find("#left-out")[0].text
    assert len(find("#convergence img")) == 2
    assert [title.text.partition(":")[0] for title in find("#fit h3")] == ["Fitted", "Held out"]
    assert "Reconstructing" in find("#stages")[0].text
    program, *words = shlex.split(find("pre")[0].text)
    assert program == "distrecon"
    as_json(*words, "--overwrite")
    assert np.array_equal(distrecon.read_volume(output).values, run.volume.values)

    pictures = [image.get_attribute("src") for image in find("img[alt=misfit], .stack img")]
    shutil.rmtree(scan.path)
    find = show(distrecon.write_report(output, tmp_path / "again.html")["output"])
    assert [image.get_attribute("src") for image in find("img[alt=misfit], .stack img")] == pictures


@pytest.mark.parametrize(
    "source",
    [
        discs.scan(discs.phantom(40), 24, rows=2, photons=1000),
        cylinder.scan(0.01, range(0, 360, 30)),
        scans.in_memory(np.full((12, 32, 40), 100)),
    ],
    ids=["ct", "odt", "blank"],
)
def test_each_kind_of_run_has_a_page(show, source, tmp_path):
    find = show(distrecon.reconstruct(source, tmp_path / "v.zarr", iterations=2).summary["report"])
    titles = [title.text for title in find("#fit h3")]
    assert ["sinogram" in title for title in titles] == ([False] * 2, [True])[
        source["modality"] != "idt"
    ]
    assert len(find("#fit img")) == 3 * len(titles)
    assert not find("pre")


def test_doubts_stand_first_and_the_section_moves(show, tmp_path):
    scan = Spheres(columns=32, views=24).scan() | {"centre": 19}
    find = show(distrecon.reconstruct(scan, tmp_path / "v.zarr", solver="direct").summary["report"])
    assert find("#doubts")[0].text.startswith("Doubt (axis): ")
    assert find("#doubts")[0].rect["y"] < find("#verdict")[0].rect["y"]
    assert len(find("#frames img")) == 1
    assert "sinogram" in find("#fit h3")[-1].text
    find("#sections input")[0].send_keys(Keys.HOME)
    (shown,) = [image for image in find("#sections img") if image.is_displayed()]
    assert find("#sections output")[0].text.endswith("(row 1)")
    assert levels(shown).std() < levels(find("#sections img")[15]).std() / 2


def test_a_volume_of_version_1_has_a_page(show, tmp_path):
    find = show(distrecon.write_report(STORED / "volume-1", tmp_path / "v.html")["output"])
    assert len(find(".stack img")) == 4


def test_the_stored_frames_are_the_measured_one_and_its_misfit(tmp_path):
    leds, frames = scans.LEDS[:2], scans.counts((2, 32, 40))
    run = distrecon.reconstruct(scans.in_memory(frames, leds), tmp_path / "v.zarr", holdout=2)
    _, (title, (measured, misfit)) = open_volume(run.summary["output"]).samples()
    assert title == f"Held out: {run.summary['held_out'][0]}"
    np.testing.assert_allclose(measured, scans.box_contrast(frames)[0], atol=1e-6)
    assert 1 - misfit.var() / measured.var() == pytest.approx(
        run.summary["holdout_explained"], 1e-3
    )


def test_a_lost_chunk_is_not_shown_as_a_perfect_fit(tmp_path):
    distrecon.reconstruct(scans.in_memory(), tmp_path / "v.zarr", iterations=1)
    shutil.rmtree(tmp_path / "v.zarr/fit/0/c")
    with pytest.raises(distrecon.InputError, match="chunks of the volume are missing"):
        distrecon.write_report(tmp_path / "v.zarr", tmp_path / "again.html")


def test_the_stages_add_up_to_the_run(beads):
    run = distrecon.reconstruct(beads, iterations=3).summary
    assert sum(stage["seconds"] for stage in run["stages"]) == pytest.approx(
        run["seconds"], abs=0.2
    )
    assert max(stage["peak_memory_bytes"] for stage in run["stages"]) <= run["peak_memory_bytes"]


def test_a_report_replaces_no_file_unasked(tmp_path):
    for name in ("v.report.html", "notes.txt"):
        (tmp_path / name).write_text("my notes on distrecon 0.1")
    with pytest.raises(distrecon.InputError, match=r"v\.report\.html: the report would replace"):
        distrecon.reconstruct(scans.in_memory(), tmp_path / "v.zarr")
    with pytest.raises(distrecon.InputError, match="add --overwrite"):
        distrecon.write_report(STORED / "volume-1", tmp_path / "v.report.html")
    with pytest.raises(distrecon.InputError, match=r"NAME\.html"):
        distrecon.write_report(STORED / "volume-1", tmp_path / "notes.txt", overwrite=True)
    assert {path.read_text() for path in tmp_path.iterdir()} == {"my notes on distrecon 0.1"}
