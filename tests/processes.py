"""Commands and processes that tests start."""

import json
import signal
import subprocess
import sys
import time

import psutil
import pytest
from typer.testing import CliRunner

from distrecon.cli import app


def children():
    return set(psutil.Process().children(recursive=True))


def alive(processes):
    """Return the command line of each that still runs."""
    lines = {}
    for process in processes:
        try:
            if process.status() != psutil.STATUS_ZOMBIE:
                lines[process] = " ".join(process.cmdline())
        except psutil.NoSuchProcess:
            continue
    return lines


def actors(kind, among=None):
    lines = alive(children() if among is None else among)
    return [process for process, line in lines.items() if line.startswith(f"ray::{kind}")]


def assert_all_end(processes):
    deadline = time.monotonic() + 30
    while left := alive(processes):
        if time.monotonic() > deadline:
            pytest.fail(f"left behind: {left}")
        time.sleep(0.2)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.02)


def as_flags(options):
    return [f"--{key.replace('_', '-')}={value}" for key, value in options.items()]


def start(*arguments):
    """Start the command line, with its stderr to read."""
    return subprocess.Popen(
        [sys.executable, "-m", "distrecon", *map(str, arguments)],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job has not
    )


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def as_json(*arguments):
    result = invoke(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout)
