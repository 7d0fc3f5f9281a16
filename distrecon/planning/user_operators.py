"""Plan the solution of a user's own operators and measurements."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from distrecon.errors import InputError
from distrecon.feedback import SilentNotes, listing
from distrecon.losses import LOSSES, TermBuilder
from distrecon.losses.exposure import LINEAR
from distrecon.modalities.common.regions.layout import Layout
from distrecon.numerics.arrays import Floats
from distrecon.operators.custom import CustomModel, LinearOperator
from distrecon.operators.protocols import Window
from distrecon.operators.user.linearised import find_small_change, linearised
from distrecon.operators.user.nonlinear import NonlinearCustomModel
from distrecon.operators.user.probe import Probed, probe
from distrecon.planning.given_start import start_values
from distrecon.planning.load import Load
from distrecon.planning.memory_model import MemoryModel
from distrecon.planning.partition import count_block_arrays, make_schedule, split_off_holdout
from distrecon.planning.plan import Plan, Region
from distrecon.planning.resources import ClusterResources
from distrecon.settings import CustomSettings


@dataclasses.dataclass(frozen=True)
class _Measurements:
    """A `FrameSource` in memory. It travels to the workers with the plan."""

    blocks: Sequence[Floats]
    background: float

    def read(self, indices: Sequence[int], region: Window) -> Floats:
        (index,) = indices
        return self.blocks[index].reshape(1, 1, -1) - np.float32(self.background)


def plan_custom(
    operators: Sequence[object],
    measurements: Sequence[NDArray[Any]],
    settings: CustomSettings,
    resources: ClusterResources,
) -> Plan:
    """Check the operators, and make each a block. The measurements are float32 or complex64."""
    settings = settings.with_start(has_good_start=False)
    if any(map(np.iscomplexobj, measurements)):
        _check_for_complex_measurements(settings)
    start = _start(settings, resources)
    blocks = [
        probe(given, f"Operator {i}", start, torch.from_numpy(measured))
        for i, (given, measured) in enumerate(zip(operators, measurements, strict=True))
    ]
    if all(block.is_linear for block in blocks):
        pairs = [(block.function, block.measured) for block in blocks]
        return _plan_linear(pairs, start.device, settings, resources)[0]
    return _plan_nonlinear(blocks, start, settings, resources)


def _start(settings: CustomSettings, resources: ClusterResources) -> Tensor:
    """Return the unknowns that the solver starts from, on the device that the plan will have."""
    usual = settings.device or ("cuda" if resources.gpu else "cpu")
    start = torch.zeros(settings.shape, device="cpu" if resources.workers else usual)
    if settings.initial is None:
        return start
    if (values := start_values(settings.initial)).shape != settings.shape:
        raise InputError(
            f"initial has the shape {values.shape}. Give an array of the shape {settings.shape}."
        )
    return start.copy_(torch.from_numpy(values.copy()))


def _plan_linear(
    blocks: Sequence[tuple[LinearOperator, Tensor]],
    device: torch.device,
    settings: CustomSettings,
    resources: ClusterResources,
) -> tuple[Plan, CustomModel]:
    operators, measurements = zip(*blocks, strict=True)
    model = CustomModel(operators, settings.shape, [block.shape for block in measurements])
    model.measure_gains(device)
    prior, loss = settings.build_prior(), LOSSES[settings.loss]
    fitted, held_out = split_off_holdout(list(range(len(operators))), settings)
    kept, notes = count_block_arrays(settings, model.has_closed_forms), SilentNotes()
    load = Load(1, len(operators), 0, kept, closed_form=model.has_closed_forms)
    exposure = None if loss.plain else replace(LINEAR, dark=LINEAR.dark + settings.background)
    window = slice(0, 1), slice(0, model.frame_pixels)
    plan = Plan(
        (Region(window, model, loss.plain or loss.counted, exposure),),
        Layout(window),
        _Measurements([block.numpy() for block in measurements], settings.background),
        tuple((index,) for index in (*fitted, *held_out)),
        make_schedule(len(fitted), settings, resources.workers, notes),
        prior,
        settings.noise,
        settings,
        resources,
        load,
        MemoryModel(model, prior, load, settings, resources).share_out(),
        tuple(notes),
    )
    return plan, model


def _plan_nonlinear(
    blocks: Sequence[Probed], start: Tensor, settings: CustomSettings, resources: ClusterResources
) -> Plan:
    """Return a plan that takes its scales from the problem's linearisation at the start."""
    term = _nonlinear_term(settings, [block.is_linear for block in blocks].index(False))
    fitted, _ = split_off_holdout(list(range(len(blocks))), settings)
    small_change = find_small_change([blocks[i] for i in fitted], start, settings.background)
    pairs = [linearised(block, start, small_change) for block in blocks]
    linear, linear_model = _plan_linear(pairs, start.device, settings, resources)
    model = NonlinearCustomModel(linear_model, [block.function for block in blocks], small_change)
    keeps_volume = not (settings.traits.batch or settings.traits.needs_gradient)
    load = linear.load._replace(keeps_volume=keeps_volume, is_linear=False)
    return replace(
        linear,
        regions=(Region(linear.region.window, model, term),),
        frames=_Measurements([block.measured.numpy() for block in blocks], settings.background),
        load=load,
        memory=MemoryModel(model, linear.prior, load, settings, resources).share_out(),
        start=replace(linear, settings=settings.without_arrays()),
    )


def _nonlinear_term(settings: CustomSettings, block: int) -> TermBuilder:
    """Return the loss's term, or refuse the settings that this non-linear block rules out."""
    if (term := LOSSES[settings.loss].nonlinear) is None:
        able = listing(name for name, loss in LOSSES.items() if loss.nonlinear)
        raise InputError(
            f"Operator {block} is not linear, and the loss {settings.loss} needs linear operators. "
            f"Choose from {able}."
        )
    if not settings.traits.prior_use:
        raise InputError(
            f"Operator {block} is not linear, and the solver {settings.solver_name} needs linear "
            "operators. Choose the solver ipa-vr."
        )
    return functools.partial(term, has_jacobian=True)


def _check_for_complex_measurements(settings: CustomSettings) -> None:
    if not LOSSES[settings.loss].plain:
        able = listing(name for name, loss in LOSSES.items() if loss.plain)
        raise InputError(
            f"The loss {settings.loss} needs counts, and the measurements are complex. "
            f"Choose from {able}."
        )
    if settings.background:
        raise InputError(
            "`background` is for real measurements. Subtract it yourself, and drop it."
        )
