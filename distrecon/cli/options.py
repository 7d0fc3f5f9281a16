"""Options that several commands share."""

from collections.abc import Mapping
from typing import Annotated, Any

import typer

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier output.")]


def output(description: str) -> Any:
    """Declare -o."""
    return typer.Option("--output", "-o", metavar="PATH", help=description)


def option(description: str, metavar: str = "N") -> Any:
    """Declare an option whose default is left to the API."""
    return typer.Option(help=description, metavar=metavar, show_default=False)


def flag(name: str, description: str) -> Any:
    """Declare an option that takes no value."""
    return typer.Option(name, help=description)


Strength = Annotated[float | None, option("Multiplies the prior's weight. [1]", "X")]
Weights = Annotated[str | None, option("A network's weights. [the shipped ones]", "FILE")]
Precision = Annotated[str | None, option("Of a network: float32 or bfloat16. [float32]", "NAME")]


def given(context: typer.Context) -> Mapping[str, Any]:
    """Return the arguments that the user gave, for the API function with the same names."""
    return {k: v for k, v in context.params.items() if v is not None and k != "as_json"}
