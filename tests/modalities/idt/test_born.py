import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from distrecon.modalities.common.simulation.beads import Bead
from distrecon.modalities.common.simulation.propagation import bead_layers
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.operators.born_model import BornModel
from distrecon.modalities.idt.operators.born_operator import NumbaOperator, TorchOperator
from distrecon.modalities.idt.operators.normal_equations import BornNormalEquations
from distrecon.modalities.idt.simulation import intensities, truth
from distrecon.numerics import arrays
from tests import scans
from tests.born_reference import dense_matrix, predict, small_model, whole_operator
from tests.scans import relative_error, ring
from tests.shards import on_threads

both_paths = pytest.mark.parametrize("path", ["cpu", "meta"], ids=["numba", "torch"])
sizes = given(
    shape=st.tuples(st.integers(1, 35), st.integers(1, 35)),
    slices=st.integers(1, 6),
    leds=st.integers(1, 7),
    pixel_um=st.sampled_from([0.1, 0.23, 0.7]),  # the last is aliased
)


def added(method, model, *arguments):
    total = arrays.zeros(model.basis.shape)
    method(*arguments, total)
    return total


@both_paths
@sizes
def test_forward_follows_the_equations(path, shape, slices, leds, pixel_um):
    model = small_model(shape, slices, leds, pixel_um=pixel_um)
    x = torch.randn(model.volume_shape)
    frames = whole_operator(model, path).forward(model.basis.analyse(x))
    assert relative_error(frames, predict(model.geometry, x.double().numpy())) < 2e-5


@both_paths
@sizes
def test_the_adjoint_is_the_adjoint(path, shape, slices, leds, pixel_um):
    model = small_model(shape, slices, leds, periodic=False, pixel_um=pixel_um)
    operator = whole_operator(model, path)
    x, y = torch.randn(model.volume_shape), torch.randn(operator.frames_shape)
    forward = operator.forward(model.basis.analyse(x))
    back = model.basis.synthesise(added(operator.add_adjoint, model, y))
    assert abs((forward * y).sum() - (back * x).sum()) < 1e-6 * forward.norm() * y.norm()


@both_paths
@pytest.mark.parametrize(("slices", "leds"), [(1, 1), (1, 7), (2, 5), (3, 4), (4, 8), (5, 9)])
@pytest.mark.parametrize("relative_gamma", [0.1, 300])
def test_the_prox_equals_a_dense_solve(path, slices, leds, relative_gamma):
    model = small_model((9, 12), slices, leds)
    operator, a = whole_operator(model, path), dense_matrix(model)
    gamma = relative_gamma / np.linalg.norm(a, 2) ** 2
    v, y = torch.randn(model.volume_shape), 30 * torch.randn(operator.frames_shape)
    step = added(operator.add_prox_step, model, model.basis.analyse(v), y, gamma)
    flat_v, flat_y = v.double().numpy().ravel(), y.double().numpy().ravel()
    z = np.linalg.solve(np.eye(len(flat_v)) + gamma * a.T @ a, flat_v + gamma * a.T @ flat_y)
    assert relative_error(model.basis.synthesise(step).ravel(), z - flat_v) < 1e-4


@pytest.mark.parametrize("slices", [1, 8])
def test_numba_equals_torch(slices):
    model = small_model((70, 45), slices, 9, periodic=False)
    fast, plain, basis = whole_operator(model), whole_operator(model, "meta"), model.basis
    assert (type(fast), type(plain)) == (NumbaOperator, TorchOperator)
    x, y = torch.randn(model.volume_shape), torch.randn(fast.frames_shape)
    c = basis.analyse(x)
    pairs = [
        (c, basis.analyse_with_torch(x)),
        (basis.synthesise(c), basis.synthesise_with_torch(c)),
        (fast.forward(c), plain.forward(c)),
        [added(o.add_adjoint, model, y) for o in (fast, plain)],
        [added(o.add_prox_step, model, c, y, 1e-3) for o in (fast, plain)],
    ]
    assert max(relative_error(*pair) for pair in pairs) < 1e-5


@both_paths
def test_the_prox_stays_finite_with_repeated_leds_and_a_huge_gamma(path):
    model = small_model((16, 16), 4, 6, illumination_na=[(0.1, 0.2)] * 6)
    operator = whole_operator(model, path)
    v, y = model.basis.analyse(torch.randn(model.volume_shape)), torch.randn(1, 16, 16)
    step = added(operator.add_prox_step, model, v, y.expand(6, -1, -1), 1e12)
    assert step.norm() < 2 * v.norm()


def test_an_led_exactly_on_the_rim_still_lights_the_frame():
    model = small_model((16, 16), 1, 8, illumination_na=ring(0.5, 8).round(6).tolist())
    x = torch.zeros(model.volume_shape)
    x[1] = 1e-4
    frames = whole_operator(model).forward(model.basis.analyse(x))
    beer_lambert = -2 * (2 * np.pi / 0.5) * 1e-4 * 1.5 / np.sqrt(1 - (0.5 / 1.33) ** 2)
    np.testing.assert_allclose(frames, beer_lambert, rtol=1e-4)


@pytest.mark.parametrize(("delta_n", "kappa"), [(2e-5, 0), (0, 2e-5)])
def test_a_weak_bead_agrees_with_wave_propagation(delta_n, kappa):
    # At low NA, where split steps are accurate: they give all scattered light the LED's obliquity.
    optics = {"pixel_um": 1.0, "objective_na": 0.1, "z_um": {"start": 22, "stop": 38, "step": 1}}
    leds = [(0, 0), *ring(0.07, 3).tolist()]
    model = small_model((128, 128), 1, 4, illumination_na=leds, **optics)
    bead = [Bead((30.0, 60.0, 66.0), 6.0, delta_n, kappa)]
    volume = torch.from_numpy(truth(model.geometry, bead, (128, 128)))
    born = whole_operator(model).forward(model.basis.analyse(volume))
    waves = (
        np.stack(
            list(
                intensities(
                    model.geometry, bead_layers(bead, model.geometry.wavelength_um), (128, 128)
                )
            )
        )
        - 1
    )
    near = np.s_[:, 40:80, 46:86]  # the pupil's faint rings wrap around differently further out
    assert relative_error(born[near], waves[near]) < 0.05


def test_the_margin_holds_the_shadow_of_the_deepest_slice():
    model = small_model((64, 64), 1, 1, False, z_um={"start": -5, "stop": 40, "step": 5})
    shadow = 40 * np.tan(np.arcsin(0.5 / 1.33)) / 0.25
    for side, size in zip(model.window, model.volume_shape[2:], strict=True):
        assert shadow <= min(side.start, size - side.stop) < 1.3 * shadow


def test_the_voxel_gain_is_near_the_norm_of_a_column():
    model = small_model((24, 24), 3, 6)
    columns = np.linalg.norm(dense_matrix(model), axis=0)
    assert model.voxel_gain(range(6)) == pytest.approx(np.sqrt(np.mean(columns**2)), rel=0.1)


@both_paths
@pytest.mark.parametrize(("slices", "leds"), [(1, 7), (3, 4)], ids=["by unknowns", "by frames"])
def test_fit_returns_the_frames_of_the_prox(path, slices, leds):
    model = small_model((9, 12), slices, leds)
    operator = whole_operator(model, path)
    v, y = model.basis.analyse(torch.randn(model.volume_shape)), 30 * torch.randn(leds, 9, 12)
    step = added(operator.add_prox_step, model, v, y, 0.01)
    assert relative_error(added(operator.fit, model, v, y, 0.01), step) < 1e-5
    assert relative_error(operator.fit(v, y, 0.01, None), operator.forward(v + step)) < 1e-4


@both_paths
@pytest.mark.parametrize(("slices", "leds"), [(1, 1), (1, 7), (2, 5), (3, 4)])
def test_the_normal_equations_equal_a_dense_solve(path, slices, leds):
    model = small_model((9, 12), slices, leds)
    a, right = dense_matrix(model), torch.randn(model.volume_shape)
    normal = BornNormalEquations(model.basis, lambda _: whole_operator(model, path))
    for gamma in np.array([0.1, 300]) / np.linalg.norm(a, 2) ** 2:
        expected = np.linalg.solve(np.eye(a.shape[1]) + gamma * a.T @ a, right.numpy().ravel())
        assert relative_error(normal.solve(right, gamma).ravel(), expected) < 1e-4
    assert relative_error(normal.product(right).ravel(), a.T @ a @ right.numpy().ravel()) < 1e-4


def test_the_torch_path_of_shards_equals_the_kernels_of_one_process():
    geometry = IdtGeometry(**scans.OPTICS, illumination_na=scans.LEDS.tolist())
    whole, frames = BornModel(geometry, (slice(0, 21), slice(0, 26))), range(5)
    x, operator = torch.randn(whole.volume_shape), whole.operator(frames, torch.device("cpu"))
    predicted = operator.forward(whole.basis.analyse(x))
    operator.add_adjoint(predicted, total := torch.zeros(whole.basis.shape))

    def on_shard(communicator):
        basis, rows = (
            whole.on_shard(communicator).basis,
            communicator.own(whole.shardings(3).volume),
        )
        own = TorchOperator(basis, operator.constants, operator.leds, operator.window)
        found = own.forward(basis.analyse_with_torch(x[:, :, rows.start : rows.stop]))
        own.add_adjoint(found, total := torch.zeros(basis.shape))
        return found, basis.synthesise_with_torch(total)

    found, back = (torch.cat(parts, -2) for parts in zip(*on_threads(3, on_shard), strict=True))
    assert relative_error(found, predicted) < 1e-5
    assert relative_error(back, whole.basis.synthesise(total)) < 1e-5
