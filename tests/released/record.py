"""What a release offers: its public names, its options, its JSON keys and a few small results.

`interface.json` and `results.npz` were recorded from commit 2209ad6. The names bind every later
release. A change that alters a default on purpose records the results again, with
`python -m tests.released.record results`, and says so in docs/upgrading.md.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pydantic
import tifffile
import typer

import distrecon
from distrecon.cli import app
from tests.processes import as_json

INTERFACE = Path(__file__).with_name("interface.json")
RESULTS = Path(__file__).with_name("results.npz")

SCANS = {
    "idt": {"size": 48, "slices": 3, "frames": 12, "beads": 2},
    "ct": {"size": 32, "slices": 4, "frames": 36, "offset": 1.5},
    "odt": {"size": 24, "slices": 6, "frames": 16},
}
EARLIER_IDT = {"calibrate": "none", "relaxation": 1, "quick_epochs": 0}
EARLIER_CT = {"prior": "tv", "strength": 1.5}
"""The options that docs/upgrading.md gives for the defaults of IDT and CT in version 0.1."""
RUNS = {
    "idt": ("idt", EARLIER_IDT),
    "idt-l1-ipa": ("idt", {"loss": "l1", "solver": "ipa", "minibatch": 2, "iterations": 8}),
    "idt-multislice": ("idt", {**EARLIER_IDT, "model": "multislice", "iterations": 6}),
    "idt-regions": ("idt", {**EARLIER_IDT, "regions": "1x2", "iterations": 8}),
    "ct": ("ct", EARLIER_CT),
    "ct-fbp": ("ct", {"solver": "direct"}),
    "ct-slabs-poisson": (
        "ct",
        {**EARLIER_CT, "regions": "2x1", "loss": "poisson", "iterations": 8},
    ),
    "ct-auto": ("ct", {"strength": "auto"}),
    "ct-admm-cnn": ("ct", {"solver": "admm", "prior": "cnn", "iterations": 3}),
    "odt": ("odt", {"prior": "tv"}),
    "odt-born-fista": ("odt", {"model": "born", "solver": "fista", "prior": "tv", "iterations": 8}),
    "odt-multislice": ("odt", {"model": "multislice", "iterations": 4}),
}


def simulate(folder):
    """Return the scan.toml of a small scan of each modality."""
    return {
        name: getattr(distrecon, f"simulate_{name}")(folder / name, **options)["scan"]
        for name, options in SCANS.items()
    }


def result(scans, name):
    modality, options = RUNS[name]
    options = options | ({"rings": "first-release"} if modality == "ct" else {})
    return distrecon.reconstruct(scans[modality], **options).volume.values


def parameters(function):
    """Return each parameter's kind, and whether it is required, in their order."""
    return {
        name: [each.kind.name, each.default is each.empty]
        for name, each in inspect.signature(function).parameters.items()
    }


def members(kind):
    """Return the fields of a record or a result, or else the methods of a class."""
    if issubclass(kind, pydantic.BaseModel):
        return sorted(kind.model_fields)
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    names = {*vars(kind), *(field.name for field in fields), *(k.__name__ for k in kind.__mro__)}
    return sorted(name for name in names if not name.startswith("_"))


def python_names():
    public = {name: getattr(distrecon, name) for name in distrecon.__all__}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    called = [name for name in public if name not in classes] + ["MatrixOperator", "PartialFourier"]
    return {
        "signatures": {name: parameters(public[name]) for name in called},
        "classes": {name: members(kind) for name, kind in classes.items()},
    }


def command_options(command=None, name="distrecon"):
    """Return, for each command, how many values each option takes and whether it is required."""
    command = command or typer.main.get_command(app)
    found = {
        name: {
            word: [0 if getattr(each, "is_flag", False) else each.nargs, each.required]
            for each in command.params
            for word in (*each.opts, *each.secondary_opts)
        }
    }
    for word, inner in getattr(command, "commands", {}).items():
        found |= command_options(inner, f"{name} {word}")
    return found


def key_paths(value, path=""):
    """Return the dotted path of every key in a JSON value."""
    if isinstance(value, list):
        return {each for item in value for each in key_paths(item, path)}
    if not isinstance(value, dict):
        return set()
    return {
        each
        for key, item in value.items()
        for each in (f"{path}{key}", *key_paths(item, f"{path}{key}."))
    }


def json_keys(folder):
    """Run the commands that need no cluster, and return the keys that each prints."""
    printed = {}

    def run(name, *words):
        printed[name] = as_json(*words)
        return printed[name]

    for name, options in SCANS.items():
        flags = [f"--{key}={value}" for key, value in options.items()]
        scan = run(f"simulate {name}", "simulate", name, "-o", folder / name, *flags)["scan"]
        dataset, volume = folder / f"{name}.zarr", folder / f"{name}.ome.zarr"
        run(f"info {name} scan", "info", scan)
        run(f"import {name}", "import", scan, "-o", dataset)
        run(f"plan {name}", "plan", dataset)
        short = "--iterations=2", "--holdout=4", "--residual"
        run(f"reconstruct {name}", "reconstruct", dataset, "-o", volume, *short)
        run(f"info {name} volume", "info", volume)
    more = "--strength=auto", "--regions=2x1", "--iterations=2"
    run("reconstruct in regions", "reconstruct", folder / "ct.zarr", "-o", folder / "r.zarr", *more)
    run("export", "export", volume, "-o", folder / "volume.npy")
    run("report", "report", volume, "-o", folder / "volume.html")
    picture = np.random.default_rng(0).integers(1, 256, (80, 80), np.uint8)
    tifffile.imwrite(image := folder / "image.tif", picture)
    tifffile.imwrite(mask := folder / "mask.tif", np.uint8(picture > 30))
    for task, *words in (["denoise"], ["deblur", "--blur-sigma=1"], ["inpaint", f"--mask={mask}"]):
        line = "restore", task, image, "-o", folder / f"{task}.npy", "--iterations=2", *words
        run(f"restore {task}", *line, "--prior=tv")
    for kind in ("denoiser", "icnn", "stepsize"):
        run(f"train {kind}", "train", kind, image, "-o", folder / kind, "--steps=1")
    matrix = distrecon.MatrixOperator(np.eye(4))
    printed["solve"] = distrecon.solve([matrix], [np.arange(4)], (2, 2), iterations=2).summary
    return {name: sorted(key_paths(each)) for name, each in printed.items()}


def main(what):
    with tempfile.TemporaryDirectory() as folder:
        if what == "results":
            scans = simulate(Path(folder))
            np.savez_compressed(RESULTS, **{name: result(scans, name) for name in RUNS})
        else:
            names = {"commands": command_options(), "json": json_keys(Path(folder))}
            INTERFACE.write_text(json.dumps(python_names() | names, indent=1) + "\n")


if __name__ == "__main__":
    main(sys.argv[1])
