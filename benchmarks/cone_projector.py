"""The cone-beam projector beside RTK's and mbirtorch's, and FDK beside RTK's.

All go from arrays to arrays on the same threads, after a warm-up, and each gets the volume in its
own layout. Ours is timed as a median. A peer is timed once, and its result is compared with ours.
"""

import functools
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

import distrecon
from benchmarks import cone_scan, mbirtorch_peer, rtk_peer
from benchmarks.cone_scan import ConeScan
from benchmarks.ct_projector import fbp
from benchmarks.harness import Figure, race, relative_error

TARGETS = {"forward": 8, "adjoint": 8, "FDK": 4}
_WARM_UP_VIEWS = 2


class Method(NamedTuple):
    """One way in which a peer does a task."""

    task: str
    name: str
    call: Callable[[], np.ndarray]
    axes: tuple[int, ...] = (0, 1, 2)
    """The order of our axes in its result."""


def of_rtk(scan: ConeScan) -> Iterator[Method]:
    """Yield RTK's methods for the CPU, with each setting that might make them fastest."""
    frames = scan.attenuation
    for layout, axes in rtk_peer.LAYOUTS.items():
        rtk, volume = rtk_peer.Rtk(scan, axes), scan.truth.transpose(axes).copy()
        yield Method("forward", f"RTK, Joseph, {layout}", functools.partial(rtk.forward, volume))
        for name, call in {"Joseph": rtk.adjoint, "voxel-driven": rtk.back_project}.items():
            yield Method("adjoint", f"RTK, {name}, {layout}", functools.partial(call, frames), axes)
        for count in (16, cone_scan.VIEWS):
            call = functools.partial(rtk.fdk, frames, count)
            yield Method("FDK", f"RTK, {count} views at once, {layout}", call, axes)


def of_mbirtorch(scan: ConeScan) -> Iterator[Method]:
    """Yield mbirtorch's pair. At 64³ it was fastest when compiled, with one view at a time."""
    model, axes = mbirtorch_peer.model_of(scan, views_at_once=1), mbirtorch_peer.AXES
    volume = scan.truth.transpose(axes).copy()
    yield Method("forward", "mbirtorch", functools.partial(model.forward_project, volume))
    call = functools.partial(model.back_project, scan.attenuation)
    yield Method("adjoint", "mbirtorch", call, axes)


def of_distrecon(scan: ConeScan) -> dict[str, Callable[[], np.ndarray]]:
    """Return our way to do each task."""
    operator, frames = distrecon.operator(scan.scan), scan.attenuation
    return {
        "forward": lambda: operator(scan.truth[None]).numpy(),
        "adjoint": lambda: operator.adjoint(frames)[0].numpy(),
        "FDK": lambda: fbp(operator._modelled.model, frames),
    }


def compare(
    size: int, methods_of: Callable[[ConeScan], list[Method]], seconds: dict[str, dict[str, float]]
) -> Iterator[Figure]:
    """Yield the figures of one size, and note each method's `seconds` under its task."""
    scan = cone_scan.simulate(size, noisy=False)
    for method in methods_of(scan._replace(counts=scan.counts[:_WARM_UP_VIEWS])):
        method.call()
    methods, ours = methods_of(scan), of_distrecon(scan)
    our_seconds = race(ours, rounds=5)
    for task, target in TARGETS.items():
        yield Figure(f"{size}³, {task}: distrecon", our_seconds[task], "s")
        expected, differences, seconds[task] = ours[task](), [], {}
        for method in (each for each in methods if each.task == task):
            started = time.perf_counter()
            found = method.call()
            seconds[task][method.name] = taken = time.perf_counter() - started
            found = found.transpose(np.argsort(method.axes))
            differences.append(_difference(found, expected, task))
            yield Figure(f"  {method.name} (differs by {differences[-1]:.1%})", taken, "s")
        yield Figure("  the largest difference", 100 * max(differences), "%", at_most=5)
        gain = min(seconds[task].values()) / our_seconds[task]
        yield Figure("  speed-up over the fastest", gain, "×", at_least=target)


def _difference(found: np.ndarray, expected: np.ndarray, task: str) -> float:
    """Return the relative error. That of volumes is taken in the cylinder that all views see."""
    if task == "forward":
        return relative_error(found, expected)
    side = found.shape[-1]
    inside = np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < 0.47 * side
    return relative_error(found[:, inside], expected[:, inside])


def run(size: int = 256, larger_size: int = 512) -> Iterator[Figure]:
    """Yield the figures. The larger size gets only those methods of RTK that were its fastest."""
    seconds: dict[str, dict[str, float]] = {}
    yield from compare(size, lambda scan: [*of_rtk(scan), *of_mbirtorch(scan)], seconds)
    fastest = {
        (task, min((name for name in times if name.startswith("RTK")), key=times.__getitem__))
        for task, times in seconds.items()
    }
    yield from compare(larger_size, lambda scan: [m for m in of_rtk(scan) if m[:2] in fastest], {})
