"""One periodic slice from arrays, with `cnn` and no solver named, beside deepinv's closed form.

Both programs start from the same counts in memory, and both times include all set-up. deepinv
runs until it comes within 0.1 dB of our result.
"""

import json
import logging
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import distrecon
from benchmarks.deepinv_race import FRAMES, PEER, ROOT, SHORT_DB, has_peer
from benchmarks.harness import Figure
from benchmarks.ipa_paper.many_frames import PRIOR
from benchmarks.ipa_paper.tomography import CONTRAST, INPUT_SNR_DB, PIXEL_UM
from benchmarks.pictures import absent, mosaic, snr_db
from benchmarks.scans import leds, optics

BACKGROUND = 10_000


def simulated(picture: np.ndarray) -> dict[str, Any]:
    """Return a scan of the picture as a clear slice, whose frames are 16-bit counts."""
    keys = optics(slices=1) | {"pixel_um": PIXEL_UM}
    keys["illumination"] = leds(FRAMES, keys["objective_na"]).tolist()
    model = distrecon.operator(keys | {"frame_shape": picture.shape}, periodic=True)
    volume = torch.zeros(model.volume_shape)
    volume[0, 0] = CONTRAST * torch.from_numpy(picture)
    frames, generator = model(volume), torch.Generator().manual_seed(0)
    noise = frames.std() * 10 ** (-INPUT_SNR_DB / 20)
    for frame in frames:
        frame += noise * torch.randn(frame.shape, generator=generator)
    return keys | {"frames": frames.add_(1).mul_(BACKGROUND).round_().numpy().astype(np.uint16)}


def run() -> Iterator[Figure]:
    """Yield the figures."""
    logging.getLogger("distrecon").setLevel(logging.ERROR)
    if not has_peer() or absent("images-grey"):
        return
    scan = simulated(picture := mosaic())
    started = time.perf_counter()
    flat = np.full(picture.shape, BACKGROUND)
    result = distrecon.reconstruct(scan | {"background": flat}, periodic=True, **PRIOR)
    seconds = time.perf_counter() - started
    reached = snr_db(result.volume["delta_n"], picture)
    yield Figure(f"distrecon ({reached:.2f} dB)", seconds, "s")
    for stage in result.summary["stages"]:
        yield Figure(f"  {stage['name']}", stage["seconds"], "s")
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "counts"), scan.pop("frames"))
        np.save(Path(folder, "picture"), picture)
        facts = scan | {"goal_db": reached - SHORT_DB, "background": BACKGROUND, "white": CONTRAST}
        Path(folder, "facts.json").write_text(json.dumps(facts))
        line = [PEER, "-m", "benchmarks.closed_form_peer", folder]
        peer = json.loads(subprocess.run(line, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout)
    yield Figure("deepinv, with a closed form written for it", sum(peer.values()), "s")
    yield Figure("  its set-up", peer["set_up"], "s")
    yield Figure("  our time over that", seconds / sum(peer.values()), at_most=1.5)
