"""The projector beside ASTRA's CPU code, and FBP beside algotom's CPU methods.

All go from arrays to arrays on every core. ASTRA's CPU code has one thread, so its slices are dealt
to threads, which it lets run at once. The peers' results are checked before any timing.
"""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch

import distrecon
from benchmarks import rod
from benchmarks.harness import Figure, race, relative_error
from benchmarks.rod import ANGLES, CENTRE, SIZE, SLICES, VIEWS
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators.ct_model import CtModel
from distrecon.modalities.ct.operators.parallel_model import ParallelModel
from distrecon.numerics import arrays

GEOMETRY = CtGeometry(angles_deg=np.degrees(ANGLES).tolist(), centre=CENTRE)
MODEL = ParallelModel(GEOMETRY, (slice(0, SLICES), slice(0, SIZE)))


def there_and_back(volume: np.ndarray) -> np.ndarray:
    """Return AᵀA·volume."""
    operator = MODEL.operator(range(VIEWS), arrays.CPU)
    frames = operator.forward(MODEL.basis.analyse(torch.from_numpy(volume)[None]))
    operator.add_adjoint(frames, total := arrays.zeros(MODEL.basis.shape))
    return MODEL.basis.synthesise(total)[0].numpy()


def with_astra(kind: str, volume: np.ndarray) -> np.ndarray:
    """Return the same by one of ASTRA's projectors."""
    import astra

    geometries = astra.create_proj_geom("parallel", 1.0, SIZE, ANGLES), astra.create_vol_geom(SIZE)

    def of_slices(planes: np.ndarray) -> list[np.ndarray]:
        operator = astra.OpTomo(astra.create_projector(kind, *geometries))
        return [operator.BP(operator.FP(plane)) for plane in planes]

    with ThreadPoolExecutor(cores := torch.get_num_threads()) as pool:
        return np.concatenate(list(pool.map(of_slices, np.array_split(volume, cores))))


def fbp(model: CtModel, frames: np.ndarray) -> np.ndarray:
    """Return our filtered back-projection, which in a cone beam is FDK."""
    views = range(len(frames))
    operator, total = model.operator(views, arrays.CPU), arrays.zeros(model.basis.shape)
    model.inverse(views).add_share(operator, torch.from_numpy(frames), total)
    return model.basis.synthesise(total)[0].numpy()


def run() -> Iterator[Figure]:
    """Yield the figures."""
    from algotom.rec import reconstruction as algotom

    scan = rod.simulate()
    truth, frames = scan.truth, scan.attenuation
    peers = {kind: functools.partial(with_astra, kind, truth) for kind in ("linear", "line")}
    assert relative_error(with_astra("linear", truth[:2]), there_and_back(truth)[:2]) < 0.05
    seconds = race({"ours": lambda: there_and_back(truth), **peers}, rounds=1)
    for name, value in seconds.items():
        yield Figure(f"Forward and adjoint, a slice: {name}", 1e3 * value / SLICES, "ms")
    ours = seconds.pop("ours")
    yield Figure("Speed-up over ASTRA's faster one", min(seconds.values()) / ours, "×", at_least=10)

    shared = {"angles": ANGLES, "apply_log": False, "ncore": torch.get_num_threads()}
    methods = {
        "dfi": algotom.dfi_reconstruction,
        "dfi without padding": functools.partial(algotom.dfi_reconstruction, pad_rate=0),
        "fbp": functools.partial(algotom.fbp_reconstruction, gpu=False),
    }
    peers = {name: functools.partial(f, frames, CENTRE, **shared) for name, f in methods.items()}
    for peer in peers.values():
        assert np.corrcoef(peer()[:, 0].ravel(), truth[0].ravel())[0, 1] > 0.8
    whole = functools.partial(distrecon.reconstruct, scan.scan, solver="direct")
    rivals = {"ours": lambda: fbp(MODEL, frames), "ours, from counts": whole, **peers}
    seconds = race(rivals, rounds=3)
    for name, value in seconds.items():
        yield Figure(f"FBP, a slice: {name}", 1e3 * value / SLICES, "ms")
    fastest = min(seconds[name] for name in peers)
    yield Figure("Speed-up over algotom's fastest", fastest / seconds["ours"], "×", at_least=1)
