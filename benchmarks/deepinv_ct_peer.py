"""deepinv's side of `public_operator`. It runs in deepinv's environment.

    python -m benchmarks.deepinv_ct_peer SITE_PACKAGES

That folder adds what distrecon needs and this environment lacks. It prints JSON.
"""

import json
import sys
import time
from typing import Any

import deepinv
import torch

import distrecon
from benchmarks.pictures import snr_db

SIDE, VIEWS, ITERATIONS = 512, 180, 15


def ours() -> Any:
    """Return distrecon's projector as a physics of deepinv's."""
    angles = torch.arange(VIEWS) * (180 / VIEWS)
    a = distrecon.operator({"modality": "ct", "frame_shape": (1, SIDE), "angles_deg": angles})
    return deepinv.physics.LinearPhysics(
        A=lambda x, **_: a(x[:, :, None]), A_adjoint=lambda y, **_: a.adjoint(y)[:, :, 0]
    )


def solved(physics: Any, truth: torch.Tensor) -> tuple[float, float]:
    """Return the seconds and the SNR of a fixed number of steps, once the physics is warm."""
    frames = physics.A(truth)
    ones = torch.ones_like(truth)
    solver = deepinv.optim.FISTA(
        data_fidelity=deepinv.optim.L2(),
        prior=deepinv.optim.PnP(deepinv.models.TVDenoiser(n_it_max=5)),
        stepsize=float(1 / physics.A_adjoint(physics.A(ones)).max()),
        sigma_denoiser=1e-3,
        max_iter=ITERATIONS,
    )
    started = time.perf_counter()
    x = solver(frames, physics, init=(0 * ones, 0 * ones))
    return time.perf_counter() - started, snr_db(x, truth[0, 0])


if __name__ == "__main__":
    sys.path.append(sys.argv[1])
    phantom = deepinv.utils.phantoms.generate_shepp_logan(SIDE).float()[None, None]
    results = {"distrecon": solved(ours(), phantom)}
    for is_parallel in (True, False):
        for is_exact in (True, False):
            own = deepinv.physics.Tomography(
                VIEWS,
                SIDE,
                circle=True,
                parallel_computation=is_parallel,
                adjoint_via_backprop=is_exact,
                normalize=False,
            )
            name = f"its own, parallel {is_parallel}, exact adjoint {is_exact}"
            results[name] = solved(own, phantom)
    print(json.dumps(results))
