"""Record the views with noise, and write them as a microscope would."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distrecon.feedback import Progress
from distrecon.io.volume import write_volume
from distrecon.modalities.common.simulation.folder import TRUTH
from distrecon.modalities.common.simulation.propagation import ComplexField
from distrecon.modalities.odt.simulation.options import OBJECTIVE_NA, OdtSimulation
from distrecon.modalities.odt.simulation.views import Views, scanned_views, turning_views

_REFERENCE = -0.31, -0.33  # cycles a pixel; the side band then just clears the central one


def write_odt_scan(simulation: OdtSimulation, folder: Path, progress: Progress) -> dict[str, Any]:
    """Write fields or holograms, their views, scan.toml and the truth into a new folder.

    Returns the beads, in the coordinates of the truth. Where they overlap, they add up.
    """
    s, generator = simulation, np.random.default_rng(simulation.seed)
    folder.mkdir(parents=True)
    views = (scanned_views if s.illumination_na else turning_views)(s, folder, generator)

    def fields() -> Iterator[ComplexField]:
        for done, field in enumerate(views.fields, 1):
            yield field
            progress("Propagating light", done, s.frames)

    write = _write_holograms if s.holograms else _write_fields
    keys = {
        "modality": '"odt"',
        **write(s, views._replace(fields=fields()), folder, generator),
        **views.keys,
        **s.optics.model_dump(exclude={"modality", "distance_um"}),
    }
    (folder / "scan.toml").write_text("".join(f"{key} = {text}\n" for key, text in keys.items()))
    record = {"simulation": s.model_dump(), "beads": list(map(dataclasses.asdict, views.beads))}
    write_volume(views.truth, views.grid, str(folder / TRUTH), record)
    return {"beads": record["beads"]}


def _write_fields(
    s: OdtSimulation, views: Views, folder: Path, generator: np.random.Generator
) -> dict[str, object]:
    def noisy(field: ComplexField) -> NDArray[Any]:
        noise = generator.normal(0, 0.5 / math.sqrt(s.photons), (2, *field.shape))
        return np.asarray(field + noise[0] + 1j * noise[1])

    _write_stack(folder / "fields.npy", "<c8", (s.frames, s.rows, s.size), map(noisy, views.fields))
    return {"frames": '"fields.npy"'}


def _write_holograms(
    s: OdtSimulation, views: Views, folder: Path, generator: np.random.Generator
) -> dict[str, object]:
    """Add an equally bright reference wave, whose phase drifts, and count photons."""
    rows, columns = np.indices((s.rows, s.size), sparse=True)

    def wave(cycles: Iterable[float], turns: float = 0) -> NDArray[np.complex128]:
        down, across = cycles
        return np.asarray(np.exp(1j * math.tau * (down * rows + across * columns + turns)))

    def hologram(field: ComplexField | float, tilt: tuple[float, float]) -> NDArray[Any]:
        light = field * wave(na * s.optics.pixel_um / s.optics.wavelength_um for na in tilt)
        intensity = abs(light + wave(_REFERENCE, generator.uniform())) ** 2 / 2
        return np.asarray(generator.poisson(s.photons * intensity))

    holograms = map(hologram, views.fields, itertools.cycle(views.tilts))
    _write_stack(folder / "holograms.npy", "<f4", (s.frames, s.rows, s.size), holograms)
    references = (hologram(1, tilt) for tilt in views.tilts)
    _write_stack(folder / "references.npy", "<f4", (len(views.tilts), s.rows, s.size), references)
    files = {key: f'"{key}.npy"' for key in ("holograms", "references")}
    return {**files, "objective_na": OBJECTIVE_NA}


def _write_stack(
    path: Path, dtype: str, shape: tuple[int, int, int], frames: Iterable[NDArray[Any]]
) -> None:
    with path.open("wb") as file:  # not mapped, or a full disk would be fatal
        header = {"descr": dtype, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        for frame in frames:
            file.write(frame.astype(dtype).tobytes())
