"""Other ways in which the sample may have moved through the beam, and their size.

To first order, each adds a multiple of some derivative of the views. That multiple is fitted to the
residual of a condition.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from distrecon.modalities.common.consistency.conditions import Condition, conditions_for, energy
from distrecon.modalities.common.consistency.miniature import Miniature
from distrecon.numerics.arrays import Floats

_LEAST_ROWS = 6
_GROUPS = 6  # of rows; an estimate's error comes from leaving out each in turn
_MOST_STEPS = 4
_SIDEWAYS = 10.0
_SURE = 4.0  # standard errors
_LEAST_LEAN = 0.6  # voxels

Change = Callable[[Floats], Floats]


class Cause(NamedTuple):
    """The size of a fault, and the share of the inconsistency that it explains."""

    size: float
    explained: float


class Lean(NamedTuple):
    """The angle in radians at which the axis's column grows with the row, and its error."""

    angle: float
    error: float

    def blurs(self, slices: float) -> bool:
        """Return whether it is sure, and enough to blur the first and last of so many slices."""
        return abs(self.angle) >= _SURE * self.error and abs(self.angle) * slices / 2 > _LEAST_LEAN


def fan(scan: Miniature, condition: Condition, centre: float) -> Cause:
    """Fit a divergent beam. Its size is the angle in degrees between the outermost rays."""
    columns = scan.values.shape[2]
    across = (np.arange(columns, dtype=np.float32) - centre) / columns
    return _fit(scan, condition, lambda values: across * per_degree(values, scan))


def drift(scan: Miniature, condition: Condition, centre: float) -> Cause:
    """Fit a sideways movement. Its size is its whole range, in the detector's pixels."""
    movements = [np.linspace(-0.5, 0.5, len(scan.values))]
    if scan.is_in_view:  # then the centre of mass shows each view's own shift
        off = off_orbit(scan)
        movements.append(off / (np.ptp(off) or 1))

    def shifted(movement: NDArray[np.float64], values: Floats) -> Floats:
        by = movement.astype(np.float32)[:, None, None] / scan.bins[1]
        return np.asarray(by * np.gradient(values, axis=2))

    causes = (_fit(scan, condition, functools.partial(shifted, each)) for each in movements)
    return max(causes, key=lambda cause: cause.explained)


def off_orbit(scan: Miniature) -> NDArray[np.float64]:
    """Return how many columns each view's centre of mass lies from the circle that fits best."""
    lines, theta = scan.values.mean(1, dtype=np.float64), np.radians(scan.angles)
    columns = np.arange(lines.shape[1], dtype=np.float64)
    total = lines.sum(1).mean() or 1
    columns -= lines.mean(0) @ columns / total  # so that a change of the total matters little
    places = lines @ columns / total
    orbit = np.stack([np.ones_like(theta), np.cos(theta), np.sin(theta)], 1)
    return np.asarray(places - orbit @ np.linalg.lstsq(orbit, places)[0])


def shift_along_axis(scan: Miniature) -> Cause:
    """Fit each view's shift along the axis. Its size is the root mean square, in detector pixels.

    In a parallel beam each row keeps its sum, so this does not depend on the angles or their order.
    """
    sums = scan.values.mean(2, dtype=np.float64)
    if sums.shape[1] < 2 * _LEAST_ROWS or not np.ptp(usual := sums.mean(0)):
        return Cause(0.0, 0.0)
    basis, sizes = np.linalg.qr(np.stack([np.ones_like(usual), usual, np.gradient(usual)], 1))
    parts = (sums - usual) @ basis  # the first two are changes of the beam and of the contrast
    left = np.square(sums - usual).sum() - np.square(parts[:, :2]).sum()
    size = scan.bins[0] * parts[:, 2].std() / (abs(sizes[2, 2]) or math.inf)
    return Cause(float(size), float(np.square(parts[:, 2]).sum() / (left or math.inf)))


def lean(scan: Miniature, centre: float) -> Lean | None:
    """Measure the axis's lean in the frames, by Gauss-Newton steps, if the scan allows it."""
    if scan.values.shape[1] < _LEAST_ROWS:
        return None
    angle, error, turned = 0.0, math.inf, scan
    for _ in range(_MOST_STEPS):
        conditions = conditions_for(turned, centre, static_errors=False)
        steps = filter(None, (_lean_step(turned, each, centre) for each in conditions))
        if (step := min(steps, key=lambda each: each.error, default=None)) is None:
            return None
        angle, error = angle + step.angle, step.error
        if abs(step.angle) < max(error, 0.1 * abs(angle), 1e-3) or abs(angle) > 0.5:
            break
        turned = upright(scan, centre, angle)
    return Lean(angle, error)


def upright(scan: Miniature, centre: float, angle: float) -> Miniature:
    """Return the miniature, turned so that an axis with this lean stands upright."""
    aspect, cos, sin = scan.bins[0] / scan.bins[1], math.cos(angle), math.sin(angle)
    turn = np.array([[cos, -sin / aspect], [sin * aspect, cos]])
    pivot = np.array([(scan.values.shape[1] - 1) / 2, centre])
    views = [
        scipy.ndimage.affine_transform(view, turn, pivot - turn @ pivot, order=1, mode="nearest")
        for view in scan.values
    ]
    return replace(scan, values=np.stack(views))


def lies_sideways(views: Floats) -> bool:
    """Return whether each column of the views keeps its sum while the rows' sums change."""
    _, rows, columns = views.shape
    changes = views - views.mean(0)
    changes -= changes.mean((1, 2), keepdims=True)  # the beam may flicker
    of_rows, of_columns = energy(changes.mean(2)) * columns, energy(changes.mean(1)) * rows
    is_large = of_rows / columns > 0.05 * energy(changes) > 0
    return min(rows, columns) >= 2 * _LEAST_ROWS and is_large and of_rows > _SIDEWAYS * of_columns


def per_degree(values: Floats, scan: Miniature) -> Floats:
    """Return the derivative of each view with respect to its angle, from its neighbours."""
    order, count = np.argsort(scan.angles, kind="stable"), len(scan.angles)
    ranks, reach = order.argsort(), 1 + count // 100
    before, after = (order[(ranks + step).clip(0, count - 1)] for step in (-reach, reach))
    steps = np.maximum(scan.angles[after] - scan.angles[before], 1e-3).astype(np.float32)
    return np.asarray((values[after] - values[before]) / steps[:, None, None])


def _fit(scan: Miniature, condition: Condition, change: Change) -> Cause:
    normal = _normal_equations(scan, condition, [change]).sum(0)
    if normal.diagonal().min() <= 0:
        return Cause(0.0, 0.0)
    size = normal[0, 1] / normal[0, 0]
    return Cause(abs(size), size * normal[0, 1] / normal[1, 1])


def _lean_step(scan: Miniature, condition: Condition, centre: float) -> Lean | None:
    (_, rows, columns), aspect = scan.values.shape, scan.bins[0] / scan.bins[1]
    down = (np.arange(rows, dtype=np.float32)[:, None] - (rows - 1) / 2) * aspect
    across = (np.arange(columns, dtype=np.float32) - centre) / aspect

    def turn(values: Floats) -> Floats:
        return np.asarray(across * np.gradient(values, axis=1) - down * np.gradient(values, axis=2))

    def smoothed(values: Floats) -> Floats:  # a difference between rows is then a fair derivative
        left = condition.residual(values)
        return np.asarray(left[:, :-2] + 2 * left[:, 1:-1] + left[:, 2:])

    changes = [turn, lambda values: np.gradient(values, axis=2)]
    by_row = _normal_equations(scan, condition._replace(residual=smoothed), changes)
    groups = [some.sum(0) for some in np.array_split(by_row, min(_GROUPS, len(by_row)))]
    normals = sum(groups) - np.array([0 * groups[0], *groups])
    if (np.linalg.eigvalsh(normals[:, :2, :2]) <= 0).any():
        return None
    angle, *others = np.linalg.solve(normals[:, :2, :2], normals[:, :2, 2:])[:, 0, 0]
    return Lean(float(angle), float(np.std(others)) * math.sqrt(len(others) - 1))


def _normal_equations(
    scan: Miniature, condition: Condition, changes: Sequence[Change]
) -> NDArray[np.float64]:
    """Return each row's products of the residuals of the changes and of the values themselves.

    The noise's part is taken out, or it would pull every fit toward zero.
    """

    def products(values: Floats) -> NDArray[np.float64]:
        changed = *(change(values) for change in changes), values
        terms = np.array([condition.residual(each) for each in changed], np.float64)
        return np.asarray(np.einsum("avrk,bvrk->rab", terms, terms))

    return products(scan.values) - products(scan.noise)
