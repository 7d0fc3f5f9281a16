import dataclasses
import shutil
from pathlib import Path
from typing import get_args

import cvxpy
import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

import distrecon
from distrecon.numerics.arrays import CPU
from distrecon.priors.convex.epigraph import Epigraph, project
from distrecon.priors.convex.prior import Icnn
from distrecon.priors.convex.step_sizes import step_sizes
from distrecon.priors.convex.weights import ConvexWeights, Purpose
from distrecon.priors.networks.weights import SHIPPED
from distrecon.priors.patches import PatchedDenoiser
from tests import convex
from tests.scans import relative_error

FORMS = [
    {},
    {"depth": 2, "pool": 1},
    {"depth": 3, "skip": False},
    {"depth": 3, "residual": True, "kernel": 5},
]
forms = pytest.mark.parametrize("form", FORMS, ids=str)
sides = st.tuples(st.integers(1, 21), st.integers(1, 37))
numbers = st.floats(-3, 3)


def assert_convex(network, shape, seed):
    generator = torch.Generator().manual_seed(seed)
    scales = 10 ** (3 * torch.rand(2, 8, 1, 1, 1, generator=generator) - 3)
    x, y = scales * torch.randn(2, 8, network.filter_slices, *shape, generator=generator)
    share = torch.rand(8, generator=generator)
    at_x, at_y = network.value(x), network.value(y)
    slack = 1e-5 * (at_x + at_y + np.prod(shape) * 1e-2)
    assert (
        network.value(x.lerp(y, share.view(-1, 1, 1, 1))) <= at_x.lerp(at_y, share) + slack
    ).all()
    assert (at_y >= at_x + (network.subgradient(x) * (y - x)).sum((1, 2, 3)) - slack).all()


@forms
@given(sides, st.integers(0, 99))
def test_an_untrained_network_is_convex_and_lies_above_its_tangents(form, shape, seed):
    assert_convex(convex.random_weights(seed, **form).network(CPU), shape, seed)


@pytest.mark.parametrize("purpose", get_args(Purpose))
@given(sides, st.integers(0, 99))
def test_the_shipped_networks_are_convex(purpose, shape, seed):
    assert_convex(ConvexWeights.read(purpose).network(CPU), shape, seed)


@forms
@pytest.mark.parametrize("shape", [(6, 9), (1, 3)], ids=str)
def test_the_value_is_the_stated_one_and_the_slope_is_autograds(form, shape):
    weights, x = convex.random_weights(**form), torch.randn(1, 1, *shape, requires_grad=True)
    value = weights.network(CPU).value(x)
    expected = convex.expression(weights, cvxpy.Constant(x.detach().numpy().ravel()), shape)
    assert value.item() == pytest.approx(expected.value, rel=1e-5)
    (slope,) = torch.autograd.grad(value, x)
    assert torch.allclose(weights.network(CPU).subgradient(x), slope, atol=1e-5)


@given(numbers, numbers, st.sampled_from([0, 0.2]), st.floats(0.01, 10))
def test_the_projection_leaves_what_brute_force_finds_on_the_epigraph(u, m, leak, ratio):
    """By Moreau's identity, with the steps 1 for u and `ratio` for m."""
    t, z = u, -m / ratio

    def distance(own):
        return (own - t) ** 2 + ratio * (max(own, leak * own, z) - z) ** 2

    best = scipy.optimize.minimize_scalar(distance, bounds=(-400, 400), options={"xatol": 1e-8}).x
    found = project(*torch.tensor([[u], [m]], dtype=torch.float64), leak, torch.tensor(ratio))
    expected = t - best, ratio * (max(best, leak * best, z) - z)
    assert [each.item() for each in found] == pytest.approx(expected, abs=1e-4)


@forms
@given(sides)
def test_numba_equals_torch(form, shape):
    torch.manual_seed(0)
    network, x = convex.random_weights(**form).network(CPU), torch.randn(3, 1, 1, *shape)
    fast, plain = (Epigraph(network, step_sizes(network)) for _ in range(2))
    plain._step_layer = plain.step_layer_with_torch
    first, second = torch.empty(2, 1, fast.size(x.shape))
    fast.start(x[0], first)
    second.copy_(first)
    for picture in x[1:]:
        assert torch.allclose(
            fast.ascend(picture, first, 3.0), plain.ascend(picture, second, 3.0), atol=1e-4
        )
    assert torch.allclose(first, second, atol=2e-3)


@forms
def test_the_steps_keep_the_norm_of_the_whole_operator_below_one(form):
    network, shape = convex.random_weights(**form).network(CPU), (8, 8)
    steps, count = step_sizes(network), len(network.layers)

    def scaled(x, *zs):
        zs, rows = [x, *(z * own.z.sqrt() for z, own in zip(zs, steps, strict=False))], []
        for i, layer in enumerate(network.layers):
            rows.append(layer(x, zs[i]) * steps[i].u.sqrt())
            rows.append((zs[i + 1] - layer.is_residual * zs[i]) * steps[i].m.sqrt())
        rows.append(network.head(x, network.pooled(zs[-1])) * steps[-1].u.sqrt() * network.pool)
        return torch.cat([row.flatten() for row in rows])

    point = torch.zeros(1, 1, *shape), *[torch.zeros(1, 3, *shape)] * count
    parts = torch.autograd.functional.jacobian(scaled, point, vectorize=True)
    norm = torch.linalg.matrix_norm(torch.cat([part.flatten(1) for part in parts], dim=1), 2)
    assert 0.7 < norm < 1


@forms
def test_repeated_calls_reach_the_proximal_map(form):
    torch.manual_seed(0)
    weights, noisy = convex.random_weights(**form), torch.rand(1, 1, 6, 7)
    prior, x = Icnn(weights, iterations=20), cvxpy.Variable(42)
    state = prior.warm_start(noisy)
    for _ in range(50):
        found = prior(noisy, 0.2, state)
    misfit = cvxpy.sum_squares(x - noisy.numpy().ravel()) / 2
    convex.least(misfit + 0.04 * convex.expression(weights, x, (6, 7)))
    assert relative_error(found.ravel() - noisy.ravel(), x.value - noisy.numpy().ravel()) < 0.01


@forms
@pytest.mark.parametrize("shape", [(4, 5, 6), (1, 3, 4), (2, 1, 3)], ids=str)
def test_with_3d_filters_the_value_is_the_stated_one_and_lies_above_its_tangents(form, shape):
    torch.manual_seed(0)
    weights, x = convex.random_weights(filter_slices=3, **form), torch.randn(1, *shape)
    prior, near = Icnn(weights), x + 1e-2 * torch.randn(20, 1, *shape)
    expected = convex.expression(weights, cvxpy.Constant(x.numpy().ravel()), shape)
    assert prior.value(x) == pytest.approx(expected.value, rel=1e-5)
    tangents = prior.value(x) + (prior.subgradient(x) * (near - x)).sum((1, 2, 3, 4))
    assert all(prior.value(y) > tangent - 1e-4 for y, tangent in zip(near, tangents, strict=True))


@pytest.mark.parametrize("shape", [(4, 4, 5), (2, 4, 5), (1, 4, 5)], ids=str)
def test_with_3d_filters_repeated_calls_reach_the_proximal_map(shape):
    torch.manual_seed(0)
    weights, noisy = convex.random_weights(filter_slices=3), torch.rand(1, *shape)
    prior, x = Icnn(weights, iterations=20), cvxpy.Variable(noisy.numel())
    state = prior.warm_start(noisy)
    for _ in range(100):
        found = prior(noisy, 0.2, state)
    misfit = cvxpy.sum_squares(x - noisy.numpy().ravel()) / 2
    convex.least(misfit + 0.04 * convex.expression(weights, x, shape))
    assert relative_error(found.ravel() - noisy.ravel(), x.value - noisy.numpy().ravel()) < 0.01


def test_a_ramp_across_thick_slices_costs_what_it_does_across_thin_ones():
    weights = ConvexWeights.read("volume")

    def cost_of_inner_slices(thickness):
        ramp = (0.05 * thickness * torch.arange(9.0)).view(1, 9, 1, 1).expand(1, 9, 4, 4)
        return Icnn(weights, thickness).value(ramp) - Icnn(weights, thickness).value(ramp[:, :5])

    assert cost_of_inner_slices(4) == pytest.approx(cost_of_inner_slices(1), rel=1e-4)


def test_with_3d_filters_patches_are_near_the_whole():
    torch.manual_seed(0)
    prior, x = Icnn(ConvexWeights.read("volume")), 0.1 * torch.randn(1, 14, 20, 40)
    x[:, 3:9, 5:15, 10:30] += 1
    patched, whole = PatchedDenoiser(prior, (7, 32, 32)), PatchedDenoiser(prior)
    for _ in range(3):
        found, expected = patched(x, 0.2), whole(x, 0.2)
    assert relative_error(found, expected) < 0.005


def test_flat_filters_take_a_volume_slice_by_slice_and_patches_are_near_the_whole():
    prior, x = Icnn(ConvexWeights.read("ct")), 0.1 * torch.randn(2, 2, 40, 90)
    x[..., 10:30, 20:70] += 1
    assert prior.value(x) == pytest.approx(sum(prior.value(p[None, None]) for p in x.flatten(0, 1)))
    patched, whole = PatchedDenoiser(prior, (1, 32, 48)), PatchedDenoiser(prior)
    for _ in range(3):
        found, expected = patched(x, 0.2), whole(x, 0.2)
    assert relative_error(found, expected) < 0.005


def broken(name, value):
    weights = convex.random_weights(depth=2)
    weights.state[name].view(-1)[0] = value
    return weights


@pytest.mark.parametrize(
    ("weights", "words"),
    [
        (broken("weights_1", -1e-6), "weights_1 are negative, so the network is not convex"),
        (broken("weights_head", -1), "not convex"),
        (broken("weights_out", -1), "not convex"),
        (broken("filters_0", np.nan), "not finite"),
        (dataclasses.replace(convex.random_weights(), state={"a": torch.ones(1)}), "do not fit"),
    ],
)
def test_weights_that_break_convexity_are_refused(tmp_path, weights, words):
    weights.write(tmp_path / "w")
    with pytest.raises(distrecon.InputError, match=words):
        distrecon.denoise(np.eye(9), prior="icnn", weights=tmp_path / "w", loss="l1")


def test_another_networks_weights_are_refused(tmp_path):
    shutil.copy(SHIPPED / "cnn.safetensors", tmp_path / "w")
    with pytest.raises(distrecon.InputError, match="for the network 'cnn'"):
        distrecon.denoise(np.eye(9), prior="icnn", weights=tmp_path / "w", loss="l1")


def test_weights_of_version_1_open():
    stored = ConvexWeights.read("ct", Path(__file__).parents[1] / "stored/icnn-1.safetensors")
    assert (stored.architecture.depth, stored.architecture.residual) == (2, True)
    ramp = torch.arange(35.0).square().view(1, 1, 5, 7) / 1000
    assert Icnn(stored).value(ramp) == pytest.approx(0.109431, rel=1e-4)  # by cvxpy
