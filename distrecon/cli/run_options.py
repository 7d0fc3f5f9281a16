"""The options that reconstruct, plan and submit share, and the headings of their --help."""

from typing import Annotated, Any

import typer.core

from distrecon.cli import options
from distrecon.cli.options import flag, option, sharing

Input = Annotated[
    str, typer.Argument(metavar="INPUT", help="A scan.toml, an instrument's file or a dataset.")
]
Resume = Annotated[bool, flag("--resume", "Continue from the checkpoint beside the output.")]
Head = Annotated[str | None, option("Use the Ray cluster whose head is there.", "HOST:PORT")]

_HEADINGS = {
    "Arguments": "source",
    "Everyday options": "output row strength holdout model crop frames exclude bin centre max_na "
    "settings strict resume overwrite wait as_json help",
    "CT": "rings align filter box projector",
    "Calibration and resolution": "calibrate calibration upsample",
    "Method": "solver prior loss nonnegative weight weights initial iterations tolerance",
    "Large scans and clusters": "memory cache regions checkpoint_every workers distribute "
    "cluster device",
}


class GroupedCommand(typer.core.TyperCommand):
    """A command whose --help has headings. Options that no heading names come last."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        rows = {each.name: each.get_help_record(ctx) for each in self.get_params(ctx)}
        for heading, names in (*_HEADINGS.items(), ("Expert solver options", "")):
            with formatter.section(heading):
                listed = [rows.pop(name, None) for name in names.split()] or rows.values()
                formatter.write_dl(list(filter(None, listed)))


@sharing
def with_run_options(
    strength: Annotated[
        str | None, option("Smooth more (above 1) or less; auto lets the data choose. [1]", "X")
    ] = None,
    prior: Annotated[
        str | None,
        option(
            "Choose the regulariser: foe (a learned field of experts), tv (total variation), "
            "beltrami, quadratic, wavelet, cnn, dncnn, icnn, bm3d or none. "
            "[foe for the linear models of a sample that turns, else tv]",
            "NAME",
        ),
    ] = None,
    weight: Annotated[
        float | None, option("Give the prior's weight itself, in place of --strength.", "X")
    ] = None,
    initial: Annotated[str | None, option("Start from this volume.", "VOLUME")] = None,
    weights: options.Weights = None,
    precision: options.Precision = None,
    solver: Annotated[
        str | None,
        option(
            "For a quick look choose direct, which is FBP for CT, backpropagation for ODT and "
            "Tikhonov for IDT. The iterative solvers are ipa-vr, ipa, admm, fista, ista, sgd, red, "
            "sgp, sgp-learned, pde, pdhg and subgradient. "
            "[ipa-vr; admm for one periodic IDT slice]",
            "NAME",
        ),
    ] = None,
    loss: Annotated[
        str | None, option("Choose l1 for outliers, or poisson for few counts. [l2]", "NAME")
    ] = None,
    nonnegative: Annotated[
        bool, flag("--nonnegative", "Forbid values below the medium's.")
    ] = False,
    model: Annotated[
        str | None,
        option(
            "Use born, rytov, multislice for dense samples, or thin for one IDT slice. "
            "[IDT: born; ODT: rytov]",
            "NAME",
        ),
    ] = None,
    periodic: Annotated[bool, flag("--periodic", "The IDT sample repeats; add no margin.")] = False,
    crop: Annotated[str | None, option("Use only these rows and columns.", "R0:R1,C0:C1")] = None,
    frames: Annotated[
        str | None, option("Use only these frames, counted from zero.", "A:B:STEP")
    ] = None,
    exclude: Annotated[
        str | None, option("Leave these frames out, like 3,7,10:20.", "LIST")
    ] = None,
    strict: Annotated[bool, flag("--strict", "Exit with code 3 if the run has a doubt.")] = False,
    bin: Annotated[int | None, option("Average N × N pixels into one (CT, ODT). [1]")] = None,
    centre: Annotated[
        float | None, option("Put the rotation axis at this column (CT, ODT). [the scan's]", "X")
    ] = None,
    rings: Annotated[
        str | None, option("Remove rings by the rule auto, strong or none (CT). [auto]", "NAME")
    ] = None,
    align: Annotated[bool, flag("--align", "Find and undo each frame's shift (CT).")] = False,
    calibrate: Annotated[
        str | None,
        option(
            "With none, measure no pupil or LEDs (IDT), and no tilt (CT). [auto]",
            "NAME",
        ),
    ] = None,
    calibration: Annotated[
        str | None, option("Use the pupil and LEDs that this run has found (IDT).", "VOLUME")
    ] = None,
    upsample: Annotated[
        int | None, option("Make the voxels N times finer than the pixels (IDT). [1]")
    ] = None,
    filter: Annotated[
        str | None, option("Filter FBP with ramp, shepp-logan or hann (CT). [ramp]", "NAME")
    ] = None,
    box: Annotated[
        str | None, option("Reconstruct only these voxels (CT).", "Z0:Z1,Y0:Y1,X0:X1")
    ] = None,
    projector: Annotated[
        str | None,
        option("Project by fourier or distance-driven (CT). [by the scan's size]", "NAME"),
    ] = None,
    max_na: Annotated[float | None, option("Use only the LEDs below this NA (IDT).", "X")] = None,
    holdout: Annotated[
        int | None, option("Set every N-th frame aside, and report how well it is predicted.")
    ] = None,
    iterations: options.Iterations = None,
    tolerance: options.Tolerance = None,
    warm_start: Annotated[
        bool | None,
        flag(
            "--warm-start/--no-warm-start", "Begin with a quick solve. [on, but not for IDT's Born]"
        ),
    ] = None,
    quick_epochs: Annotated[
        int | None, option("Improve the start of IDT's multislice or thin for N epochs. [up to 24]")
    ] = None,
    residual: Annotated[bool, flag("--residual", "Report the fixed-point residual.")] = False,
    gamma: options.Gamma = None,
    relaxation: options.Relaxation = None,
    step: options.Step = None,
    tau: options.Tau = None,
    scheme: options.Scheme = None,
    damping: options.Damping = None,
    diminishing: options.Diminishing = False,
    continuation: options.Continuation = False,
    scaling: options.Scaling = None,
    block_size: Annotated[
        int | None, option("Put up to N frames in a block. [64; IDT: 20]")
    ] = None,
    minibatch: Annotated[int | None, option("Use N blocks in each iteration. [up to 8]")] = None,
    selection: Annotated[str | None, option("Draw blocks by epoch or iid. [epoch]", "NAME")] = None,
    seed: Annotated[int | None, option("Seed the random draws of blocks. [0]")] = None,
    workers: Annotated[int | None, option("Start N Ray workers; 0 uses this process. [0]")] = None,
    distribute: Annotated[
        str | None,
        option(
            "Give each worker a shard (volume) or some frames (blocks), or let auto choose. [auto]",
            "NAME",
        ),
    ] = None,
    memory: Annotated[
        str | None, option("Plan for this much on each machine, like 2GB. [available]", "SIZE")
    ] = None,
    cache: Annotated[str | None, option("Limit the memory that caches frames.", "SIZE")] = None,
    device: Annotated[str | None, option("Compute on cpu or cuda. [GPUs if any]", "NAME")] = None,
    regions: Annotated[
        str | None, option("Solve the volume in R × C parts. [as the memory requires]", "RxC")
    ] = None,
    checkpoint_every: Annotated[
        int | None, option("Save every N iterations; with 0, only on a signal. [each minute]")
    ] = None,
) -> None:
    """Declare the shared options."""
