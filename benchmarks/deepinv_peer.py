"""deepinv's side of `deepinv_race`. It runs in deepinv's environment, without distrecon.

    python -m benchmarks.deepinv_peer FOLDER

It tries deepinv's PnP solvers on a grid of settings, times the best, and prints JSON.
"""

import contextlib
import itertools
import json
import math
import runpy
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import deepinv
import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from benchmarks.pictures import snr_db

NETWORKS = Path(__file__).parents[1] / "distrecon" / "priors" / "networks"
CHUNK_PIXELS = 2**21  # temporaries of this size are reused, and larger ones are not
MOST_PASSES = 150


class Trial(NamedTuple):
    """One of deepinv's solvers, and its settings."""

    solver: str
    step: float
    """γ times the data's curvature, or a gradient step times the Lipschitz constant."""
    strength: float
    """Over ours."""
    inner: int = 0
    """Conjugate gradient steps in a proximal map. With 0, the map is in closed form."""
    anderson: bool = False


class Born(deepinv.physics.LinearPhysics):
    """Stored transfer functions on the half plane, for a real object. It computes Aᵀy only once."""

    def __init__(self, transfer: Tensor, frames: Tensor, gain: Tensor, inner: int) -> None:
        super().__init__(max_iter=inner, tol=1e-12, implicit_backward_solver=False)
        self.size = max(1, CHUNK_PIXELS // frames[0, 0].numel())
        self.chunks, self.frames = transfer.split(self.size), frames
        self.passes = 0
        self.back_projection: Tensor | None = None
        self.gain = gain
        self.rehearsal = False
        """Take a short cut to the same iterates, so that many settings can be tried."""

    def A(self, x: Tensor, **_: Any) -> Tensor:  # noqa: N802
        spectrum = torch.fft.rfft2(x)
        return torch.cat([torch.fft.irfft2(h * spectrum) for h in self.chunks], 1)

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:  # noqa: N802
        assert y is self.frames
        if self.back_projection is None:
            self.back_projection = self._back(y.split(self.size, 1))
        return self.back_projection

    def A_adjoint_A(self, x: Tensor, **_: Any) -> Tensor:  # noqa: N802
        self.passes += 1
        spectrum = torch.fft.rfft2(x)
        if self.rehearsal:
            return torch.fft.irfft2(self.gain * spectrum)
        return self._back(torch.fft.irfft2(h * spectrum) for h in self.chunks)

    def prox_l2(self, z: Tensor, y: Tensor, gamma: float, **_: Any) -> Tensor:
        if self.max_iter:
            return super().prox_l2(z, y, gamma)
        self.passes += 1  # nearly free, but it counts the iterations
        right = torch.fft.rfft2(z + gamma * self.A_adjoint(y))
        return torch.fft.irfft2(right / (1 + gamma * self.gain))

    def _back(self, frames: Any) -> Tensor:
        pairs = zip(self.chunks, frames, strict=True)
        return torch.fft.irfft2(
            sum(torch.fft.rfft2(y).mul_(h.conj()).sum(1, keepdim=True) for h, y in pairs)
        )


class Denoiser(torch.nn.Module):
    """Our `cnn` as a plain module, relaxed as in our solvers."""

    def __init__(self, least_sigma: float) -> None:
        super().__init__()
        self.least_sigma = least_sigma
        self.network = runpy.run_path(str(NETWORKS / "unet.py"))["UNet"]()
        weights = safetensors.torch.load_file(NETWORKS / "shipped" / "cnn.safetensors")
        self.network.load_state_dict(weights)
        self.network.to(memory_format=torch.channels_last)

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        level = max(sigma, self.least_sigma)
        padded = torch.nn.functional.pad(x / level, 4 * [self.network.halo], "reflect")
        return x - 0.95 * sigma**2 / level * self.network(padded)


class Course:
    """A problem, as `deepinv_race` stored it."""

    def __init__(self, folder: str) -> None:
        self.transfer, self.frames, self.picture = (
            torch.from_numpy(np.load(f"{folder}/{name}.npy"))
            for name in ("transfer", "frames", "picture")
        )
        self.facts = json.loads(Path(folder, "facts.json").read_text())
        self.gain = sum(h.abs().square() for h in self.transfer)
        physics = Born(self.transfer, self.frames[None], self.gain, 0)
        self.back_projection = physics.A_adjoint(physics.frames)

    def run(self, trial: Trial, most_passes: float, rehearse: bool = False) -> tuple[float, float]:
        """Return the passes and the seconds that reach the goal, or infinities."""
        physics = Born(self.transfer, self.frames[None], self.gain, trial.inner)
        if rehearse:
            physics.rehearsal, physics.back_projection = True, self.back_projection
        by_gradient = trial.solver in ("PGD", "FISTA")
        step = trial.step / float(physics.gain.max()) if by_gradient else trial.step
        solver = getattr(deepinv.optim, trial.solver)(
            data_fidelity=deepinv.optim.L2(),
            prior=deepinv.optim.PnP(Denoiser(self.facts["least_sigma"])),
            stepsize=step,
            sigma_denoiser=math.sqrt(step * trial.strength * self.facts["weight"]),
            max_iter=MOST_PASSES,
            **({"anderson_acceleration": True} if trial.anderson else {}),
        )
        reached, scoring = (math.inf, math.inf), 0.0

        def score(_module: object, _inputs: object, iterate: dict[str, Any]) -> None:
            nonlocal reached, scoring
            now = time.perf_counter()
            if snr_db(iterate["est"][0], self.picture) >= self.facts["goal_db"]:
                reached = physics.passes, now - started - scoring
                raise StopIteration
            if physics.passes >= most_passes:
                raise StopIteration
            scoring += time.perf_counter() - now

        solver.fixed_point.iterator.register_forward_hook(score)
        zero, started = torch.zeros(1, 1, *self.picture.shape), time.perf_counter()
        with contextlib.suppress(StopIteration, torch.linalg.LinAlgError):
            solver(physics.frames, physics, init=(zero, zero))
        return reached


def best(trials: list[Trial], course: Course) -> dict[str, Any]:
    """Find the trial that needs the fewest passes, and time it."""
    fewest, winner = MOST_PASSES, None
    for trial in trials:
        if (passes := course.run(trial, fewest, rehearse=True)[0]) < fewest:
            fewest, winner = passes, trial
        print(f"    {trial}: {passes} passes", file=sys.stderr)
    if winner is None:
        raise SystemExit("None of deepinv's solvers reached the goal.")
    passes, seconds = course.run(winner, MOST_PASSES)
    return {"trial": winner._asdict(), "passes": passes, "seconds": seconds}


def grid(*choices: tuple[Any, ...]) -> list[Trial]:
    """Return every combination of these choices for the fields of `Trial`."""
    return [Trial(*each) for each in itertools.product(*choices)]


if __name__ == "__main__":
    course = Course(sys.argv[1])
    plain = [
        *grid(
            ("DRS", "ADMM"), (100, 200, 50, 400), (0.125, 0.06, 0.25, 0.03, 0.5), (10, 7, 14, 20)
        ),
        *grid(("HQS",), (15,), (0.25, 0.5), (10,)),
        *grid(("FISTA",), (1.3,), (0.125, 0.25, 0.5)),
        Trial("PGD", 1.9, 0.25, anderson=True),
    ]
    closed = grid(("ADMM", "DRS"), (100, 50, 200, 25), (0.25, 0.5, 0.125, 1))
    results = {"plain": best(plain, course), "closed": best(closed, course)}
    print(json.dumps({"version": deepinv.__version__, **results}))
