"""Connect to Ray, or start a private one that talks to loopback only.

Left to itself, Ray's head asks cloud metadata addresses where it is, reports that statistics are
off, and finds its own address by way of an outside one. docs/ray.md lists what stops each.
"""

import contextlib
import ipaddress
import logging
import os
import secrets
import signal
import socket
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import torch

from distrecon.engines.janitor import tended_folder
from distrecon.errors import InputError, RunError

_NO_STATISTICS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": ""}
_MULTI_NODE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray binds to 127.0.0.1 on any system
_CONNECT_SECONDS = 10


@contextlib.contextmanager
def ray_session(address: str | None, workers: int, object_store_bytes: int) -> Iterator[None]:
    """Be connected to Ray. A connection that the caller has made already is used, and left open."""
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        yield
    elif address is None:
        with embedded_ray(max(workers, torch.get_num_threads()), object_store_bytes):
            yield
    else:
        with _connected(address):
            yield


@contextlib.contextmanager
def embedded_ray(cores: int, object_store_bytes: int) -> Iterator[None]:
    """Run a Ray on this machine, behind a fresh token."""
    variables = {
        **_NO_STATISTICS,
        _MULTI_NODE: "0",
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }
    real_home = str(Path.home())
    with tended_folder() as (folder, hand_over), _configured_ray(variables) as ray:
        # This file in the head's home folder ends the search for a cloud.
        (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        try:
            with _environment({"HOME": str(folder)}):
                _init(
                    ray,
                    address="local",
                    num_cpus=cores,
                    num_gpus=0,
                    object_store_memory=object_store_bytes,
                    include_dashboard=False,
                    runtime_env={"env_vars": {"HOME": real_home}},
                    _temp_dir=str(folder),
                )
        except (ValueError, RuntimeError, OSError) as error:
            raise RunError(f"Ray did not start ({error}). --workers 0 runs without it.") from error
        finally:
            hand_over()
        yield


@contextlib.contextmanager
def _connected(address: str) -> Iterator[None]:
    variables = dict(_NO_STATISTICS)
    if address != "auto" and _is_loopback(_reach(address)):
        variables[_MULTI_NODE] = "0"
    with _configured_ray(variables) as ray:
        try:
            _init(ray, address=address)
        except (ValueError, RuntimeError, OSError, ray.exceptions.RayError) as error:
            raise InputError(
                f"--cluster {address}: Ray refused the connection ({error}). Check the address, "
                "that both sides run the same Ray and Python, and RAY_AUTH_MODE and RAY_AUTH_TOKEN."
            ) from error
        yield


def _reach(address: str) -> str:
    """Return the IP address of the head. Ray itself would try a dead one for many minutes."""
    try:
        parts = urlsplit(f"//{address}")
        if "://" in address or not (parts.hostname and parts.port):
            raise ValueError
        with socket.create_connection((parts.hostname, parts.port), _CONNECT_SECONDS) as head:
            return str(head.getpeername()[0])
    except ValueError:
        raise InputError(
            f"--cluster {address}: give the head's HOST:PORT, as `ray start` prints it, or auto."
        ) from None
    except OSError as error:
        raise InputError(
            f"--cluster {address}: nothing answers there ({error}). Check that Ray is running."
        ) from None


def _is_loopback(ip: str) -> bool:
    return ipaddress.ip_address(ip).is_loopback


@contextlib.contextmanager
def _configured_ray(variables: Mapping[str, str]) -> Iterator[Any]:
    """Yield the `ray` module under these environment variables. Disconnect it afterwards."""
    try:
        with _environment(variables):
            import ray

            _reread_environment()
            try:
                yield ray
            finally:
                ray.shutdown()
    finally:
        _reread_environment()


def _reread_environment() -> None:
    """Refresh what Ray keeps from its import or its last session. It has no public way to."""
    from ray import _raylet
    from ray._private import ray_constants

    multi_node = os.environ.get(_MULTI_NODE, str(sys.platform == "linux"))
    ray_constants.ENABLE_RAY_CLUSTER = multi_node.lower() in ("1", "true")
    _raylet.Config.initialize("")  # type: ignore[attr-defined]
    _raylet.AuthenticationTokenLoader.instance().reset_cache()  # type: ignore[attr-defined]


def _init(ray: Any, **options: object) -> None:
    """Call `ray.init` quietly, and take back the handler of SIGTERM that it replaces."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextlib.contextmanager
def _environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)
