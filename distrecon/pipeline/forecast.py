"""What `plan` says of a run, with its time from a short trial on this machine."""

import contextlib
import math
import time
import timeit
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from distrecon.engines.launch import open_machines
from distrecon.engines.local import LocalEngine
from distrecon.feedback import Notes
from distrecon.io.frame_set import FrameSet
from distrecon.io.frame_sources import Binned, StandIn
from distrecon.modalities.sources import Source, name_of, open_source
from distrecon.numerics import arrays
from distrecon.pipeline.choose_weight.trial_plan import with_trials
from distrecon.pipeline.problem import build_problem
from distrecon.planning.calibration import given_calibration
from distrecon.planning.disk import can_stream, disk_bytes
from distrecon.planning.given_start import GivenStart
from distrecon.planning.load import CacheBudget
from distrecon.planning.overheads import overhead_seconds
from distrecon.planning.partition import select_frames
from distrecon.planning.plan import Plan
from distrecon.planning.planner import make_plan
from distrecon.planning.resources import own_cores
from distrecon.planning.time_model import Costs, expected_seconds
from distrecon.planning.traffic import iteration_traffic, run_traffic
from distrecon.priors.patches import PatchedDenoiser
from distrecon.settings.runs import Settings
from distrecon.solvers.blocks import BlockFunction, Mean
from distrecon.solvers.default_parameters import Survey, survey
from distrecon.solvers.fit import measure_fit
from distrecon.solvers.minibatches import Schedule

_TRIAL_STEPS = 3


@own_cores()
def forecast(source: Source, settings: Settings) -> dict[str, Any]:
    """Return how a reconstruction would run, and what it would take. It reads no frame."""
    started = time.perf_counter()
    frames, _ = select_frames(open_source(source, notes := Notes()), settings)
    opening = time.perf_counter() - started
    with open_machines(settings, notes, frames.shared_files) as resources:
        plan = make_plan(frames, settings.without_arrays(), resources)
        plan = with_trials(frames, plan, look=False)
    if settings.initial is not None:
        GivenStart.open(settings.initial).check(plan, frames.is_imported)
    given_calibration(settings.calibration, frames.geometry)
    notes.add(*plan.notes)
    frames = frames.narrowed(plan.layout.whole[0], plan.options)
    timing = expected_seconds(plan, measure_costs(frames, plan))
    for start in plan.starts if plan.settings.warm_start else ():
        timing["seconds"] += expected_seconds(start, measure_costs(frames, plan, start))["seconds"]
    timing["seconds"] += overhead_seconds(frames, plan, int(timing["iterations"]), opening)
    return {
        "input": name_of(source),
        "shape": list(plan.shape),
        "frames_used": len(plan.fitted_frames),
        "regions": len(plan.regions),
        "region_shape": list(plan.model.volume_shape),
        "peak_memory_bytes": max(plan.memory.peak, (plan.trials or plan).memory.peak),
        **({"gpu_memory_bytes": plan.memory.gpu.peak} if plan.memory.gpu else {}),
        "disk_bytes": disk_bytes(frames, plan, can_stream(frames, plan, notes)),
        "worker_memory_bytes": plan.memory.worker,
        "worker_traffic_bytes": round(iteration_traffic(plan).worker),
        "traffic_bytes": run_traffic(plan, int(timing["iterations"])),
        **timing,
        "parameters": plan.parameters(),
        **notes.as_json(),
    }


def measure_costs(frames: FrameSet, run: Plan, stage: Plan | None = None) -> Costs:
    """Time a few steps with one block on a small crop of noise, and scale them to a region.

    `stage` is one of the plan's starts, to be timed in its place.
    """
    plan, small = stage or run, _timing_plan(frames, run)
    small = [small, *small.starts][len(run.starts) - len(plan.starts)]
    with contextlib.closing(engine := _TimedEngine(small.for_scales)):
        inverse = small.for_scales.model.inverse(small.fitted_frames)
        for _ in range(2):  # the first loads the kernels
            engine.seconds = 0.0
            found = survey(engine, small.fitted, inverse)
    found, passes = Survey(found.moments) if small.start else found, engine.seconds
    engine, solver, steps = _TimedEngine(small), plan.settings.build_solver(), []
    with contextlib.closing(engine):
        problem = build_problem(engine, small, found)
        normal = small.model.normal_equations(plan.fitted_frames)
        prior = replace(problem.prior, denoiser=lambda x, _: x)
        problem = replace(
            problem, prior=prior, closed_forms=problem.closed_forms._replace(normal=normal)
        )
        state = solver.start(problem)
        for _ in range(_TRIAL_STEPS):
            engine.seconds, started = 0.0, time.perf_counter()
            state = solver.step(problem, state)
            problem.reduce.distance(state.x, problem.initial)  # as the loop does
            steps.append((time.perf_counter() - started, engine.seconds))
        (whole, block), x = min(steps), state.x
        passes += _least_seconds(lambda: measure_fit(engine, small.fitted, x))
        denoiser = _denoising_seconds(small, x, 0.1 * float(x.std()))
        copy = _least_seconds(lambda: arrays.copy(x, arrays.empty(x.shape)))
    full, trial, cores = plan.model, small.model, torch.get_num_threads()
    blocks = cores * full.block_work / trial.block_work
    scale = math.prod(full.volume_shape) / math.prod(trial.volume_shape)
    driver, denoiser = cores * scale * (whole - block), cores * scale * denoiser
    return Costs(blocks * block, driver, denoiser, scale * copy, scale * x.nbytes, blocks * passes)


def _timing_plan(frames: FrameSet, plan: Plan) -> Plan:
    """Return a plan in process, for one block of noise in a corner of the first region."""
    binning = plan.options.binning
    rows, columns = (
        slice(span.start, min(span.stop, span.start + side * binning))
        for span, side in zip(plan.region.window, plan.layout.timing_size, strict=True)
    )
    crop = (rows.start, rows.stop), (columns.start, columns.stop)
    alone = {"crop": crop, "regions": (1, 1), "memory": None, "device": "cpu"}
    alone |= dict(plan.options.for_part().for_timing((rows, columns)))
    small = make_plan(frames, cast(Settings, plan.settings).model_copy(update=alone))
    noise: dict[str, Any] = {
        "frames": Binned(StandIn(frames.planes), binning),
        "schedule": Schedule(1, 1),
    }

    def on_noise(plan: Plan) -> Plan:
        return replace(plan, start=plan.start and on_noise(plan.start), **noise)

    return on_noise(small)


class _TimedEngine(LocalEngine):
    """Counts the seconds that its one block takes."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan, arrays.CPU, CacheBudget(2**62, 2**62))
        self.seconds = 0.0

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        def timed(*arguments: object) -> Any:
            started = time.perf_counter()
            result = function(*arguments)
            self.seconds += time.perf_counter() - started
            return result

        return super().mean(timed, blocks, *volumes)


def _denoising_seconds(plan: Plan, x: Tensor, sigma: float) -> float:
    """Time one patch for each thread, and scale that to the volume."""
    if plan.prior is None or not plan.settings.traits.denoises:
        return 0.0
    denoiser = PatchedDenoiser(plan.prior)
    some = denoiser.patches(x)[: torch.get_num_threads()]
    share = sum(x[:, *patch.core].numel() for patch in some) / x.numel()
    return _least_seconds(lambda: denoiser(x, sigma, some)) / share


def _least_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=_TRIAL_STEPS))
