"""distrecon info."""

from collections.abc import Iterator, Mapping
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, doubt_lines, execute
from distrecon.cli.options import Json
from distrecon.feedback import counted

_LONGEST_LIST = 4


def command(
    path: Annotated[
        str, typer.Argument(help="A scan.toml, a beamline file, a dataset or a volume.")
    ],
    as_json: Json = False,
) -> None:
    """Describe a scan, a dataset or a volume."""
    execute(lambda _: distrecon.info(path), _lines, as_json)


def _lines(facts: Result, indent: str = "") -> Iterator[str]:
    for key, value in facts.items():
        if isinstance(value, Mapping):
            yield f"{indent}{key}:"
            yield from _lines(value, indent + "  ")
        elif key == "notes":
            yield from (f"note: {note}" for note in value)
        elif key == "doubts":
            yield from doubt_lines(facts)
        elif value is not None:
            yield f"{indent}{key}: {_brief(value)}"


def _brief(value: object) -> str:
    if not isinstance(value, list):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    if len(value) > _LONGEST_LIST or any(isinstance(item, list | dict) for item in value):
        return f"{counted(len(value), 'item')} (see --json)"
    return ", ".join(map(_brief, value)) or "none"
