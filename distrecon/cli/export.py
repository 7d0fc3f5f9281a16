"""distrecon export."""

from collections.abc import Iterator
from typing import Annotated

import typer

import distrecon
from distrecon.cli.console import Result, execute
from distrecon.cli.options import Json, Overwrite, StoredVolume, flag, given, option, output


def command(
    context: typer.Context,
    volume: StoredVolume,
    output: Annotated[
        str, output("NAME.ome.tif, NAME.h5 or NAME.npy, or FOLDER/ for one TIFF a slice.")
    ],
    dtype: Annotated[
        str | None, option("Write float32, uint16 or uint8. [float32]", "NAME")
    ] = None,
    range: Annotated[
        str | None,
        option(
            "Spread these values over the grey levels, and clip the others. "
            "[all but the rarest values; for float32, all]",
            "LOW:HIGH",
        ),
    ] = None,
    box: Annotated[str | None, option("Write only these voxels.", "Z0:Z1,Y0:Y1,X0:X1")] = None,
    circle: Annotated[bool, flag("--circle", "Store 0 outside the scanned circle.")] = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Write a volume as a single file, or as a folder of TIFF slices."""
    label = "Folder:" if output.endswith("/") else "File:"
    execute(
        lambda progress: distrecon.export(**given(context), progress=progress),
        lambda written: [f"{label} {written['output']}", *_lines(written)],
        as_json,
    )


def _lines(written: Result) -> Iterator[str]:
    shape = " × ".join(map(str, written["shape"]))
    voxel = " × ".join(f"{side:.6g}" for side in written["voxel_um"])
    unit = "µm" if written["calibrated"] else "detector pixels"
    yield f"It holds {shape} (c, z, y, x) values as {written['dtype']}."
    yield f"A voxel measures {voxel} {unit} (z, y, x)."
    windows = zip(written["channels"], written["range"] or (), written["clipped"], strict=False)
    for channel, (low, high), share in windows:
        yield (
            f"The window of {channel} is {low:.7g}:{high:.7g}, and {100 * share:.3g}% of its "
            "voxels were clipped."
        )
