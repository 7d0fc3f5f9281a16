"""Gather the facts of this machine, or of all workers, and name what is wrong."""

from pathlib import Path
from typing import Any

import torch

from distrecon.engines.launch import open_machines, run_on_connected_workers
from distrecon.errors import InputError, RunError
from distrecon.feedback import Progress, SilentNotes
from distrecon.pipeline.doctor.machine import describe_process, examine, local_devices, problems_of
from distrecon.pipeline.doctor.workers import examine_worker
from distrecon.planning.resources import computing
from distrecon.settings.runs import RunSettings

_NVIDIA_DRIVER = Path("/proc/driver/nvidia/version")


@computing()
def diagnose(settings: RunSettings, progress: Progress) -> dict[str, Any]:
    """Return the report. It has workers wherever a reconstruction would start some."""
    facts, problems, notes = describe_process(), list[str](), SilentNotes()
    if _NVIDIA_DRIVER.exists() and not torch.cuda.is_available():
        notes.add(
            "This machine has an NVIDIA driver, but torch finds no GPU. If it should, install a "
            "build of torch for CUDA that suits the driver, and check CUDA_VISIBLE_DEVICES."
        )
    # The workers examine the devices that they would compute on.
    own = [] if settings.on_ray else local_devices()
    facts["devices"] = [examine(device, progress) for device in own]
    problems += problems_of(facts["devices"], "this machine")
    facts["workers"] = _of_workers(settings, problems, progress) if settings.on_ray else []
    return facts | {"notes": list(notes), "problems": problems}


def _of_workers(
    settings: RunSettings, problems: list[str], progress: Progress
) -> list[dict[str, Any]]:
    progress("Testing the workers", 0, None)
    try:
        with open_machines(settings, unused := SilentNotes()) as resources:
            workers = run_on_connected_workers(resources, examine_worker)
    except (InputError, RunError) as error:
        problems.append(str(error))
        return []
    problems += unused  # they tell of nodes and GPUs that a run would leave out
    for each in workers:
        where = f"worker {each['worker']}"
        problems += problems_of(each["devices"], where)
        if each["exchange"] and not each["exchange"]["is_right"]:
            problems.append(f"The values that the others sent to {where} arrived changed.")
    return workers
