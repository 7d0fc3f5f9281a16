"""Intensity diffraction tomography, with the LEDs of an array as the light.

geometry.py describes the microscope, and importing/ matches frames with LEDs, screens them and
divides by their background. operators/ holds the Born, multi-slice and thin models, and options.py
says which frames each can use. calibration/ measures the pupil and the LEDs from the frames.
simulation.py writes a synthetic scan of beads.

Ling, Tahir, Lin, Lee and Tian, "High-throughput intensity diffraction tomography with a
computational microscope". docs/idt.md states the model and its conventions.
"""

from dataclasses import replace

from distrecon.modalities.common.regions.grid import RegionGrid
from distrecon.modalities.common.regions.layout import Layout
from distrecon.modalities.idt.calibration.find import calibrated, find_calibration
from distrecon.modalities.idt.checks.led_table import check_idt_frames
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.importing.scan import open_idt_geometry, open_idt_scan
from distrecon.modalities.idt.operators import born_operator
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.operators.multislice import IdtMultisliceModel, MultisliceOperator
from distrecon.modalities.idt.operators.thin import ThinModel, ThinOperator
from distrecon.modalities.idt.operators.upsampled import UpsampledBornModel
from distrecon.modalities.idt.options import (
    IdtOptions,
    born_frames,
    default_model,
    nonlinear_frames,
)
from distrecon.modalities.idt.simulation import IdtSimulation, write_idt_scan
from distrecon.modalities.protocols import Calibrator, Modality, ModelKind, Simulator
from distrecon.operators.protocols import Model, Window
from distrecon.priors.protocols import Prior

_BLOCK_SIZE = 20  # the proximal map's cost grows with the cube of this, and is low up to here
_RELAXATION = 1.7  # it needs exact proximal maps


def _born(geometry: IdtGeometry, window: Window, options: IdtOptions) -> BornModel:
    kind = BornModel if options.upsample == 1 else UpsampledBornModel
    return kind(
        geometry,
        window,
        options.periodic,
        upsample=options.upsample,
        nonnegative=options.nonnegative,
    )


def _solver(geometry: IdtGeometry, options: IdtOptions) -> str | None:
    # One pass condenses the frames of a periodic slice, and ADMM then needs them no more.
    return "admm" if options.periodic and geometry.z_um.count == options.upsample == 1 else None


def _layout(whole: Window, model: Model, prior: Prior | None, options: IdtOptions) -> Layout:
    if options.periodic:
        return Layout(whole)
    grid = RegionGrid.over(whole, model.reach)
    return replace(grid, upsample=options.upsample, is_levelled=options.nonnegative)


_NONLINEAR = ModelKind(
    lambda *given: IdtMultisliceModel(_born(*given), MultisliceOperator),
    IdtOptions,
    _BLOCK_SIZE,
    is_linear=False,
    start="born",
    usable_frames=nonlinear_frames,
    usual_iterations=12,
    layout=_layout,
)

IDT = Modality(
    IdtGeometry,
    open_idt_scan,
    {
        "born": ModelKind(
            _born,
            IdtOptions,
            _BLOCK_SIZE,
            closed_form=True,
            usable_frames=born_frames,
            solver=_solver,
            relaxation=lambda options: _RELAXATION if options.upsample == 1 else None,
            usual_iterations=25,
            layout=_layout,
        ),
        "multislice": _NONLINEAR,
        "thin": _NONLINEAR._replace(
            build=lambda *given: ThinModel(_born(*given), ThinOperator),
            suits=lambda geometry: geometry.z_um.count == 1,
        ),
    },
    Simulator(IdtSimulation, write_idt_scan),
    check_frames=check_idt_frames,
    model_error=0.35,
    has_missing_cone=True,
    weight_factors={"icnn": 2},
    open_geometry=open_idt_geometry,
    calibrator=Calibrator(find_calibration, calibrated, lambda frames: 0.03 * min(frames, 200)),
    default_model=default_model,
    kernels=[born_operator.KERNEL],
)
