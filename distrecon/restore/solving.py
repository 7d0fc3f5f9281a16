"""Restore one channel, with any solver and prior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from distrecon.errors import RunError
from distrecon.feedback import Progress
from distrecon.losses.absolute import AbsoluteDeviations
from distrecon.losses.least_squares import LeastSquares
from distrecon.losses.term import Term
from distrecon.numerics import arrays, devices
from distrecon.numerics.arrays import Floats
from distrecon.priors.patches import PatchedDenoiser
from distrecon.priors.protocols import Prior
from distrecon.restore.channels import Channel
from distrecon.restore.regularisation import DELTA, Regularisation, regularisation_for
from distrecon.restore.tasks import Observation, Task
from distrecon.settings import RestoreSettings
from distrecon.solvers.blocks import BlockFunction, Mean, Total, with_numbers_read
from distrecon.solvers.fit import measure_fit, objective
from distrecon.solvers.loop import StopReason, solve
from distrecon.solvers.minibatches import Schedule
from distrecon.solvers.problem import ClosedForms, Problem, Scales
from distrecon.solvers.scaled_prior import ScaledPrior

_TAU = 3.0  # RED's τ times γ
_RIDGE = 100.0  # times the noise's variance over the contrast's square


class Restored(NamedTuple):
    """A channel's values (z, y, x), and how they were found."""

    values: Floats
    iterations: int
    stop_reason: StopReason
    parameters: dict[str, Any]
    objective: float | None = None


@dataclass(frozen=True)
class _OneBlock:
    """The `Blocks` of a single term in memory."""

    term: Term[Any]

    def mean(self, function: BlockFunction, blocks: Sequence[int], *volumes: Tensor) -> Mean:
        total = Total(volumes[0].shape, volumes[0].device)
        results = with_numbers_read({0: function(self.term, total, *volumes)})
        return Mean(torch.empty(0) if total.coefficients is None else total.volume, results)


@dataclass(frozen=True)
class Restorer:
    """The task, prior and settings for an image. Calling it restores one channel."""

    task: Task
    prior: Prior | None
    settings: RestoreSettings
    progress: Progress

    def __call__(self, channel: Channel, noise: float) -> Restored:
        if not channel.contrast:
            return Restored(channel.filled, 0, "no_signal", {})
        chosen = regularisation_for(self.prior, channel, noise, self.task.defaults, self.settings)
        device = devices.chosen(self.settings.device)
        if not self.settings.denoises_once:
            return self._solved(channel, noise, chosen, device)
        x = torch.from_numpy(channel.filled)[None].to(device)
        if self.prior is not None:
            scaled = ScaledPrior(self.prior, PatchedDenoiser(self.prior), channel.contrast)
            x = scaled.denoise_fully(x, math.sqrt(chosen.weight))
        if not x.isfinite().all():
            raise RunError("The prior returned values that are not finite. Check it, and --sigma.")
        return Restored(x[0].cpu().numpy(), 1, "iterations", {"solver": None})

    def _solved(
        self, channel: Channel, noise: float, chosen: Regularisation, device: torch.device
    ) -> Restored:
        settings, observed = self.settings, self.task.observation(channel, device)
        problem = self._problem(observed, channel.contrast, noise, chosen)
        suited = {"gamma": chosen.gamma, "tau": _TAU / chosen.gamma, "fidelity": chosen.fidelity}
        limits = settings.most_iterations, settings.tolerance_at(channel.contrast)
        solution = solve(settings.build_solver(**suited), problem, *limits, self._report)
        fit = measure_fit(problem.blocks, [0], solution.x)
        used = {
            **dict(zip(("iterations", "tolerance"), limits, strict=True)),
            **{name: getattr(chosen, name) for name in ("weight", "unit", "fidelity", "beta")},
            **solution.parameters,
        }
        values = solution.x[0][observed.window].cpu().numpy()
        value = objective(problem, solution, fit)
        return Restored(values, solution.iterations, solution.stop_reason, used, value)

    def _problem(
        self, observed: Observation, contrast: float, noise: float, chosen: Regularisation
    ) -> Problem:
        prior, operator, initial = self.prior, observed.operator, observed.initial
        term, delta = LeastSquares(operator, observed.frames, 1.0), None
        if self.settings.is_robust:
            delta = DELTA * contrast
            term = AbsoluteDeviations(operator, observed.frames, 1.0, delta=delta)
        is_plain = term.is_complete and delta is None
        denoise = PatchedDenoiser(prior) if prior else lambda x, sigma: x
        share = max(noise / contrast, self.task.defaults.least_noise, torch.finfo().eps)
        closed_forms = ClosedForms(
            normal=operator,
            back_projection=operator.adjoint(observed.frames) if is_plain else None,
            lipschitz=operator.largest_gain,
            least_curvature=observed.least_curvature(chosen.stiffness),
            target=observed.target,
            delta=delta,
        )
        return Problem(
            _OneBlock(term),
            Schedule(1, 1),
            ScaledPrior(prior, denoise, contrast, chosen.unit),
            chosen.weight,
            Scales(operator.largest_gain, contrast, self.settings.factor * _RIDGE * share**2),
            arrays.copy(initial, arrays.empty(initial.shape, initial.device)),
            closed_forms,
        )

    def _report(self, _: str, done: int, total: int | None, /) -> None:
        self.progress(self.task.stage, done, total)
