"""Synthetic scans, with their truth."""

from pathlib import Path
from typing import Any, cast

from distrecon.feedback import Progress, silent
from distrecon.io import stores
from distrecon.io.inputs import recording
from distrecon.io.outputs.output import Output
from distrecon.modalities import MODALITIES
from distrecon.modalities.common.simulation.folder import SIMULATION, TRUTH
from distrecon.modalities.protocols import Simulator
from distrecon.modalities.sources import Location


def simulate_idt(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated IDT scan. `options` are the fields of `IdtSimulation`."""
    return _simulate("idt", output, overwrite, progress, options)


def simulate_ct(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated CT scan. `options` are the fields of `CtSimulation`."""
    return _simulate("ct", output, overwrite, progress, options)


def simulate_odt(
    output: Location, *, overwrite: bool = False, progress: Progress = silent, **options: Any
) -> dict[str, Any]:
    """Write a folder with a simulated ODT scan. `options` are the fields of `OdtSimulation`."""
    return _simulate("odt", output, overwrite, progress, options)


def _simulate(
    modality: str, output: Location, overwrite: bool, progress: Progress, options: dict[str, Any]
) -> dict[str, Any]:
    simulator = cast(Simulator, MODALITIES[modality].simulator)
    with recording() as inputs:
        simulation: Any = simulator.options.checked(options, "Options")
    target = Output(output, SIMULATION, overwrite)
    with target.writing(inputs):
        stores.need_space(target.staged, simulation.disk_bytes)
        facts = simulator.write(simulation, Path(target.staged), progress)
    places = {"scan": f"{target.location}/scan.toml", "truth": f"{target.location}/{TRUTH}"}
    return {**places, **facts, "parameters": simulation.model_dump()}
