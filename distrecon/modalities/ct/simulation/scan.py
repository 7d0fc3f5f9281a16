"""The folder of a simulated CT scan, as a scanner would save it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from distrecon.feedback import Progress
from distrecon.io.volume import write_volume
from distrecon.modalities.common.simulation.folder import TRUTH
from distrecon.modalities.ct.simulation.options import DARKS, FLATS, CtSimulation
from distrecon.modalities.ct.simulation.phantom import Doubles
from distrecon.modalities.ct.simulation.samples import built_in_sample, given_sample
from distrecon.modalities.ct.simulation.truth import true_grid

_DARK_COUNTS = 2.0  # stray light
_MOST_16_BIT_PHOTONS = 60_000


def write_ct_scan(simulation: CtSimulation, folder: Path, progress: Progress) -> dict[str, Any]:
    """Write projections, flats, darks, scan.toml and the truth into a new folder."""
    s, generator, shifts = simulation, np.random.default_rng(simulation.seed), _shifts(simulation)
    sample = given_sample(s, shifts) if s.sample else built_in_sample(s, shifts, generator)
    beam = s.photons * (1 - 0.2 * np.linspace(-1, 1, s.size) ** 2) * np.ones((s.slices, 1))

    def expose(name: str, light: Doubles) -> None:
        kind = np.uint16 if s.photons <= _MOST_16_BIT_PHOTONS else np.uint32
        counts = generator.poisson(light + _DARK_COUNTS).astype(kind)
        stored = counts.T if s.axis == "horizontal" else counts
        tifffile.imwrite(folder / "images" / f"{name}.tif", stored)

    (folder / "images").mkdir(parents=True)
    for name, count, light in (("flat", FLATS, beam), ("dark", DARKS, 0 * beam)):
        for index in range(count):
            expose(f"{name}_{index:04}", light)
    for index, integrals in enumerate(sample.views):
        expose(f"view_{index:04}", beam * np.exp(-integrals))
        progress("Projecting", index + 1, s.frames)
    (folder / "scan.toml").write_text(_scan_toml(s))
    progress("Writing the truth", 0, None)
    facts: dict[str, Any] = {"shapes": list(map(asdict, sample.shapes))}
    if s.jitter:
        facts["shifts"] = shifts.tolist()
    record = {"simulation": s.model_dump(), **facts}
    write_volume(sample.truth, true_grid(s), str(folder / TRUTH), record)
    return {"centre": s.centre, **facts}


def known_keys(s: CtSimulation) -> dict[str, Any]:
    """Return the keys of the geometry that a user would know: all but the centre and the tilt."""
    keys = {"geometry": "cone", **s.cone._asdict()} if s.cone else {"pixel_um": s.pixel_um}
    optional = {
        "centre_row": s.centre_row,
        "lamino_deg": s.lamino_deg or None,
        "feed_mm": s.feed_mm or None,
        "axis": s.axis if s.axis == "horizontal" else None,
    }
    return {**keys, **{key: value for key, value in optional.items() if value is not None}}


def _shifts(s: CtSimulation) -> Doubles:
    """Return each upright frame's shift (rows, columns). A single row moves only along itself."""
    generator = np.random.default_rng([s.seed, 1])  # its own, so that jitter keeps the sample
    return generator.normal(0, (s.jitter * (s.slices > 1), s.jitter), (s.frames, 2))


def _scan_toml(s: CtSimulation) -> str:
    step = s.span_deg / s.frames
    known = "".join(f"{key} = {json.dumps(value)}\n" for key, value in known_keys(s).items())
    tilt = f"# axis_tilt_deg = {s.axis_tilt_deg}\n" if s.axis_tilt_deg else ""
    return f"""\
modality = "ct"
frames = "images/view_*.tif"
flats = "images/flat_*.tif"
darks = "images/dark_*.tif"
angles_deg = {{ start = 0, stop = {s.span_deg - step}, step = {step} }}
{known}# centre = {s.centre}
{tilt}"""
