"""The Triton kernels in Triton's interpreter, which tests their arithmetic, and in its compiler."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import distrecon
from distrecon.modalities.common import gridding
from distrecon.modalities.ct.operators import projector
from distrecon.modalities.ct.operators.general import upright
from distrecon.modalities.ct.operators.memory_layout import LaneLayout
from distrecon.modalities.idt.operators import born_operator
from distrecon.numerics import batches
from distrecon.numerics.arrays import CPU
from distrecon.numerics.kernels import added_to
from distrecon.priors.experts import energy, gradient
from distrecon.priors.experts.weights import ExpertWeights
from distrecon.priors.variational import prox
from distrecon.priors.variational.energies import Beltrami, Quadratic, TotalVariation
from tests import spheres
from tests.born_reference import small_model
from tests.scans import relative_error

ROOT = Path(__file__).parents[2]

pytestmark = pytest.mark.usefixtures("interpreter")


def both(kernel):
    return kernel.import_for_gpus(), kernel.on_cpu


def small_cone(*arguments):
    """Return a cone beam of few pixels, with ten times the lengths, so that they are plausible."""
    return {
        key: value * (1 if key == "geometry" else 10)
        for key, value in spheres.cone(*arguments).items()
    }


def assert_equal(found, expected):
    for own, wanted in zip(found, expected, strict=True):
        assert relative_error(own, wanted) < 1e-5


def assert_adjoint(x, y, forward, back):
    products = [
        float(a.double().flatten() @ b.double().flatten()) for a, b in [(forward, y), (x, back)]
    ]
    assert abs(products[0] - products[1]) < 1e-6 * float(forward.norm() * y.norm())


@pytest.mark.parametrize(
    ("shape", "slices", "leds"),
    [((19, 17), 5, 5), ((13, 9), 1, 7), ((7, 11), 2, 9), ((5, 7), 25, 49)],
)
def test_born_equals_the_cpu_kernel_and_has_its_adjoint(shape, slices, leds):
    model = small_model(shape, slices, leds)
    own, basis = model.operator(range(leds), CPU), model.basis
    x, y = torch.randn(model.volume_shape), torch.randn(own.frames_shape)
    c, zero, results = basis.analyse(x), torch.zeros(basis.shape), []
    gamma = 3 * float(c.norm() / own.forward(c).norm()) ** 2
    for kind in both(born_operator.KERNEL):
        b = kind(basis, own.constants, own.leds, own.window)
        results.append([b.forward(c), added_to(zero, lambda total, b=b: b.add_adjoint(y, total))])
        results[-1] += [b.fit(c, y, gamma, step := zero.clone()), step]
        results[-1].append(added_to(zero, lambda total, b=b: b.add_shrinkage(c, gamma, total)))
    assert_equal(*results)
    assert_adjoint(x, y, results[0][0], basis.synthesise(results[0][1]))


@pytest.mark.parametrize(
    ("slices", "side", "columns", "centre"), [(17, 7, 9, 3.3), (1, 5, 3, 0.4), (3, 5, 37, 21.0)]
)
def test_the_parallel_beam_equals_the_cpu_kernel_and_has_its_adjoint(slices, side, columns, centre):
    basis, angles, results = LaneLayout(slices, side), np.radians([0, 45, 90, 163, 250.5]), []
    x, y = torch.randn(1, slices, side, side), torch.randn(5, slices, columns)
    for build in both(projector.KERNEL):
        b = build(basis, tuple(range(5)), angles, centre, columns)
        b.add_adjoint(y, total := torch.zeros(basis.shape))
        results.append((b.forward(basis.analyse(x)), basis.synthesise(total)))
    assert_equal(*results)
    assert_adjoint(x, y, *results[0])


@pytest.mark.parametrize(
    ("keys", "shape"),
    [
        (small_cone(7, 35), (9, 7)),
        (small_cone(7), (1, 7)),
        (small_cone(5) | {"feed_mm": 4, "axis_tilt_deg": 20}, (3, 5)),
        ({"lamino_deg": 60}, (5, 3)),
    ],
    ids=["wide cone", "fan", "leaning helix", "laminography"],
)
def test_the_cone_beam_equals_the_cpu_kernel_and_has_its_adjoint(keys, shape, monkeypatch):
    keys = spheres.scan_of([], keys | {"angles_deg": [0, 45, 222.2]}, shape)
    del keys["frames"], keys["values"]
    a = distrecon.operator(keys | {"frame_shape": shape})
    x, y = torch.randn(a.volume_shape), torch.randn(a.frames_shape)
    expected = a(x), a.adjoint(y)
    monkeypatch.setitem(vars(upright.KERNEL), "on_cpu", upright.KERNEL.import_for_gpus())
    assert_equal(found := (a(x), a.adjoint(y)), expected)
    assert_adjoint(x, y, *found)


@pytest.mark.parametrize(("sets", "channels", "side", "points"), [(2, 1, 9, 131), (1, 2, 4, 300)])
def test_the_gridding_equals_its_reference_and_the_exact_sums(sets, channels, side, points):
    y, x = (2 * torch.rand(2, sets, points, dtype=torch.float64) - 1) * 3.5
    y[:, :40] = x[:, :40] = 0  # lines through the centre crowd there, across the grid's corners
    planes = torch.randn(sets, channels, side, side, dtype=torch.complex64)
    samples = torch.randn(sets, channels, points, dtype=torch.complex64)
    results = []
    for kind in (gridding.KERNEL.import_for_gpus(), gridding.KERNEL.reference):
        transform = kind(side, y, x)
        found = transform.forward(planes), transform.adjoint(samples)
        results.append([torch.view_as_real(each) for each in found])
    assert_equal(*results)
    assert_adjoint(torch.view_as_real(planes), torch.view_as_real(samples), *results[0])
    down, across = (
        torch.exp(-1j * f[..., None] * (torch.arange(side) - side // 2)) for f in (y, x)
    )
    exact = torch.einsum("scmn,spm,spn->scp", planes.cdouble(), down, across)
    assert relative_error(results[0][0], torch.view_as_real(exact)) < 3e-5


@pytest.mark.parametrize("kind", [TotalVariation, Beltrami, Quadratic])
@pytest.mark.parametrize("shape", [(2, 3, 9, 5), (1, 1, 3, 67)])
def test_an_energys_steps_equal_the_cpu_kernel(kind, shape):
    prior, x, results = kind((3.0, 1.0, 1.0)), torch.randn(shape), []
    for steps in both(prox.KERNEL):
        own, dual = steps(prior.differences(x), prior.floor, prior.growth), prior.warm_start(x)
        results.append((own.ascend(x, dual, 0.2), own.prox(x, 0.4, dual, 2), dual))
    assert_equal(*results)


def test_the_dual_step_of_tv_returns_the_adjoint_of_its_gradient():
    prior, (x, z) = TotalVariation((3.0, 1.0, 1.0)), torch.randn(2, 1, 3, 5, 7)
    steps, dual = prox.KERNEL.import_for_gpus()(prior.differences(x), 0.0, 1.0), prior.warm_start(x)
    back = steps.ascend(z, dual, 1.0)
    assert_adjoint(x, dual, prior.differences(x).gradient(x), back)


@pytest.mark.parametrize(
    ("shape", "voxel_um"), [((2, 5, 7, 9), (1, 1, 1)), ((1, 1, 11, 3), (4, 1, 1))]
)
def test_the_gradient_of_foe_equals_the_cpu_kernel_in_any_batches(shape, voxel_um):
    levels, x = energy.fitted_levels(ExpertWeights.read().state, voxel_um), torch.randn(shape)
    results = [torch.zeros(shape), torch.zeros(shape)]
    with batches.limited_to(30_000):
        for build, total in zip(both(gradient.KERNEL), results, strict=True):
            build(levels, x)(x, 1.0, total)
    assert relative_error(*results) < 1e-5


@pytest.mark.parametrize("capability", [80, 90])
def test_each_program_compiles_once_with_no_spill_no_atomics_and_64_bit_offsets(capability):
    code = (
        "import json; from tests.triton_compiler import compile_all; "
        f"print(json.dumps([each._asdict() for each in compile_all({capability})]))"
    )
    variables = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    programs = json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=variables)
    )
    sources = "".join(path.read_text() for path in (ROOT / "distrecon").rglob("*_triton.py"))
    names = re.findall(r"@program\(.*\)\ndef (\w+)", sources)
    assert sorted(each["name"] for each in programs) == sorted(names)
    for each in programs:
        assert f".target sm_{capability}" in each["ptx"]
        assert f"`{each['name']}`" in (ROOT / "docs" / "gpus.md").read_text()
        assert each["spilled_bytes"] == 0, each["name"]
        assert not re.search(r"\b(atom|red)\.|\.tf32", each["ptx"]), each["name"]
        # Nothing is multiplied in 32 bits, and no size or loop counts in them.
        assert not re.search(r"arith\.muli .*i32|%\w+: i32", each["ir"]), each["name"]
