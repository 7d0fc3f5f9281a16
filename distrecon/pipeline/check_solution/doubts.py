"""What the misfit says of a finished volume."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage

from distrecon.feedback import Doubt, Notes, counted
from distrecon.pipeline.check_solution.misfit import Misfit
from distrecon.pipeline.check_solution.region import RegionSummary
from distrecon.planning.plan import Plan
from distrecon.solvers.fit import Fit

_FAR_ABOVE = 2.5  # times the noise, or the other frames' misfit
_LEAST_FRAMES = 8
_STRONGEST = 2.0  # the strength up to which the prior is no explanation
_STATIC = 0.5
_WORSE_THAN_EMPTY = -0.5  # the share of the variance that is explained
_SMOOTH = 0.45  # the share at low frequencies; noise has 0.25
_SETTLED = 0.02  # the volume's change in an epoch


def judge(
    plan: Plan, regions: Sequence[RegionSummary], numbers: Sequence[int], count: int, notes: Notes
) -> dict[str, Any]:
    """Add the doubts that the solution raises, and return the summary's keys on its misfit.

    `numbers` are the indices of the dataset's frames in the scan, which has `count` frames.
    """
    raised = [region.doubt for region in regions if region.doubt]
    if len(raised) > len(regions) / 2 and not notes.doubts:
        notes.doubt(raised[0])
    if not (misfits := [region.misfit for region in regions if region.misfit]):
        return {"misfit_over_noise": None, "frame_misfits": [None] * count}
    misfit, fitted = Misfit.of_regions(misfits), [numbers[frame] for frame in plan.fitted_frames]
    fit = Fit.of_regions([region.fit for region in regions if region.fit])
    if (fit.explained or 0) < _WORSE_THAN_EMPTY and not notes.doubts:
        message = "The volume predicts the frames far worse than an empty one would."
        notes.doubt(Doubt("model", f"{message} {advice_on_bad_fit(plan)}"))
    spread = math.sqrt(fit.variance)
    if spread and not notes.doubts:  # or else the misfit has its explanation
        doubt = _frames_doubt(misfit, plan, spread, fitted)
        if doubt is None and _is_close_fit(plan, regions):
            doubt = _model_doubt(misfit, plan, spread, regions)
        notes.doubt(*filter(None, [doubt]))
    by_frame = dict(zip(fitted, misfit.by_frame.tolist(), strict=True))
    return {
        "misfit_over_noise": misfit.size / plan.noise if plan.noise else None,
        "frame_misfits": [
            float(f"{by_frame[n]:.3g}") if n in by_frame else None for n in range(count)
        ],
    }


def advice_on_bad_fit(plan: Plan) -> str:
    """Say what to do about a volume that fits the frames worse than an empty one."""
    if plan.parameters().get("solver") == "direct":
        return (
            "A direct solution does that if the views are few, so try the default solver. If "
            "they are many, check the geometry."
        )
    return "Check the geometry, the prior and the solver's options."


def _is_close_fit(plan: Plan, regions: Sequence[RegionSummary]) -> bool:
    """Return whether the solver has fitted the frames about as well as the model allows."""
    settings = plan.settings
    is_settled = all(
        region.stop_reason in ("tolerance", "no_signal")
        or any(epoch.change < _SETTLED for epoch in region.history[-1:])
        for region in regions
    )
    strength = regions[0].parameters.get("strength", settings.factor)
    return bool(settings.traits.prior_use) and strength <= _STRONGEST and is_settled


def _frames_doubt(misfit: Misfit, plan: Plan, spread: float, fitted: Sequence[int]) -> Doubt | None:
    sizes = misfit.by_frame
    if len(sizes) < _LEAST_FRAMES:
        return None
    usual = max(float(np.quantile(sizes, 0.75)), plan.noise)
    is_odd = (sizes > _FAR_ABOVE * usual) & (sizes > 2 * plan.model_error * spread)
    if not plan.settings.traits.prior_use:  # a direct solution fits a plate badly, seen edge on
        is_odd &= sizes > _FAR_ABOVE * scipy.ndimage.median_filter(sizes, 3, mode="mirror")
    if not (odd := [fitted[place] for place in np.flatnonzero(is_odd).tolist()]):
        return None
    return Doubt(
        "outliers",
        f"The misfit of {counted(len(odd), 'frame')} is up to {sizes.max() / usual:.0f} times that "
        "of the others. They may be partly blocked, or out of their order. Look at them, or leave "
        f"them out with --exclude {','.join(map(str, odd))}.",
    )


def _model_doubt(
    misfit: Misfit, plan: Plan, spread: float, regions: Sequence[RegionSummary]
) -> Doubt | None:
    excess = math.sqrt(max(misfit.size**2 - plan.noise**2, 0)) / spread
    if misfit.size < _FAR_ABOVE * plan.noise or excess < plan.model_error:
        return None
    size = f"The misfit is {excess:.0%} of the frames' contrast, and far above the noise."
    if misfit.static_share > _STATIC and plan.has_sinograms:
        return Doubt(
            "rings",
            f"{size} It lies on the same pixels in every frame, so it draws rings. Check the "
            "centre, and record better flats or backgrounds.",
        )
    if caution := next((region.caution for region in regions if region.caution), None):
        cause = caution
    elif misfit.static_share > _STATIC:
        cause = "It lies on the same pixels in every frame, as dust does. Give a background."
    elif misfit.coarse_share > _SMOOTH:
        cause = "It is smooth, so the model or the geometry does not suit this scan."
    else:
        cause = "It is fine, as that of fringes or of outliers is. Try --loss l1."
    return Doubt("model", f"{size} {cause} The report shows it, and the manual lists causes.")
