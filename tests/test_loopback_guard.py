"""The hook is tested by calling it. No socket is opened."""

import socket
import subprocess
import sys
from types import SimpleNamespace

import loopback_guard
import pytest

TCP = SimpleNamespace(family=socket.AF_INET)


@pytest.mark.parametrize(
    ("event", "arguments"),
    [
        ("socket.connect", (TCP, ("192.0.2.1", 80))),
        ("socket.sendto", (TCP, ("2001:db8::1", 53))),
        ("socket.getaddrinfo", ("example.invalid", 80, 0, 0, 0)),
    ],
)
def test_an_outside_address_is_stopped_and_recorded(event, arguments, tmp_path, monkeypatch):
    monkeypatch.setenv(loopback_guard.LOG, str(tmp_path / "log"))
    with pytest.raises(loopback_guard.BeyondLoopbackError):
        loopback_guard.audit(event, arguments)
    assert event in (tmp_path / "log").read_text()


@pytest.mark.parametrize("host", ["127.0.0.1", "127.3.2.1", "::1", "::ffff:127.0.0.1", "localhost"])
def test_loopback_passes(host):
    assert loopback_guard.audit("socket.connect", (TCP, (host, 80))) is None


def test_child_processes_have_the_hook():
    code = "import sys; print(sys.loopback_guard)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "True\n"
