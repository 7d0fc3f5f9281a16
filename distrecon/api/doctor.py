"""Examine this installation and its machines."""

from typing import Any

from distrecon.feedback import Progress, silent
from distrecon.pipeline.doctor.diagnose import diagnose
from distrecon.settings import RunSettings


def doctor(
    *, cluster: str | None = None, workers: int | None = None, progress: Progress = silent
) -> dict[str, Any]:
    """Return the versions, the limits and the devices, with each kernel's check and speed.

    With `cluster` or `workers`, or on several GPUs, it examines each worker and the exchange
    between them. Whatever has failed is a sentence in the result's `problems`.
    """
    return diagnose(
        RunSettings.checked({"cluster": cluster, "workers": workers}, "Options"), progress
    )
