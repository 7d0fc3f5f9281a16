import numpy as np
import pytest
import torch

from distrecon.losses.nonlinear import NonlinearDeviations, NonlinearSquares
from distrecon.modalities import MODALITIES
from distrecon.modalities.common.multislice import layers
from distrecon.modalities.common.multislice.propagator import Optics, Propagator
from distrecon.modalities.common.simulation.beads import Bead
from distrecon.modalities.common.simulation.propagation import bead_layers
from distrecon.modalities.idt.geometry import IdtGeometry
from distrecon.modalities.idt.simulation import intensities, truth
from distrecon.modalities.odt.geometry import OdtGeometry
from distrecon.numerics import arrays
from tests import cylinder
from tests.scans import OPTICS, imported, relative_error, ring

LEDS = [(0.0, 0.0), (0.11, -0.37), (-0.43, 0.2), (0.3, 0.5)]  # the last is dark-field


def build(geometry, shape, **options):
    window = tuple(slice(0, side) for side in shape)
    kind = MODALITIES[geometry.modality].models[options.pop("name", "multislice")]
    return kind.build(geometry, window, kind.options(**options))


def idt(shape=(14, 17), periodic=False):
    return build(
        IdtGeometry(**{**OPTICS, "pixel_um": 0.2}, illumination_na=LEDS), shape, periodic=periodic
    )


def odt(shape=(5, 17)):
    angles = {"angles_deg": (0, 33, 170, 281), "centre": shape[1] / 2 - 1.2}
    return build(OdtGeometry(**cylinder.OPTICS, distance_um=0, **angles), shape)


def term_of(model, planes, shape, loss=NonlinearSquares, memory=None):
    frames = 0.2 * torch.randn(4 * planes, *shape)
    frames[:planes, 0, 3] = torch.nan
    return loss(model.operator(range(4), arrays.CPU), frames, 3.0, {} if memory is None else memory)


def gradient(term, x):
    term.add_gradient(x, total := torch.zeros_like(x))
    return total


def predicted(model, frames, x, shape, planes=1):
    operator = model.operator(range(frames), arrays.CPU)
    return operator.compare(x, torch.zeros(frames * planes, *shape)).misfit


def test_the_gradient_equals_autograd_of_the_equations():
    model, shape = idt(periodic=True), (14, 17)
    term, x = term_of(model, 1, shape), 0.03 * torch.randn(model.volume_shape)
    volume, value = x.double().requires_grad_(), 0
    k0, depths, dz = 2 * np.pi / 0.5, (-1, 0.5, 2), 1.5
    rows, columns = (torch.fft.fftfreq(n, 0.2 / 0.5, dtype=torch.float64) for n in shape)
    for (na_row, na_col), frame in zip(LEDS, term.frames, strict=True):
        square = (rows[:, None] + na_row) ** 2 + (columns + na_col) ** 2
        kz, field = k0 * (1.33**2 - square).clamp(min=0).sqrt(), 1
        cosine = np.sqrt(1 - (na_row**2 + na_col**2) / 1.33**2)
        for z, depth in enumerate(depths):
            field = field * torch.exp(1j * k0 * dz * torch.complex(*volume[:, z]) / cosine)
            onward = torch.exp(1j * kz * dz)
            if depth == depths[-1]:
                onward = torch.exp(-1j * kz * depth) * (square <= 0.5**2)
            field = torch.fft.ifft2(torch.fft.fft2(field) * onward)
        seen = frame.isfinite()
        residual = (field.abs()[seen] ** 2 + 0.02).sqrt() - (frame[seen] + 1.02).sqrt()
        value = value + 3 / 2 * (2 * residual).square().sum()
    value.backward()
    assert term.assess(x)[0] == pytest.approx(value.item(), rel=1e-4)
    assert relative_error(gradient(term, x), volume.grad) < 1e-4


@pytest.mark.parametrize("loss", [NonlinearSquares, NonlinearDeviations])
@pytest.mark.parametrize(
    ("model", "planes", "shape"),
    [(idt(), 1, (14, 17)), (odt(), 2, (5, 17)), (odt((1, 24)), 2, (1, 24))],
    ids=["idt", "odt", "odt in 2D"],
)
def test_the_gradient_equals_finite_differences(model, planes, shape, loss):
    term, x = term_of(model, planes, shape, loss), 0.02 * torch.randn(model.volume_shape)
    slope = gradient(term, x)
    for _ in range(3):
        step = 1e-4 * (torch.randn(x.shape) + slope / slope.std())
        rise = (term.assess(x + step)[0] - term.assess(x - step)[0]) / 2
        assert rise == pytest.approx(float((slope * step).sum()), rel=0.01)


def test_a_weak_sample_at_low_na_agrees_with_born_to_two_percent():
    optics = {"pixel_um": 1.0, "objective_na": 0.1, "z_um": {"start": 22, "stop": 38, "step": 1}}
    geometry = IdtGeometry(**{**OPTICS, **optics}, illumination_na=ring(0.07, 3).tolist())
    beads = [Bead((30.0, 20.0, 26.0), 6.0, 2e-5), Bead((29.0, 44.0, 40.0), 5.0, 0, 1e-5)]
    x, shape = torch.from_numpy(truth(geometry, beads, (64, 64))), (64, 64)
    born = build(geometry, shape, periodic=True, name="born")
    expected = born.operator(range(3), arrays.CPU).forward(born.basis.analyse(x))
    assert (
        relative_error(predicted(build(geometry, shape, periodic=True), 3, x, shape), expected)
        < 0.02
    )


def test_a_strong_bead_agrees_with_wave_propagation_in_bright_and_dark_field():
    optics = {"pixel_um": 0.2, "z_um": {"start": -1.5, "stop": 2.5, "step": 0.25}}
    geometry, shape = IdtGeometry(**{**OPTICS, **optics}, illumination_na=LEDS), (64, 64)
    bead = [Bead((0.5, 6.0, 6.6), 1.8, 0.04)]
    x = torch.from_numpy(np.pad(truth(geometry, bead, shape), [(0, 0)] * 2 + [(32, 32)] * 2))
    ours = predicted(build(geometry, (128, 128), periodic=True), 4, x, (128, 128))[:, 32:96, 32:96]
    waves = np.stack(list(intensities(geometry, bead_layers(bead, geometry.wavelength_um), shape)))
    assert relative_error(ours[:3], waves[:3] - 1) < 0.01
    assert relative_error(ours[3] + 1, waves[3]) < 0.01


@pytest.mark.parametrize(
    ("name", "delta_n", "error"), [("rytov", 0.001, 0.03), ("multislice", 0.03, 0.04)]
)
def test_a_cylinder_agrees_with_its_mie_series(tmp_path, name, delta_n, error):
    angles, at = (0, 50, 200), (0.6, -1.5)
    exact, _ = imported(cylinder.scan(delta_n, angles, at), tmp_path / "d.zarr")
    geometry = OdtGeometry(**cylinder.OPTICS, distance_um=0, angles_deg=angles, centre=79.5)
    model = build(geometry, (1, cylinder.WIDTH), name=name)
    x = torch.zeros(model.volume_shape)
    x[0, 0] = torch.from_numpy(delta_n * cylinder.section(at))
    if name == "rytov":
        planes = model.operator(range(3), arrays.CPU).forward(model.basis.analyse(x))
    else:
        planes = predicted(model, 3, x, (1, cylinder.WIDTH), 2)
    ours = np.expm1(planes[::2].numpy() + 1j * planes[1::2].numpy())
    assert relative_error(ours, np.expm1(exact)) < error


@pytest.mark.parametrize("own", [1, 3], ids=["one layer", "a layer for each frame"])
def test_the_kernels_equal_torch(own):
    layer = torch.randn(2, own, 7, 9) * torch.tensor([9, 0.5])[:, None, None, None]
    paths, start = torch.rand(3) + 1, torch.randn(2, 3, 7, 9, dtype=torch.complex64)
    results = []
    for transmit, retrace in (
        (layers.transmit, layers.transmit_back),
        (layers.transmit_with_torch, layers.transmit_back_with_torch),
    ):
        (fields, adjoints), slope = start.clone(), torch.ones_like(layer)
        transmit(fields, layer, paths)
        passed = fields.clone()
        retrace(fields, adjoints, layer, paths, slope)
        assert relative_error(fields, start[0]) < 1e-5
        results.append((passed, adjoints, slope))
    assert max(map(relative_error, *results)) < 1e-5


def test_a_beam_stays_on_its_device():
    beam = Propagator.on(
        Optics((6, 8), 0.4, 1.33, 2.0, 1.0, 0.5), torch.zeros((3, 2), device="meta")
    )
    stack = torch.zeros((2, 4, 1, 6, 8), device="meta")
    exits = beam.advance(stack.new_ones((3, 6, 8), dtype=torch.complex64), stack)
    camera = beam.camera.apply(exits.clone())
    beam.back(exits, camera, stack, torch.zeros_like(stack))
    assert (camera.device.type, camera.shape) == ("meta", (3, 6, 8))


def test_the_gradient_does_not_depend_on_the_threads(threads):
    model, results = idt((140, 150)), []
    term, x = term_of(model, 1, (140, 150)), 0.02 * torch.randn(model.volume_shape)
    for count in (1, 3):
        threads(count)
        results.append(gradient(term, x))
    assert relative_error(*results) < 1e-6


@pytest.mark.parametrize(("model", "planes", "shape"), [(idt(), 1, (14, 17)), (odt(), 2, (5, 17))])
def test_repeated_prox_steps_reach_the_proximal_map(model, planes, shape):
    term, v, gamma = term_of(model, planes, shape), 0.003 * torch.randn(model.volume_shape), 1e-4
    term.frames.mul_(0.1).add_(predicted(model, 4, v, shape, planes))  # else it is not convex
    for _ in range(60):
        term.proximal_map(v).add_step(v, gamma, step := torch.zeros_like(v))
    assert relative_error(-gamma * gradient(term, v + step), step) < 0.01
