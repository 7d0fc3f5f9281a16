import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.modalities.odt.operators.rytov_model import RytovModel
from distrecon.numerics import arrays
from tests.cylinder import OPTICS

ANGLES = (0, 33, 170, 281)


def model_of(rows, columns, offset=0.0, **optics):
    centre = (columns - 1) / 2 + offset
    geometry = OdtGeometry(**{**OPTICS, **optics}, distance_um=0, angles_deg=ANGLES, centre=centre)
    return RytovModel(geometry, (slice(0, rows), slice(0, columns)))


@given(
    rows=st.integers(1, 9),
    columns=st.integers(4, 33),
    offset=st.floats(-1, 1),
    pixel_um=st.sampled_from([0.05, 0.15, 0.6]),
)
def test_the_adjoint_is_the_transpose(rows, columns, offset, pixel_um):
    model = model_of(rows, columns, offset, pixel_um=pixel_um)
    operator, x = model.operator(range(4), arrays.CPU), torch.randn(model.volume_shape)
    frames, total = torch.randn(operator.frames_shape), arrays.zeros(model.basis.shape)
    operator.add_adjoint(frames, total)
    predicted = operator.forward(model.basis.analyse(x))
    gap = (predicted * frames).sum() - (x * model.basis.synthesise(total)).sum()
    assert abs(gap) < 1e-4 * predicted.norm() * frames.norm()


@pytest.mark.parametrize(("rows", "columns"), [(1, 48), (31, 47)])
def test_a_smooth_blob_shifts_the_phase_by_its_optical_path_where_odtbrain_puts_it(rows, columns):
    model, (y, x), width = model_of(rows, columns, 1.5, pixel_um=2.0), (7, -4), 3
    places, volume = np.arange(columns) - (columns - 1) / 2, torch.zeros(model.volume_shape)
    profile = np.exp(-((np.arange(rows) - rows // 2) ** 2) / (2 * width**2))[:, None]
    blob = np.exp(-((places[:, None] - y) ** 2 + (places - x) ** 2) / (2 * width**2))
    volume[0, model.rows] = torch.from_numpy(1e-3 * profile[..., None] * blob)
    phases = model.operator(range(4), arrays.CPU).forward(model.basis.analyse(volume))[1::2]
    path = 2 * np.pi / 0.5 * 1e-3 * np.sqrt(2 * np.pi) * width * 2.0
    for phase, angle in zip(phases, np.radians(ANGLES), strict=True):
        across = places - 1.5 - x * np.cos(angle) - y * np.sin(angle)
        expected = path * profile * np.exp(-(across**2) / (2 * width**2))
        np.testing.assert_allclose(phase, expected, atol=0.003 * path)
