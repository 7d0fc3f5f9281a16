"""Connect to Ray, or start a private one that talks to loopback only.

Left to itself, Ray's head asks cloud metadata addresses where it is, reports that statistics are
off, and finds its own address by way of an outside one. docs/ray.md lists what stops each.
"""

import contextlib
import importlib.metadata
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

import psutil

from distrecon.engines.interrupts import pass_on
from distrecon.engines.on_ray.activity import processor_seconds
from distrecon.engines.on_ray.reaper import end_marked, mark, marked, reaped_folder
from distrecon.errors import InputError, RunError

_NO_STATISTICS = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_USAGE_STATS_REPORT_URL": ""}
_MULTI_NODE = "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"  # at 0, Ray binds to 127.0.0.1 on any system
_MAY_USE_DISK = {
    "RAY_OBJECT_STORE_ALLOW_SLOW_STORAGE": "1"
}  # the plan warns if /dev/shm is too small
_RAYLET, _CONTROL_SERVICE = "raylet", "gcs_server"
# Our actors each have an environment of their own, so workers started in advance would go unused.
_NO_SPARE_WORKERS = {"RAY_enable_worker_prestart": "0", "RAY_prestart_worker_first_driver": "0"}
_CONNECT_SECONDS = 10
_TRIED_RAY = "2.61.*"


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
    """Return the environment in which to start a Ray that ends with this folder.

    The folder becomes the head's home, with the file that ends its search for a cloud.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    return {"HOME": str(folder), **mark(folder), **_NO_SPARE_WORKERS}


class _PrivateRay:
    """A Ray on this machine that belongs to one run, and so may be ended and started again."""

    def __init__(self, ray: Any, folder: Path, options: Mapping[str, Any]) -> None:
        self._ray, self._folder, self._options = ray, folder, options
        self.services: dict[str, psutil.Process] = {}

    def start(self) -> None:
        own = {"runtime_env": {"env_vars": {"HOME": str(Path.home())}}, **self._options}
        try:
            with _environment(settle_in(self._folder) | _MAY_USE_DISK):
                _init(self._ray, address="local", include_dashboard=False, **own)
        except (ValueError, RuntimeError, OSError) as error:
            raise RunError(f"Ray did not start ({error}). --workers 0 runs without it.") from error
        for process in marked(self._folder):
            with contextlib.suppress(psutil.Error):
                if process.name() in (_RAYLET, _CONTROL_SERVICE):
                    self.services[process.name()] = process

    def revive(self) -> None:
        """Start afresh if the raylet has ended."""
        if not processor_seconds({_RAYLET: self.services[_RAYLET]}):
            self._ray.shutdown()
            end_marked(self._folder)
            self.start()


_private: list[_PrivateRay] = []  # it has one entry while this process runs a private Ray


@contextlib.contextmanager
def embedded_ray(cores: int, object_store_bytes: int, gpus: int = 0) -> Iterator[None]:
    """Run a private Ray on this machine."""
    with reaped_folder() as folder, _until_shutdown(loopback_variables()) as ray:
        options = {"num_cpus": cores, "num_gpus": gpus, "object_store_memory": object_store_bytes}
        (private := _PrivateRay(ray, folder, {**options, "_temp_dir": str(folder)})).start()
        _private.append(private)
        try:
            yield
        finally:
            _private.pop()


def private_services() -> list[psutil.Process]:
    """Return the raylet and the control service of the private Ray, if there is one."""
    return [process for private in _private for process in private.services.values()]


def revive_private_ray() -> None:
    """Start the private Ray again, if its node has ended."""
    for private in _private:
        private.revive()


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
    multi_node = os.environ.get(_MULTI_NODE, str(sys.platform == "linux"))
    with private_ray_calls():
        from ray import _raylet
        from ray._private import ray_constants

        _ = ray_constants.ENABLE_RAY_CLUSTER  # without it, nothing would keep Ray on loopback
        ray_constants.ENABLE_RAY_CLUSTER = multi_node.lower() in ("1", "true")
        _raylet.Config.initialize("")  # type: ignore[attr-defined]
        _raylet.AuthenticationTokenLoader.instance().reset_cache()  # type: ignore[attr-defined]


@contextlib.contextmanager
def private_ray_calls() -> Iterator[None]:
    """Say what to do if a part of Ray that it does not promise to keep is gone."""
    try:
        yield
    except (ImportError, AttributeError, TypeError) as error:
        raise RunError(
            f"distrecon cannot work with Ray {importlib.metadata.version('ray')} ({error}). "
            f"Run `pip install 'ray[default]=={_TRIED_RAY}'`, or use --workers 0."
        ) from error


def _init(ray: Any, **options: object) -> None:
    """Call `ray.init` quietly, and take back the handler of SIGTERM that it replaces."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        ray.init(logging_level=logging.ERROR, log_to_driver=False, **options)
    except SystemExit as end:
        if end.code != signal.SIGTERM:
            raise
        pass_on(handler, signal.SIGTERM)  # Ray's handler has caught the signal in place of this one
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
