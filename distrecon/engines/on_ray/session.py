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

from distrecon.engines.on_ray.reaper import reaped_folder
from distrecon.errors import InputError, RunError

_NO_STATISTICS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": ""}
_MULTI_NODE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray binds to 127.0.0.1 on any system
_CONNECT_SECONDS = 10


def is_connected() -> bool:
    """Return whether this process is connected to a Ray."""
    return "ray" in sys.modules and bool(sys.modules["ray"].is_initialized())


def connected_ray(address: str | None) -> contextlib.AbstractContextManager[None]:
    """Join a running Ray. A connection that the caller has made already is used, and left open."""
    return contextlib.nullcontext() if address is None or is_connected() else _connected(address)


def loopback_variables() -> dict[str, str]:
    """Return the environment that keeps a new Ray on loopback, behind a fresh token."""
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    return {**_NO_STATISTICS, _MULTI_NODE: "0", **token}


def settle_in(folder: Path) -> dict[str, str]:
    """Make a folder the head's home, with the file that ends its search for a cloud."""
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    return {"HOME": str(folder)}


@contextlib.contextmanager
def embedded_ray(cores: int, object_store_bytes: int, gpus: int = 0) -> Iterator[None]:
    """Run a private Ray on this machine."""
    real_home = str(Path.home())
    with reaped_folder() as (folder, hand_over), _until_shutdown(loopback_variables()) as ray:
        try:
            with _environment(settle_in(folder)):
                _init(
                    ray,
                    address="local",
                    num_cpus=cores,
                    num_gpus=gpus,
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
    check_token_file()
    variables = {}
    if address != "auto" and _is_loopback(_reach(address)):
        variables[_MULTI_NODE] = "0"
    with _until_shutdown(variables) as ray:
        try:
            _init(ray, address=address)
        except (ValueError, RuntimeError, OSError, ray.exceptions.RayError) as error:
            raise InputError(
                f"--cluster {address}: Ray refused the connection ({error}). Check the address, "
                "that both sides run the same Ray and Python, and RAY_AUTH_MODE and RAY_AUTH_TOKEN."
            ) from error
        yield


def check_token_file() -> None:
    """Refuse a token file that is missing or empty. Ray would abort the process."""
    if (path := os.environ.get("RAY_AUTH_TOKEN_PATH")) and not os.environ.get("RAY_AUTH_TOKEN"):
        with contextlib.suppress(OSError):
            if Path(path).read_bytes().strip():
                return
        raise InputError(
            f"RAY_AUTH_TOKEN_PATH: {path} is unreadable or empty. Put the token there."
        )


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
            f"--cluster {address}: give the head's HOST:PORT, as `ray start` prints it, or auto. "
            "An http:// address is for `distrecon submit`."
        ) from None
    except OSError as error:
        raise InputError(
            f"--cluster {address}: nothing answers there ({error}). Check that Ray is running."
        ) from None


def _is_loopback(ip: str) -> bool:
    return ipaddress.ip_address(ip).is_loopback


@contextlib.contextmanager
def configured_ray(variables: Mapping[str, str]) -> Iterator[Any]:
    """Yield the `ray` module under these environment variables, and with no usage statistics."""
    try:
        with _environment({**_NO_STATISTICS, **variables}):
            import ray

            _reread_environment()
            yield ray
    finally:
        _reread_environment()


@contextlib.contextmanager
def _until_shutdown(variables: Mapping[str, str]) -> Iterator[Any]:
    with configured_ray(variables) as ray:
        try:
            yield ray
        finally:
            ray.shutdown()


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
