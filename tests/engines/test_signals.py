"""A signal is obeyed within a bounded time, whatever the run is doing."""

import functools
import signal
from pathlib import Path

import pytest

import distrecon
from tests.forked import Command, hang_in_the_denoiser
from tests.processes import wait_for

DATASET = Path(__file__).parents[1] / "stored/dataset-1"


@pytest.mark.parametrize(("is_deaf", "words"), [(False, "takes too long"), (True, "by force")])
def test_one_signal_ends_a_run_that_hangs(tmp_path, monkeypatch, is_deaf, words):
    monkeypatch.setenv("DISTRECON_TIMEOUT", "1")
    hang = functools.partial(hang_in_the_denoiser, is_deaf)
    with Command("reconstruct", DATASET, "-o", tmp_path / "v", prepare=[hang]) as run:
        wait_for(lambda: "hanging" in run.said)
        run.send(signal.SIGTERM)
        assert run.wait(30) == 143
    assert words in run.said


@pytest.mark.parametrize("text", ["soon", "0", "nan"])
def test_a_time_out_that_is_no_time_is_refused(tmp_path, monkeypatch, text):
    monkeypatch.setenv("DISTRECON_TIMEOUT", text)
    with pytest.raises(distrecon.InputError, match="DISTRECON_TIMEOUT"):
        distrecon.reconstruct(DATASET, tmp_path / "v")
