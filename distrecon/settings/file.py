"""The settings file, which a run records and --settings takes back."""

import contextlib
import json
import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from distrecon.errors import InputError
from distrecon.feedback import Notes, plain
from distrecon.io import signatures, stores
from distrecon.io.files import resolve
from distrecon.io.tables.text import read_text
from distrecon.settings.arguments import PATHS, as_options
from distrecon.settings.runs import MACHINES, Settings

_ALTERNATIVES = ({"strength", "weight"}, {"initial", "warm_start"})
_OF_THE_COMMAND = ("input", "output", "resume", "overwrite", "json", "wait", "settings")


def with_settings_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with those in the file that the key `settings` names in its place.

    An option overrules the file's value, and also the file's alternative to it, as `strength` does
    `weight`. The result has passed `Settings`, so that a fault is reported with the file's name.
    """
    given = dict(options)
    if (file := given.pop("settings", None)) is None:
        return given
    path = settings_path(file)
    chosen = {name for name, value in given.items() if value is not None and value is not False}
    overruled = {name for pair in _ALTERNATIVES if pair & chosen for name in pair}
    merged = {k: v for k, v in _read(Path(path)).items() if k not in overruled} | given
    Settings.checked(merged, f"{path}, with the other options" if given else path)
    return merged


def settings_path(file: object) -> str:
    """Return the absolute path of a settings file, or refuse what is not a local path."""
    path = stores.normalise(os.fspath(file)) if isinstance(file, str | os.PathLike) else None
    if path is None or stores.is_url(path):
        raise InputError(
            f"settings is {file!r:.60}. Give the path of a local file, such as the "
            "NAME.settings.toml beside a volume."
        )
    return path


def shaping_options(settings: Settings) -> dict[str, Any]:
    """Return the options that were given and that shape the volume, as JSON's values."""
    fields = type(settings).model_fields
    left_out = {*MACHINES, "strict", *["prior"] * _has_implied_prior(settings)}
    return {
        name: value
        for name, value in as_options(settings).items()
        if name not in left_out
        and not (value is False and name in fields and fields[name].default is False)
    }


def _has_implied_prior(settings: Settings) -> bool:
    """Return whether the solver or the weights chose the prior. It must not outlast them."""
    with contextlib.suppress(InputError):
        bare = Settings.checked({"solver": settings.solver, "weights": settings.weights}, "")
        return "prior" in bare.model_fields_set and bare.prior == settings.prior
    return False


def render_settings(settings: Settings, summary: Mapping[str, Any]) -> bytes:
    """Return the file that repeats a run. What the run found for itself is in comments.

    So the same scan gives the same volume, and another scan finds its own centre and weight.
    """
    used, given = summary["parameters"], shaping_options(settings)
    if (
        summary.get("regions_are_exact") is False
    ):  # the memory may have chosen them, and they change the volume
        given["regions"] = used["regions"]
    if summary["stop_reason"] == "callback":
        given["iterations"] = summary["iterations"]
    if settings.strict:
        given["strict"] = True
    others = {
        name: value
        for name, value in used.items()
        if name in Settings.known_keys() and value is not None and value is not False
    }
    lines = [
        signatures.settings_heading(),
        f"# The input was {json.dumps(summary['input'], ensure_ascii=False)}.",
        "# To use these options again, give this file to --settings. Edit a copy of it, because",
        "# the next run to the same output replaces it.",
        "",
        *(_line(name, value) for name, value in given.items()),
        *([] if given else ["# No option was given that shapes the volume."]),
        *(f"# The run chose {_line(k, used[k])}." for k in given if given[k] == "auto" != used[k]),
        "",
        "# The run took these from its defaults and from this scan. Another scan gets its own,",
        "# unless you remove the # before a line.",
        *(f"# {_line(k, v)}" for k, v in others.items() if k not in {*given, *MACHINES}),
        "",
        "# These say where the run worked.",
        *(f"# {_line(name, value)}" for name, value in others.items() if name in MACHINES),
    ]
    return "".join(f"{plain(line)}\n" for line in lines).encode()


def _line(name: str, value: object) -> str:
    return f"{name} = {json.dumps(value, ensure_ascii=False)}"


def _read(path: Path) -> dict[str, Any]:
    """Return a file's options under their names in Python, with paths relative to its folder."""
    if not (text := read_text(path, Notes())).strip():
        raise InputError(
            f"{path}: this file is empty. Write the options in it, or drop --settings."
        )
    try:
        written = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. Write one option on each line, like "
            'strength = 1.5 or prior = "tv", with straight quotes around text and / in paths.'
        ) from None
    if "modality" in written:
        raise InputError(
            f"{path}: this describes a scan, so give it as the input. --settings takes a file of "
            "options, such as the NAME.settings.toml beside a volume."
        )
    options: dict[str, Any] = {}
    for key, value in written.items():
        if (name := key.lstrip("-").replace("-", "_").lower()) in options:
            raise InputError(f"{path}: {name} is given twice. Remove one of the lines.")
        if name in _OF_THE_COMMAND:
            raise InputError(f"{path}: {key} belongs on the command line. Remove it from the file.")
        if isinstance(value, dict):
            raise InputError(f"{path}: a settings file has no sections. Remove the line [{key}].")
        if name in PATHS and not (isinstance(value, str) and value):
            raise InputError(f"{path}: {key} should be a path. Write it in quotes, or remove it.")
        is_local = name in PATHS and not stores.is_url(value)
        options[name] = str(resolve(path.parent, value)) if is_local else value
    return options
