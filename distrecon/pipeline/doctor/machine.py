"""One process's software, limits and devices, with each kernel's check and speed."""

import contextlib
import importlib.metadata
import os
import platform
import resource
import shutil
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch

from distrecon.errors import first_line
from distrecon.feedback import Progress
from distrecon.modalities import MODALITIES
from distrecon.numerics import devices, kernels
from distrecon.numerics.kernels import Kernel
from distrecon.planning import limits
from distrecon.priors import KERNELS

_PACKAGES = ("distrecon", "torch", "triton", "numba", "numpy", "scipy", "finufft", "ray", "zarr")
_VARIABLES = (
    kernels.SWITCH,
    "CUDA_VISIBLE_DEVICES",
    "OMP_NUM_THREADS",
    "GLOO_SOCKET_IFNAME",
    "NCCL_SOCKET_IFNAME",
    "NCCL_P2P_DISABLE",
    "PYTORCH_CUDA_ALLOC_CONF",
)
_MOST_REPEATS, _ENOUGH_SECONDS = 10, 0.5


def all_kernels() -> list[Kernel[Any]]:
    """Return the hot operators of all modalities and priors."""
    of_modalities = (kernel for each in MODALITIES.values() for kernel in each.kernels)
    return [*dict.fromkeys(of_modalities), *KERNELS]


def describe_process() -> dict[str, Any]:
    """Return the versions, the limits and the variables that this process has."""
    versions = {name: _version(name) for name in _PACKAGES}
    return {
        "system": platform.platform(),
        "versions": {"python": platform.python_version(), **versions, "cuda": torch.version.cuda},
        "limits": {
            "cores": len(os.sched_getaffinity(0)),
            "core_quota": limits.core_quota(),
            "threads": torch.get_num_threads(),
            "memory_bytes": limits.available_memory(),
            "shared_memory_bytes": limits.free_shared_memory(),
            "temporary_disk_bytes": shutil.disk_usage(tempfile.gettempdir()).free,
            "address_space_bytes": _soft_limit(resource.RLIMIT_AS),
            "open_files": _soft_limit(resource.RLIMIT_NOFILE),
            "processes": _soft_limit(resource.RLIMIT_NPROC),
        },
        "variables": {name: os.environ[name] for name in _VARIABLES if name in os.environ},
    }


def local_devices() -> list[torch.device]:
    """Return the CPU, and each GPU that this process sees."""
    gpus = (torch.device("cuda", number) for number in range(devices.gpu_count()))
    return [torch.device("cpu"), *gpus]


def examine(device: torch.device, progress: Progress) -> dict[str, Any]:
    """Return what a device is, and how each kernel does on it."""
    facts: dict[str, Any] = {"device": str(device), "name": None, "problem": None, "kernels": []}
    try:
        facts |= _describe(device)
        known = [each for each in all_kernels() if each.on_cpu or device.type != "cpu"]
        for done, kernel in enumerate(known):
            progress(f"Testing the kernels on {device}", done, len(known))
            facts["kernels"].append(_examine_kernel(kernel, device))
        progress(f"Testing the kernels on {device}", len(known), len(known))
    except RuntimeError as error:  # a fault of the driver, or no memory; the rest is still of use
        facts["problem"] = first_line(error)
    return facts


def problems_of(examined: Sequence[dict[str, Any]], where: str) -> list[str]:
    """Return a sentence for each device and each kernel that has failed."""
    found = []
    for device in examined:
        place = f"{device['device']} of {where}"
        if device["problem"]:
            found.append(f"The test of {place} failed: {device['problem']}")
        failed = (kernel for kernel in device["kernels"] if kernel["problem"])
        found += [f"On {place}, the kernel {each['name']} {each['problem']}." for each in failed]
    return found


def _describe(device: torch.device) -> dict[str, Any]:
    if device.type == "cpu":
        return {"name": f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"}
    properties = torch.cuda.get_device_properties(device)
    return {
        "name": properties.name,
        "capability": f"{properties.major}.{properties.minor}",
        "memory_bytes": properties.total_memory,
        "free_bytes": devices.free_gpu_memory(device),
    }


def _examine_kernel(kernel: Kernel[Any], device: torch.device) -> dict[str, Any]:
    """Check the device's own implementation, and time it. A GPU also times the reference."""
    is_off = device.type == "cuda" and kernels.is_switched_off()
    check = kernels.Check() if is_off else kernel.check(device)
    timed = {"seconds": None if is_off or check.problem else kernel.fastest(device)}
    timed["reference_seconds"] = kernel.reference if device.type == "cuda" else None
    facts: dict[str, Any] = {"name": kernel.name, **check._asdict(), "case": None}
    for key, implementation in timed.items():
        facts[key] = {}
        if implementation is not None:
            with contextlib.suppress(torch.OutOfMemoryError):  # the check is still of use
                facts["case"], operations = kernel.case(implementation, device, True)
                facts[key] = {name: _seconds(each, device) for name, each in operations.items()}
    return facts


def _seconds(operation: Callable[[], object], device: torch.device) -> float:
    """Return the shortest of a few calls. There are at least two, as the first may compile."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS):
        devices.wait_for(device)
        started = time.perf_counter()
        operation()
        devices.wait_for(device)
        times.append(time.perf_counter() - started)
    return min(times)


def _version(package: str) -> str | None:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


def _soft_limit(kind: int) -> int | None:
    return None if (limit := resource.getrlimit(kind)[0]) == resource.RLIM_INFINITY else limit
