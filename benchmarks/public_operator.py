"""The cost of `distrecon.operator` over its kernels, and its gain for deepinv's own solver."""

import json
import subprocess
import sysconfig
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import distrecon
from benchmarks.deepinv_race import PEER, ROOT, has_peer
from benchmarks.harness import Figure, race
from benchmarks.scans import leds, optics
from distrecon.numerics import arrays

_IDT = optics(slices=17)
_ODT = {"modality": "odt", "wavelength_um": 0.6, "pixel_um": 0.15, "medium_index": 1.333}
GEOMETRIES = {
    "CT, 512² × 32 from 180 views": {
        "modality": "ct",
        "frame_shape": (32, 512),
        "angles_deg": np.arange(180),
        "pixel_um": 2,
    },
    "IDT, 512² × 17 from 60 frames": _IDT
    | {
        "modality": "idt",
        "frame_shape": (512, 512),
        "illumination": leds(60, _IDT["objective_na"]),
    },
    "ODT, 128³ from 90 views": _ODT | {"frame_shape": (128, 128), "angles_deg": 4 * np.arange(90)},
}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    for name, geometry in GEOMETRIES.items():
        yield from _over_the_kernels(name, distrecon.operator(geometry))
    if not has_peer():
        return
    line = [PEER, "-m", "benchmarks.deepinv_ct_peer", sysconfig.get_path("purelib")]
    found = json.loads(subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    for name, (seconds, snr_db) in found.items():
        yield Figure(f"deepinv's PnP on {name} ({snr_db:.1f} dB)", seconds, "s")
    ours = found.pop("distrecon")[0]
    yield Figure("  ours is faster by", min(found.values())[0] / ours, "×", at_least=5)


def _over_the_kernels(name: str, module: Any) -> Iterator[Figure]:
    """Time the module beside a bare kernel, which gets and returns arrays with margins."""
    model = module._modelled.model
    basis, kernel = model.basis, model.operator(range(module.frames_shape[0]), arrays.CPU)
    padded_x, padded_y = torch.rand(model.volume_shape), torch.rand(kernel.frames_shape)
    y = module(x := torch.rand(module.volume_shape))

    def bare_adjoint() -> object:
        kernel.add_adjoint(padded_y, total := arrays.zeros(basis.shape))
        return basis.synthesise(total)

    for direction, rivals in {
        "forward": (lambda: module(x), lambda: kernel.forward(basis.analyse(padded_x))),
        "adjoint": (lambda: module.adjoint(y), bare_adjoint),
    }.items():
        seconds = race(dict(zip(("module", "bare"), rivals, strict=True)))
        yield Figure(f"{name}, {direction}", seconds["module"], "s")
        yield Figure("  over the bare kernel", seconds["module"] / seconds["bare"], at_most=1.2)
