"""Synthetic scans, with their truth."""

import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from distrecon.api.sources import Location
from distrecon.feedback import Progress, silent
from distrecon.io import stores
from distrecon.io.outputs import Output
from distrecon.modalities.common.simulation.folder import SIMULATION, TRUTH
from distrecon.modalities.ct.simulation import CtSimulation, write_ct_scan
from distrecon.modalities.idt.simulation import IdtSimulation, write_idt_scan
from distrecon.modalities.odt.simulation import OdtSimulation, write_odt_scan


def simulate_idt(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated IDT scan. `options` are the fields of `IdtSimulation`."""
    simulation = IdtSimulation.checked(options, "Options")
    with _writing(output, overwrite, simulation.disk_bytes) as (folder, places):
        beads = [dataclasses.asdict(bead) for bead in write_idt_scan(simulation, folder, progress)]
    return {**places, "beads": beads, "parameters": simulation.model_dump()}


def simulate_ct(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated CT scan. `options` are the fields of `CtSimulation`."""
    simulation = CtSimulation.checked(options, "Options")
    with _writing(output, overwrite, simulation.disk_bytes) as (folder, places):
        shapes = [dataclasses.asdict(each) for each in write_ct_scan(simulation, folder, progress)]
    facts = {"centre": simulation.centre, "shapes": shapes, "parameters": simulation.model_dump()}
    return {**places, **facts}


def simulate_odt(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated ODT scan. `options` are the fields of `OdtSimulation`."""
    simulation = OdtSimulation.checked(options, "Options")
    with _writing(output, overwrite, simulation.disk_bytes) as (folder, places):
        beads = [dataclasses.asdict(bead) for bead in write_odt_scan(simulation, folder, progress)]
    return {**places, "beads": beads, "parameters": simulation.model_dump()}


@contextlib.contextmanager
def _writing(output: Location, overwrite: bool, size: int) -> Iterator[tuple[Path, dict[str, str]]]:
    """Yield the folder to fill, and where its scan and its truth will then lie."""
    target = Output(output, SIMULATION, overwrite)
    with target.writing():
        stores.need_space(target.work, size)
        places = {"scan": f"{target.location}/scan.toml", "truth": f"{target.location}/{TRUTH}"}
        yield Path(target.staged), places
