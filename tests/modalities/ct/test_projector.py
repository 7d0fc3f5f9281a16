import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from distrecon.modalities.common.rotation import covers_full_turn, missing_wedge_deg, shares_rad
from distrecon.modalities.ct.geometry import CtGeometry
from distrecon.modalities.ct.operators.parallel_model import ParallelModel
from distrecon.modalities.ct.operators.projector import Projector
from distrecon.numerics import arrays
from tests import discs


def model_of(angles, rows, columns, centre, shadow=None):
    geometry = CtGeometry(angles_deg=tuple(angles), centre=centre, shadow=shadow)
    return ParallelModel(geometry, (slice(0, rows), slice(0, columns)))


@pytest.mark.parametrize(("columns", "centre"), [(64, 31.5), (65, 32.0), (64, 34.3)])
def test_discs_cast_their_closed_form_shadows(columns, centre):
    angles, phantom = [0, 17, 45, 90, 135, 222.2, -30], discs.phantom(60)
    model = model_of(angles, 1, columns, centre)
    volume = torch.tensor(discs.picture(phantom, columns)).float()[None, None]
    frames = model.operator(range(7), arrays.CPU).forward(model.basis.analyse(volume))[:, 0].numpy()
    errors = [
        np.linalg.norm(frames - discs.sinogram(phantom, angles, columns, centre + shift))
        for shift in (0, -0.2, 0.2)
    ]
    assert errors[0] < 0.01 * np.linalg.norm(frames)
    assert errors[0] < min(errors[1:])


@given(
    angles=st.lists(st.floats(-720, 720), min_size=1, max_size=35),
    rows=st.sampled_from([1, 2, 16, 17]),
    columns=st.sampled_from([1, 7, 31, 32, 33]),
    place=st.floats(0, 1),
    truncated=st.booleans(),
)
def test_the_adjoint_is_exact_and_torch_equals_numba(angles, rows, columns, place, truncated):
    shadow = (0, columns - 1) if truncated else None
    model = model_of(angles, rows, columns, place * (columns - 1), shadow)
    fast = model.operator(range(len(angles)), arrays.CPU)
    x, y = torch.rand(model.volume_shape), torch.rand(fast.frames_shape)
    results = []
    for operator in (fast, Projector(**vars(fast))):
        operator.add_adjoint(y, total := torch.zeros(model.basis.shape))
        results.append((operator.forward(model.basis.analyse(x)), model.basis.synthesise(total)))
    frames, volume = (each.numpy() for each in results[0])
    assert np.vdot(frames, y.numpy()) == pytest.approx(np.vdot(volume, x.numpy()), rel=1e-5)
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-4)


def test_the_gpu_path_stays_on_its_device():
    model, meta = model_of([0, 50, 100], 3, 9, 4.2), torch.device("meta")
    operator = model.operator(range(3), meta)
    x = model.basis.analyse(torch.empty(model.volume_shape, device=meta))
    operator.add_adjoint(operator.precondition(operator.forward(x), 1.0), x)
    model.inverse(range(3)).add_share(operator, torch.zeros(3, 3, 9), x)
    assert model.basis.synthesise(x).is_meta


@pytest.mark.parametrize(
    ("angles", "full_turn", "wedge"),
    [
        (np.arange(180), False, 0),
        (np.arange(181), False, 0),
        (np.arange(0, 361, 2), True, 0),
        (np.arange(0, 360, 2) + np.random.default_rng(0).normal(0, 0.01, 180), True, 0),
        (np.arange(50) * 111.246, True, 0),
        (np.arange(-60, 61), False, 59),
        (np.arange(270), False, 0),
    ],
)
def test_the_coverage_of_angles_is_judged_and_shared_out(angles, full_turn, wedge):
    assert covers_full_turn(angles) == full_turn
    assert missing_wedge_deg(angles) == pytest.approx(wedge)
    assert np.degrees(shares_rad(angles, 180).sum()) == pytest.approx(
        180 - wedge, abs=3 * bool(wedge) + 1e-6
    )
