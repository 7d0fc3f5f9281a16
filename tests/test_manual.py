"""The commands and code of the README and the manual, on small stand-ins for their files."""

import re
import runpy
import shlex
from pathlib import Path

import numpy as np
import pytest
import typer.main
from PIL import Image

import distrecon
from distrecon.cli import app
from distrecon.priors import PRIORS
from distrecon.solvers import SOLVERS
from tests import discs
from tests.processes import as_json, invoke
from tests.scans import ScanFolder

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, languages):
    return re.findall(
        rf"^```(?:{languages})\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL
    )


def commands(page):
    lines = "".join(blocks(page, "sh|console")).splitlines()
    words = (shlex.split(line.removeprefix("$ "), comments=True) for line in lines)
    return [each[1:] for each in words if each[:1] == ["distrecon"]]


@pytest.fixture
def stand_ins(tmp_path, monkeypatch):
    monkeypatch.chdir(ScanFolder(tmp_path / "here").path)
    rod = discs.scan(discs.phantom(24), 24, np.arange(12) * 15.0, rows=2)
    names = {"data": "frames", "data_white": "flats", "data_dark": "darks", "theta": "angles_deg"}
    discs.write_hdf5("tooth.h5", {f"exchange/{name}": rod[key] for name, key in names.items()})
    Path("clean-images").mkdir()
    picture = np.random.default_rng(0).integers(1, 256, (80, 80), np.uint8)
    for name in ("noisy.tif", "blurred.tif", "scratched.png", "peppered.png", "clean-images/a.png"):
        Image.fromarray(picture).save(name)
    Image.fromarray(picture > 30).save("known.png")
    np.save("clean-volume.npy", picture[np.add.outer(range(12), range(40))][..., :40])
    np.save("noisy.npy", picture / 255)


@pytest.mark.parametrize("page", list(filter(commands, PAGES)), ids=lambda page: page.name)
@pytest.mark.usefixtures("stand_ins")
def test_the_commands_of_a_page_run_in_turn(page):
    for words in commands(page):
        if words[0] in ("submit", "jobs"):
            command = typer.main.get_command(app)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            assert command.make_context("", [*words, "--cluster=URL"]).params["cluster"] == "URL"
        else:
            assert as_json(*words, *(["--steps=2"] if words[0] == "train" else []))


def test_the_example_solver_and_prior_work(beads, monkeypatch):
    monkeypatch.setitem(SOLVERS, "descent", None)  # so that the page's entries are taken out again
    monkeypatch.setitem(PRIORS, "shrinkage", None)
    names = {"__name__": __name__}
    for block in blocks(ROOT / "docs" / "extending.md", "python"):
        exec(compile(block, "extending.md", "exec"), names)
    run = distrecon.reconstruct(beads, solver="descent", prior="shrinkage", iterations=30)
    assert run.summary["fit_explained"] > 0.5


def test_the_manual_names_every_public_name_and_option():
    python, commands = (
        (ROOT / "docs" / name).read_text() for name in ("python.md", "command-line.md")
    )
    assert all(getattr(distrecon, name) and name in python for name in distrecon.__all__)
    assert all(
        f"--{name.replace('_', '-')}" in commands for name in distrecon.Settings.model_fields
    )


def help_sections(command):
    """Return the options that --help lists under each heading, in their order."""
    sections = re.findall(
        r"^(\w[\w ]+):\n((?:  .*\n)+)", invoke(command, "--help").stdout, re.MULTILINE
    )
    return {
        title: re.findall(r"^  (?:-o, )?(--[\w-]+)", rows, re.MULTILINE) for title, rows in sections
    }


@pytest.mark.parametrize("command", ["reconstruct", "plan", "submit"])
def test_help_lists_every_option_once_with_the_everyday_ones_first(command):
    arguments, everyday, *_, expert = sections = list(help_sections(command).items())
    assert (arguments[0], everyday[0]) == ("Arguments", "Everyday options")
    assert {"--strength", "--holdout", "--model", "--crop", "--centre"} <= set(everyday[1])
    assert {"--gamma", "--step", "--tau", "--minibatch"} <= set(expert[1])
    declared = typer.main.get_command(app).commands[command].params
    shown = [p.opts[0] for p in declared if p.param_type_name == "option" and not p.hidden]
    assert sorted(name for _, names in sections for name in names) == sorted([*shown, "--help"])


def test_the_manual_groups_the_options_as_help_does():
    page = (ROOT / "docs" / "command-line.md").read_text()
    for title, names in list(help_sections("reconstruct").items())[1:]:
        table = page.partition(f"### {title}\n")[2].partition("\n#")[0]
        listed = re.findall(r"^\| (?:`-o`, )?`(--[\w-]+)", table, re.MULTILINE)
        assert listed == [name for name in names if name != "--help"]


def test_help_calls_the_direct_solver_fbp_and_keeps_defaults_in_brackets():
    text = " ".join(invoke("reconstruct", "--help").stdout.split())
    assert "direct, which is FBP for CT" in text
    assert "[ipa-vr; admm for" in text  # Rich would take this for markup, and drop it


def test_the_script_draws_every_picture_of_the_manual():
    drawn = runpy.run_path(str(ROOT / "examples" / "manual_pictures.py"))["PICTURES"]
    gallery = {script.stem for script in ROOT.glob("examples/gallery/*.py")}
    manual = "".join(page.read_text() for page in PAGES)
    assert set(re.findall(r"\(pictures/(\w+)\.png\)", manual)) == {*drawn, *gallery}
