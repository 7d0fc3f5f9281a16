"""An audit hook that stops, and records, every Python connection or look-up beyond loopback."""

import ipaddress
import os
import socket
import sys

LOG = "DISTRECON_TEST_NETWORK_LOG"

_LOOKUPS = {"socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"}
_SENDS = {"socket.connect", "socket.sendto", "socket.sendmsg"}


class BeyondLoopbackError(RuntimeError):
    pass


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost"):
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return (getattr(address, "ipv4_mapped", None) or address).is_loopback


def audit(event, arguments):
    if event in _LOOKUPS:
        host = arguments[0]
    elif event in _SENDS and arguments[0].family in (socket.AF_INET, socket.AF_INET6):
        host = arguments[1] and arguments[1][0]
    else:
        return
    if not is_local(host):
        # Recorded as well as raised, because callers swallow errors.
        with open(os.environ[LOG], "a") as log:  # noqa: PTH123
            log.write(f"{event} {host} in {sys.argv}\n")
        raise BeyondLoopbackError(f"{event} {host}")


def install():
    sys.addaudithook(audit)
    sys.loopback_guard = True
