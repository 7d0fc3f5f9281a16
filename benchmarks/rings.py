"""Ring removal beside algotom's best method, for each kind of stripe.

It needs algotom: pip install 'distrecon[peers]'.
"""

import contextlib
import functools
import importlib.util
import logging
import statistics
import time
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
import scipy.ndimage
from skimage.data import shepp_logan_phantom
from skimage.transform import radon, resize

import distrecon
from benchmarks.harness import Figure
from distrecon.feedback import SilentNotes, silent
from distrecon.modalities.ct.importing.rings import find_rings
from tests import discs, stripes

Method = Callable[[np.ndarray], np.ndarray]

_COLUMNS, _PHOTONS, _RULES = 256, 2e4, ("auto", "strong")
_HALF_TURN, _FULL_TURN = np.arange(240) * 0.75, np.arange(360.0)


def run() -> Iterator[Figure]:
    """Yield the figures."""
    logging.getLogger("distrecon").setLevel(logging.ERROR)
    yield from _times()
    if importlib.util.find_spec("algotom") is None:
        print("  skipped the rest: algotom is not installed")
        return
    samples = _samples()
    for number, kind in enumerate(stripes.KINDS):
        rows = [_compare(*each, kind, 100 * number + n) for n, each in enumerate(samples)]
        for measure in ("in the slice", "in the stripes"):
            means = {
                name: statistics.mean(row[measure][name] for row in rows)
                for name in rows[0][measure]
            }
            yield Figure(f"{kind}, error left {measure}: algotom's best", means["algotom"])
            for rule in _RULES:
                yield Figure(f"  {rule}", means[rule], at_most=round(means["algotom"], 3))
    yield from _walls()


def _samples() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return sinograms without stripes, with their angles."""
    head = radon(resize(shepp_logan_phantom(), (_COLUMNS + 1,) * 2), _HALF_TURN).T
    head = (head[:, 1:] + head[:, :-1]) * 0.75 / head.max()
    counts = np.random.default_rng(0).poisson(_PHOTONS * np.exp(-head))
    in_tube = stripes.grains(_COLUMNS, 12, 15) + stripes.capillary(_COLUMNS, 1.0)
    return [
        (-np.log(counts / _PHOTONS), _HALF_TURN),
        (stripes.noisy(stripes.grains(_COLUMNS, 11), _COLUMNS, _HALF_TURN), _HALF_TURN),
        (stripes.noisy(in_tube, _COLUMNS, _FULL_TURN), _FULL_TURN),
    ]


def _algotom() -> ModuleType:
    return importlib.import_module("algotom.prep.removal")


@functools.cache
def _methods() -> list[Method]:
    """Return algotom's methods, each with several settings. They take transmissions."""
    removal, with_ = _algotom(), functools.partial
    return [
        *(with_(removal.remove_stripe_based_sorting, size=n) for n in (3, 5, 9, 21, 61)),
        *(with_(removal.remove_stripe_based_filtering, sigma=8, size=n) for n in (5, 11, 31)),
        *(with_(removal.remove_stripe_based_fitting, order=1, sigma=n) for n in (10, 30)),
        *(with_(removal.remove_stripe_based_normalization, sigma=n) for n in (2, 5, 15)),
        *(with_(removal.remove_stripe_based_wavelet_fft, level=n) for n in (2, 4)),
        *(with_(removal.remove_stripe_based_interpolation, size=n, norm=False) for n in (11, 51)),
        *(with_(removal.remove_large_stripe, size=n, snr=s) for n, s in ((41, 3), (81, 1.5))),
        *(with_(removal.remove_dead_stripe, size=21, residual=each) for each in (False, True)),
        *(with_(removal.remove_all_stripe, la_size=61, sm_size=n) for n in (5, 21)),
    ]


def _by_algotom(values: np.ndarray) -> Iterator[np.ndarray]:
    for method in _methods():
        with contextlib.suppress(ValueError):  # its detectors refuse some smooth sinograms
            yield -np.log(method(np.exp(-values).astype(np.float32)).clip(1e-4))


def _slice(values: np.ndarray, angles: np.ndarray, rule: str = "none") -> np.ndarray:
    scan = {"modality": "ct", "frames": values, "values": "attenuation", "angles_deg": angles}
    found = distrecon.reconstruct(scan, solver="direct", centre=(_COLUMNS - 1) / 2, rings=rule)
    return np.asarray(found.volume["mu"][0])


def _compare(
    sound: np.ndarray, angles: np.ndarray, kind: str, seed: int
) -> dict[str, dict[str, float]]:
    """Return the errors that are left, as shares of those without ring removal."""
    values = stripes.striped(sound, kind, seed)
    theirs, truth = list(_by_algotom(values)), _slice(sound, angles)
    best = min(theirs, key=lambda each: stripes.slice_error(each - sound))
    slices = {rule: _slice(values, angles, rule) for rule in (*_RULES, "none")}
    slices["algotom"] = _slice(best, angles)
    whole = {name: float(np.linalg.norm(each - truth)) for name, each in slices.items()}
    is_stripe = abs(values - sound).max(0) > 1e-3

    def within(found: np.ndarray) -> float:
        return float(np.linalg.norm((found - sound)[:, is_stripe]))

    local = {rule: within(stripes.corrected(values, angles, rule)) for rule in _RULES}
    local["algotom"] = min(map(within, theirs))
    return {
        "in the slice": {name: error / whole["none"] for name, error in whole.items()},
        "in the stripes": {name: error / within(values) for name, error in local.items()},
    }


def _walls() -> Iterator[Figure]:
    """Yield the least share of a capillary's wall that is kept, among stripes of all kinds."""
    kept: dict[str, list[float]] = {}
    for seed, off_axis in enumerate((0, 0.5, 2)):
        tube = stripes.capillary(_COLUMNS, off_axis)
        sound = stripes.noisy(stripes.grains(_COLUMNS, seed) + tube, _COLUMNS, _HALF_TURN)
        values = stripes.striped(sound, "mixed", seed)
        slices = {rule: _slice(values, _HALF_TURN, rule) for rule in _RULES}
        theirs = -np.log(_algotom().remove_all_stripe(np.exp(-values)))
        slices["algotom's remove_all_stripe"] = _slice(theirs, _HALF_TURN)
        wall, truth = discs.picture(tube, _COLUMNS), _slice(sound, _HALF_TURN)
        for name, each in slices.items():
            kept.setdefault(name, []).append(float((each * wall).sum() / (truth * wall).sum()))
    for name, shares in kept.items():
        least = 0.95 if name in _RULES else None
        yield Figure(
            f"Share of a capillary's wall that is kept, {name}", min(shares), at_least=least
        )


def _times() -> Iterator[Figure]:
    """Yield the processor time of the search and the removal, for 1,801 views of 2,560 columns."""
    angles, rng = np.linspace(0, 180, 1801), np.random.default_rng(0)
    small = discs.sinogram(stripes.grains(_COLUMNS, 0, 10), angles, _COLUMNS).astype(np.float32)
    sound = scipy.ndimage.zoom(small, (1, 10), order=3)
    for rows, most in ((1, 0.4), (12, 0.06)):
        views = np.empty((len(angles), rows, sound.shape[1]), np.float32)
        for row in range(rows):
            views[:, row] = stripes.striped(sound + rng.normal(0, 0.01, sound.shape), "mixed", row)
        screened, started = stripes.screened(views, angles), time.process_time()
        found = find_rings(screened, angles, 1279.5, True, "auto", SilentNotes(), silent)
        for index, view in enumerate(views):
            found.remove(index, view, slice(None))
        seconds = (time.process_time() - started) / rows
        yield Figure(f"Time for each row, with {rows} in the scan", seconds, "s", at_most=most)
