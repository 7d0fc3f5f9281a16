"""The doubts about which LED lit which frame."""

import functools
import math
from collections.abc import Sequence
from operator import itemgetter
from typing import cast

import numpy as np
import torch

from distrecon.feedback import Doubt
from distrecon.modalities.common.consistency.protocols import Findings, FramesInUse
from distrecon.modalities.common.consistency.table_turns import Turn
from distrecon.modalities.common.depths import DepthRange
from distrecon.modalities.common.importing.orders import text_orders
from distrecon.modalities.common.pupil import Doubles
from distrecon.modalities.idt.checks.likelihood import evidence, low_spectra
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.spectra import Spectra, busiest_window, evenly_chosen
from distrecon.numerics import arrays
from distrecon.numerics.arrays import Floats

_MOST_FRAMES, _LEAST_FRAMES = 32, 6
_MOST_SIDE, _LEAST_SIDE = 192, 24  # pixels
_SIGN_SIDE, _SIGN_SLICES = 128, 15
_CLEARER, _LEAST_GAIN = 1.15, 0.04  # of the evidence, for another reading to be believed
_ROTATIONS_DEG = -45, -22, 22, 45
_SIGNAL = 4.0  # times the noise's power


# Negating both columns mirrors the sample in depth, and fits as well. So four stand for all eight.
_TURNS = Turn(False, -1, 1), Turn(True, 1, 1), Turn(True, -1, 1)


def check_idt_frames(frames: FramesInUse) -> Findings:
    """Compare the table of LEDs with its turns and with other orders, all on the same frames."""
    geometry, indices = cast(IdtGeometry, frames.dataset.geometry), frames.indices
    chosen = evenly_chosen(indices, _MOST_FRAMES)
    if len(chosen) < _LEAST_FRAMES or min(s.stop - s.start for s in frames.window) < _LEAST_SIDE:
        return Findings()
    window = busiest_window(frames, chosen[:: len(chosen) // 2], _MOST_SIDE)
    values = np.nan_to_num(frames.dataset.frames.read(chosen, window), copy=False)
    spectra, table = low_spectra(values, geometry), np.array(geometry.illumination_na)
    leds, weigh = table[chosen], functools.partial(evidence, spectra, geometry)
    given, shuffled = map(weigh, (leds, np.random.default_rng(0).permutation(leds)))
    turned = {turn: weigh(turn.of(leds)) for turn in _TURNS}
    rotated = {angle: weigh(_rotated(leds, angle)) for angle in _ROTATIONS_DEG}
    orders = [(weigh(table[order][chosen]), how) for order, how in _orders(len(table))]
    turn, by_turn = max(turned.items(), key=itemgetter(1))
    angle, by_angle = max(rotated.items(), key=itemgetter(1))
    by_order, how = max(orders)
    if _beats(by_order, given) and by_order > max(_CLEARER * by_turn, by_angle):
        return _out_of_order(f"They fit if {how}.")
    if _beats(by_turn, max(given, shuffled)) and by_turn > by_angle:
        is_positive = _skewness(values, geometry, turn.of(leds)) > 0
        return Findings([_turned_doubt(turn if is_positive else turn.negated)])
    if _beats(by_angle, max(given, shuffled)):
        message = (
            "The table of LEDs is turned: the frames fit far better if you rotate it by about "
            f"{angle}°, from +x toward +y. For a board, add that to rotation_deg."
        )
        return Findings([Doubt("illumination", message)])
    if not _beats(given, shuffled) and _differ(spectra, frames, chosen):
        return _out_of_order("They fit them no better than in a random order.")
    return Findings()


def _out_of_order(finding: str) -> Findings:
    remedy = "List the LEDs in the order of the frames, or give a table with each file's name."
    return Findings(
        [Doubt("frame-order", f"The frames do not follow their LEDs. {finding} {remedy}")]
    )


def _rotated(leds: Doubles, angle_deg: float) -> Doubles:
    places = (leds[:, 1] + 1j * leds[:, 0]) * np.exp(1j * math.radians(angle_deg))
    return np.stack([places.imag, places.real], axis=1)


def _beats(one: float, other: float) -> bool:
    return one > _CLEARER * other + _LEAST_GAIN


def _orders(count: int) -> list[tuple[Sequence[int], str]]:
    """Return orders that a table easily gets into, with words that complete "They fit if"."""
    rows = np.arange(count)
    return [
        (rows[::-1].tolist(), "the table is read from its end"),
        (np.roll(rows, 1).tolist(), "each takes the LED of the frame before it"),
        (np.roll(rows, -1).tolist(), "each takes the LED of the frame after it"),
        *text_orders(count),
    ]


def _differ(spectra: Spectra, frames: FramesInUse, chosen: Sequence[int]) -> bool:
    """Return whether the LEDs change the frames by much more than the noise does."""
    noise = np.mean([frames.dataset.records[index].noise ** 2 for index in chosen])
    changes, whole = spectra.values.var(1), np.square(abs(spectra.values)).mean(1)
    return bool(np.quantile(changes, 0.8) > _SIGNAL * noise and np.median(changes / whole) > 0.2)


def _skewness(values: Floats, geometry: IdtGeometry, leds: Doubles) -> float:
    """Return the third moment of delta_n in a rough volume. For most samples it is positive."""
    depth = max(abs(geometry.z_um.start), abs(geometry.z_um.stop), geometry.z_um.step)
    depths = DepthRange(start=-depth, stop=depth, step=2 * depth / (_SIGN_SLICES - 1))
    changed = {"z_um": depths, "illumination_na": tuple(map(tuple, leds.tolist()))}
    rows, columns = (slice(0, min(side, _SIGN_SIDE) // 4 * 4) for side in values.shape[1:])
    model = BornModel(geometry.model_copy(update=changed), (rows, columns), periodic=True)
    every, total = range(len(leds)), arrays.zeros(model.basis.shape)
    model.operator(every, arrays.CPU).add_adjoint(torch.tensor(values[:, rows, columns]), total)
    gamma = 1 / model.voxel_gain(every) ** 2
    volume = model.normal_equations(every).solve(model.basis.synthesise(total), gamma)
    return float(volume[0].double().pow(3).sum())


def _turned_doubt(turn: Turn) -> Doubt:
    return Doubt(
        "illumination",
        f"The table of LEDs is {'swapped' if turn.is_swapped else 'mirrored'}: the frames fit far "
        f"better if you {turn}. If the sample has a lower index than its medium, {turn.negated} "
        "instead. For a board, flip_x negates na_col, flip_y negates na_row, and rotation_deg = 90 "
        "with flip_y swaps them.",
    )
