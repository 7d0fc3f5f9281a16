"""The options that reconstruct, plan and submit share."""

from typing import Annotated

import typer

from distrecon.cli.options import (
    Continuation,
    Damping,
    Diminishing,
    Gamma,
    Iterations,
    Precision,
    Scaling,
    Scheme,
    Step,
    Tau,
    Tolerance,
    Weights,
    flag,
    option,
    sharing,
)

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT", help="A scan.toml, a Data Exchange or NeXus file, or a dataset."
    ),
]
Resume = Annotated[bool, flag("--resume", "Go on from the checkpoint beside the output.")]
Head = Annotated[str | None, option("Use the Ray that runs there.", "HOST:PORT")]


@sharing
def with_run_options(
    strength: Annotated[
        str | None, option("Multiplies the prior's weight; auto lets the data choose. [1]", "X")
    ] = None,
    prior: Annotated[
        str | None,
        option("tv, beltrami, quadratic, wavelet, cnn, dncnn, icnn, bm3d or none. [tv]", "NAME"),
    ] = None,
    weights: Weights = None,
    precision: Precision = None,
    solver: Annotated[
        str | None,
        option(
            "ipa-vr, ipa, admm, fista, ista, sgd, red, sgp, sgp-learned, pde, pdhg, subgradient "
            "or direct. [ipa-vr]",
            "NAME",
        ),
    ] = None,
    loss: Annotated[
        str | None, option("l2; l1 for hot pixels and dust; poisson for few counts. [l2]", "NAME")
    ] = None,
    nonnegative: Annotated[
        bool, flag("--nonnegative", "CT, ODT: allow no value below zero.")
    ] = False,
    model: Annotated[
        str | None,
        option("IDT: born or multislice. ODT: rytov, born or multislice. [the first]", "NAME"),
    ] = None,
    periodic: Annotated[bool, flag("--periodic", "The sample repeats; add no margins.")] = False,
    crop: Annotated[str | None, option("Use part of each frame.", "R0:R1,C0:C1")] = None,
    bin: Annotated[int | None, option("CT, ODT: average N × N pixels into one. [1]")] = None,
    centre: Annotated[float | None, option("CT, ODT: the axis's column. [the scan's]", "X")] = None,
    max_na: Annotated[float | None, option("IDT: use only LEDs below this NA.", "X")] = None,
    holdout: Annotated[int | None, option("Hold out every N-th frame, and predict it.")] = None,
    iterations: Iterations = None,
    tolerance: Tolerance = None,
    warm_start: Annotated[
        bool | None,
        flag("--warm-start/--no-warm-start", "Start from the direct solution. [for CT and ODT]"),
    ] = None,
    residual: Annotated[bool, flag("--residual", "Report the fixed-point residual.")] = False,
    gamma: Gamma = None,
    step: Step = None,
    tau: Tau = None,
    scheme: Scheme = None,
    damping: Damping = None,
    diminishing: Diminishing = False,
    continuation: Continuation = False,
    scaling: Scaling = None,
    block_size: Annotated[int | None, option("The most frames in a block. [64; IDT: 20]")] = None,
    minibatch: Annotated[int | None, option("Blocks in an iteration. [up to 8]")] = None,
    selection: Annotated[str | None, option("Draw blocks by epoch or iid. [epoch]", "NAME")] = None,
    seed: Annotated[int | None, option("Seeds the draws. [0]")] = None,
    workers: Annotated[int | None, option("Ray workers; 0 runs in process. [0]")] = None,
    memory: Annotated[str | None, option("Budget on each machine, like 2GB.", "SIZE")] = None,
    cache: Annotated[
        str | None, option("The most memory for frames and block state.", "SIZE")
    ] = None,
    device: Annotated[str | None, option("cpu or cuda. [GPUs if any]", "NAME")] = None,
    regions: Annotated[
        str | None, option("Solve in overlapping regions. [what the memory asks for]", "RxC")
    ] = None,
    checkpoint_every: Annotated[
        int | None, option("Iterations between checkpoints; 0: only on a signal. [timed]")
    ] = None,
) -> None:
    """Declare the shared options."""
