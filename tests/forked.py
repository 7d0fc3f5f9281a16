"""Run the command line in a process that is forked from one with the imports done, to save time."""

import errno
import fcntl
import multiprocessing
import os
import signal
import socket
import sys
import threading
import time

import psutil

from distrecon.cli import main
from distrecon.pipeline import destinations
from distrecon.priors.patches import PatchedDenoiser

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "distrecon.api.reconstruction",
        "distrecon.api.tomography",
        "distrecon.api.simulate",
        "ome_zarr_models.v05.image",
        "s3fs",
        __name__,
    ]
)


class Command:
    """A running command. Each function in `prepare` is first called in its process."""

    def __init__(self, *arguments, prepare=()):
        reading, writing = _CONTEXT.Pipe(duplex=False)
        given = list(map(str, arguments)), dict(os.environ), prepare, writing
        self._process = _CONTEXT.Process(target=_run, args=given)
        self._process.start()
        writing.close()
        self.pid, self.said = self._process.pid, ""
        self._reader = threading.Thread(target=self._read, args=(reading,), daemon=True)
        self._reader.start()

    def _read(self, pipe):
        with pipe:
            while data := os.read(pipe.fileno(), 2**16):
                self.said += data.decode(errors="backslashreplace")

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.join()

    @property
    def is_running(self):
        return self._process.is_alive()

    @property
    def is_stopped(self):
        try:
            return psutil.Process(self.pid).status() == psutil.STATUS_STOPPED
        except psutil.NoSuchProcess:
            return False

    def send(self, number):
        if self.is_running:
            os.kill(self.pid, number)

    def wait(self, seconds=120):
        """Return the exit code."""
        self._process.join(seconds)
        assert not self.is_running, f"it hangs, and has said: {self.said}"
        self._reader.join(2)
        return self._process.exitcode


def _run(arguments, environment, prepare, pipe):
    os.environ.clear()
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(pipe.fileno(), descriptor)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for function in prepare:
        function()
    sys.argv = ["distrecon", *arguments]
    main()


def without_flock(code=errno.ENOSYS, patch=setattr):
    """Act as on a mount that has no locks."""

    def refuse(*_):
        raise OSError(code, os.strerror(code))

    patch(fcntl, "flock", refuse)


def without_drawing(patch=setattr):
    """Save most of a small run's time. The preview and the report are published, but blank."""
    blank = b'<!DOCTYPE html><meta name="generator" content="distrecon 0">'
    for name in ("render_preview", "render_report"):
        patch(destinations, name, lambda *_: blank)


def in_a_container():
    socket.gethostname = lambda: "container"


def on_another_host():
    in_a_container()
    without_flock()


def hang_in_the_denoiser(is_deaf):
    def hang(*_):
        print("hanging", flush=True)
        while is_deaf:  # as a long call into C does, or a read from a dead mount
            try:  # noqa: SIM105
                time.sleep(1000)
            except KeyboardInterrupt:
                pass
        time.sleep(1000)

    PatchedDenoiser.__call__ = hang
