"""Write settings as the command line takes them."""

from typing import Any

from distrecon.io import stores
from distrecon.settings.runs import Settings

PATHS = ("weights", "initial", "calibration")
"""The options that name a file."""


def as_options(settings: Settings) -> dict[str, Any]:
    """Return the options that were set, as the numbers, flags and text that a user would type."""
    given: dict[str, Any] = settings.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    if "crop" in given:
        given["crop"] = ",".join(f"{a}:{'' if b is None else b}" for a, b in settings.crop)
    if settings.regions:
        given["regions"] = "x".join(map(str, settings.regions))
    if settings.weights:
        given["weights"] = stores.normalise(settings.weights)
    return given


def as_arguments(settings: Settings, /, **more: Any) -> list[str]:
    """Return the options that were set, and these others, one to a word."""
    words = []
    for name, value in (as_options(settings) | more).items():
        if value is False and name == "warm_start":
            words.append("--no-warm-start")
        elif value is not False:
            words.append(f"--{name.replace('_', '-')}" + ("" if value is True else f"={value}"))
    return words
