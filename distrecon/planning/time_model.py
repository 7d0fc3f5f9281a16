"""A model of a run's time, from a short trial on this machine."""

import dataclasses
import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from distrecon.engines.interrupts import Stop
from distrecon.engines.local import LocalEngine
from distrecon.engines.protocols import FrameSource
from distrecon.engines.tasks import measure
from distrecon.feedback import SilentNotes, silent
from distrecon.io.dataset import Dataset, Scan, import_bytes
from distrecon.io.frame_sources import Binned, StandIn
from distrecon.modalities import MODALITIES
from distrecon.numerics import arrays
from distrecon.numerics.recycling import recycling
from distrecon.pipeline.problem import pose
from distrecon.planning.disk import output_bytes
from distrecon.planning.memory_model import CacheBudget
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import ClusterResources
from distrecon.priors.patches import PatchedDenoiser
from distrecon.settings import Settings
from distrecon.solvers.blocks import BlockFunction, Mean
from distrecon.solvers.default_parameters import Survey
from distrecon.solvers.minibatches import Schedule

NETWORK_BYTES_PER_SECOND = 1.25e9  # assumed: 10 Gbit/s

_TRIAL_SIDE, _TRIAL_SLICES = 384, 16
_TRIAL_STEPS = 3
_STORE_COPIES = 5  # two points, a sum, and the denoiser's input and result
_LOOSE = 0.004
_USUAL_ITERATIONS, _USUAL_EPOCHS = 32, 4  # to the default tolerance of a splitting solver
_AUTO_ITERATIONS = 40  # of all trials of --strength auto
_IMPORT_PIXELS_PER_CORE_SECOND = 5e6
_OUTPUT_BYTES_PER_CORE_SECOND = 20e6
_RAY_START_SECONDS = 10


class Iteration(NamedTuple):
    """The seconds of one iteration. Its parts take turns."""

    blocks: float
    driver: float
    denoiser: float
    transfer: float


class Costs(NamedTuple):
    """What the parts of an iteration take on one core, in seconds."""

    block: float
    driver: float
    """The transforms, and the solver's own arithmetic."""
    denoiser: float
    copy: float
    """Of a volume into Ray's object store."""
    volume_bytes: float

    def iteration(self, minibatch: int, site: ClusterResources, speed: float = 1.0) -> Iteration:
        """Carry the costs to other machines. A worker is `speed` times as fast as its cores."""
        workers = max(site.workers, 1)
        nodes = math.ceil(workers / site.crowd)
        # Two points spread by doubling, sums meet by fours, and patches go out and come back.
        crossings = 2 * math.log2(nodes) + 3 * math.log(nodes, 4) + 2 * (1 - 1 / nodes)
        network = crossings * self.volume_bytes / NETWORK_BYTES_PER_SECOND
        return Iteration(
            math.ceil(minibatch / workers) * self.block / (speed * site.threads),
            self.driver / (site.crowd * site.threads),
            self.denoiser / (speed * workers * site.threads),
            _STORE_COPIES * self.copy + network if site.workers else 0.0,
        )


def measure_costs(source: Dataset | Scan, plan: Plan) -> Costs:
    """Time a few steps with one block on a small crop of noise, and scale them to a region."""
    settings = plan.settings
    assert isinstance(settings, Settings)
    modality = MODALITIES[source.geometry.modality]
    sides = _TRIAL_SLICES if modality.in_slabs else _TRIAL_SIDE, _TRIAL_SIDE
    crop = tuple(
        (span.start, min(span.stop, span.start + side * settings.bin))
        for span, side in zip(plan.job.region, sides, strict=True)
    )
    centre = None if settings.centre is None else (sum(crop[1]) - 1) / 2
    alone = {"crop": crop, "centre": centre, "regions": (1, 1), "memory": None, "device": "cpu"}
    small = make_plan(source, settings.model_copy(update=alone), SilentNotes())
    noise = Binned(StandIn(modality.planes), settings.bin)
    small = _with_one_block(small, noise)
    job, seen = small.job, None
    if small.start is not None:
        seen = Survey(measure(_with_one_block(small.start, noise), Stop(), silent))
    engine, solver, steps = _TimedEngine(small), plan.settings.build_solver(), []
    with recycling():
        normal = job.model.normal_equations(plan.frames_of(plan.fitted))
        problem = pose(engine, small, seen)
        problem = dataclasses.replace(problem, denoise=lambda x, _: x, normal=normal)
        state = solver.start(problem)
        for _ in range(_TRIAL_STEPS):
            engine.seconds, started = 0.0, time.perf_counter()
            state = solver.step(problem, state)
            arrays.distance(state.x, problem.initial)  # as the loop does
            steps.append((time.perf_counter() - started, engine.seconds))
        engine.close()
        (whole, block), x = min(steps), state.x
        denoiser = _denoising_seconds(small, x, 0.1 * float(x.std()))
        copy = _least_seconds(lambda: arrays.copy(x, arrays.empty(x.shape)))
    # Blocks work on vectors of coefficients, and all else on voxels.
    full, trial, cores = plan.job.model, job.model, torch.get_num_threads()
    blocks = cores * math.prod(full.basis.shape[:-1]) / math.prod(trial.basis.shape[:-1]) * block
    scale = math.prod(full.volume_shape) / math.prod(trial.volume_shape)
    driver, denoiser = cores * scale * (whole - block), cores * scale * denoiser
    return Costs(blocks, driver, denoiser, scale * copy, scale * x.nbytes)


def expected_seconds(
    source: Dataset | Scan, plan: Plan, costs: Costs, trials: Plan | None = None
) -> dict[str, float]:
    """Return the time of an iteration and of the whole run, with the iterations that it assumes."""
    site, iterations, rounds = plan.site, plan.iterations, 1
    if plan.tolerance >= _LOOSE:
        iterations = min(iterations, max(_USUAL_ITERATIONS, _USUAL_EPOCHS * plan.schedule.epoch))
    if len(plan.jobs) > 1:
        site, rounds = plan.of_region(0).site, math.ceil(len(plan.jobs) / max(site.workers, 1))
    step = sum(costs.iteration(plan.schedule.minibatch, site))
    passes = 2 * costs.iteration(len(plan.job.blocks), site).blocks  # for the scale and the fit
    files = output_bytes(plan) / _OUTPUT_BYTES_PER_CORE_SECOND
    files += import_bytes(source) / 4 / _IMPORT_PIXELS_PER_CORE_SECOND
    fixed = files / torch.get_num_threads() + _RAY_START_SECONDS * bool(plan.site.workers)
    if trials is not None:
        fixed += _AUTO_ITERATIONS * step * trials.job.model.work / plan.job.model.work
    return {
        "seconds": fixed + rounds * (iterations * step + passes),
        "seconds_per_iteration": step,
        "iterations": iterations,
    }


def _with_one_block(plan: Plan, frames: FrameSource) -> Plan:
    job = dataclasses.replace(plan.job, frames=frames)
    return dataclasses.replace(plan, jobs=(job,), schedule=Schedule(1, 1))


class _TimedEngine(LocalEngine):
    """Counts the seconds that its one block takes."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan.job, arrays.CPU, CacheBudget(2**62, 2**62))
        self.seconds = 0.0

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        def timed(*arguments: object) -> None:
            started = time.perf_counter()
            function(*arguments)
            self.seconds += time.perf_counter() - started

        return super().mean(timed, blocks, *volumes)


def _denoising_seconds(plan: Plan, x: Tensor, sigma: float) -> float:
    """Time one patch for each thread, and scale that to the volume."""
    if plan.job.prior is None or not plan.job.denoises:
        return 0.0
    denoiser = PatchedDenoiser(plan.job.prior)
    some = denoiser.patches(x)[: torch.get_num_threads()]
    share = sum(x[:, *patch.core].numel() for patch in some) / x.numel()
    return _least_seconds(lambda: denoiser(x, sigma, some)) / share


def _least_seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(_TRIAL_STEPS):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)
