"""Options that several commands share."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, TypeVar

import typer

Command = TypeVar("Command", bound=Callable[..., None])

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on stdout.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace an earlier output.")]
SettingsFile = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="Take options from a settings file. Others overrule it."),
]
MoreInputs = Annotated[list[str] | None, typer.Argument(metavar="INPUT", hidden=True)]
StoredVolume = Annotated[str, typer.Argument(help="A volume that distrecon wrote.")]


def output(description: str) -> Any:
    """Declare -o."""
    return typer.Option("--output", "-o", metavar="PATH", help=description)


def option(description: str, metavar: str = "N") -> Any:
    """Declare an option whose default is left to the API."""
    return typer.Option(help=description, metavar=metavar, show_default=False)


def flag(name: str, description: str) -> Any:
    """Declare an option that takes no value."""
    return typer.Option(name, help=description)


Strength = Annotated[str | None, option("Multiply the prior's weight by X. [1]", "X")]
Weights = Annotated[str | None, option("Load a network's weights. [the shipped ones]", "FILE")]
Precision = Annotated[str | None, option("Run a network in float32 or bfloat16. [float32]", "NAME")]
Iterations = Annotated[int | None, option("Stop after N iterations. [depends on the solver]")]
Tolerance = Annotated[
    float | None,
    option(
        "Stop when a pass over the data changes the result by less than this share (for pde: "
        "when no pixel changes by this much). 0 never stops early. [depends on the solver]",
        "X",
    ),
]
Relaxation = Annotated[
    float | None, option("Over-relax ipa-vr, by up to 2. [1; 1.7 for IDT's Born]", "X")
]
Gamma = Annotated[float | None, option("Set the penalty of IPA and ADMM. [from the data]", "X")]
Step = Annotated[
    float | None, option("Set a gradient solver's or pdhg's step. [from the data]", "X")
]
Tau = Annotated[float | None, option("Set the τ of the solver red. [from the data]", "X")]
Scheme = Annotated[
    str | None,
    option(
        "Choose how pde steps in time: second-order, first-order, semi-implicit or "
        "gradient-descent. [second-order]",
        "NAME",
    ),
]
Damping = Annotated[str | None, option("Damp pde by a number, or nesterov. [from the data]", "X")]
Diminishing = Annotated[bool, flag("--diminishing", "Divide the k-th step of subgradient by k.")]
Continuation = Annotated[
    bool, flag("--continuation", "Start fista, ista or sgd with a high weight, and lower it.")
]
Scaling = Annotated[str | None, option("Learned steps are diagonal or scalar. [diagonal]", "NAME")]


def sharing(declarations: Callable[..., None]) -> Callable[[Command], Command]:
    """Return a decorator that puts a function's parameters in place of a command's `**`."""

    def declare(command: Command) -> Command:
        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        required = [parameter for parameter in own if parameter.default is parameter.empty]
        declared = inspect.signature(declarations).parameters.values()
        shared = [each for each in declared if each.name not in {p.name for p in own}]
        command.__signature__ = inspect.Signature([*required, *shared, *own[len(required) :]])  # type: ignore[attr-defined]
        return command

    return declare


def given(context: typer.Context) -> Mapping[str, Any]:
    """Return the arguments that the user gave, for the API function with the same names.

    A flag that was left out is not among them, and so cannot overrule a settings file. Several
    inputs become a list in `source`.
    """
    unset = {each.name for each in context.command.params if each.default is False}
    arguments = {
        name: value
        for name, value in context.params.items()
        if value is not None and name != "as_json" and (value or name not in unset)
    }
    if more := arguments.pop("more_sources", None):
        arguments["source"] = [arguments["source"], *more]
    return arguments
