import json
from pathlib import Path

import numpy as np
import pytest
import safetensors.torch
import skimage.data
import torch

import distrecon
from distrecon.priors import PRIORS, PriorOptions
from distrecon.priors.networks import NETWORKS
from distrecon.priors.networks.weights import Weights
from distrecon.priors.patches import PatchedDenoiser
from distrecon.solvers.scaled_prior import ScaledPrior
from tests.dense import operator_norm
from tests.scans import in_memory, relative_error

SHIPPED = Path(distrecon.__file__).parent / "priors" / "networks" / "shipped"

networks = pytest.mark.parametrize("name", NETWORKS)


def prior(name, **options):
    return PRIORS[name](PriorOptions(**options))


@pytest.fixture
def clean():
    return torch.from_numpy(skimage.data.camera()[100:228, 180:308] / np.float32(255))[None, None]


@networks
@pytest.mark.parametrize("sigma", [0.04, 0.1, 0.25])
def test_noise_of_any_level_is_mostly_removed(name, clean, sigma):
    denoised = prior(name)(clean + sigma * torch.randn(clean.shape), sigma)
    assert (denoised - clean).std() < (0.65 if sigma < 0.05 else 0.45) * sigma


@networks
def test_patched_equals_the_plain_module_on_the_mirrored_whole(name):
    x, module = torch.randn(2, 3, 70, 93), Weights.read(name).module()
    halo = [(0, 0), (0, 0), (module.halo, module.halo + 2), (module.halo, module.halo + 3)]
    mirrored = torch.from_numpy(np.pad(x.numpy(), halo, "symmetric")).flatten(0, 1)[:, None]
    expected = x - 0.5 * module(mirrored / 0.5)[..., :70, :93].reshape(x.shape)
    assert relative_error(PatchedDenoiser(prior(name), (2, 24, 40))(x, 0.5), expected) < 1e-4


@networks
@pytest.mark.parametrize(("scale", "offset"), [(1e-6, 0), (3e4, -2e5), (0.01, 1.33)])
def test_the_physical_scale_and_the_offset_do_not_matter(name, clean, scale, offset):
    noisy = clean + 0.1 * torch.randn(clean.shape)
    found = (prior(name)(scale * noisy + offset, 0.1 * scale) - offset) / scale
    assert relative_error(found, prior(name)(noisy, 0.1)) < 1e-3


@networks
def test_a_negative_picture_is_denoised_as_well(name, clean):
    noisy = clean + 0.1 * torch.randn(clean.shape)
    errors = [float((s * prior(name)(s * noisy, 0.1) - clean).std()) for s in (1, -1)]
    assert errors[1] == pytest.approx(errors[0], rel=0.03)


@pytest.mark.parametrize("name", [*NETWORKS, "bm3d"])
@pytest.mark.parametrize("shape", [(1, 1, 1, 1), (2, 1, 1, 9), (1, 2, 5, 3)])
def test_any_size_works(name, shape):
    x = torch.randn(shape)
    denoised = PatchedDenoiser(prior(name))(x, 1.0)
    assert denoised.shape == shape
    assert denoised.norm() < 1.1 * x.norm() + 0.1
    assert torch.equal(PatchedDenoiser(prior(name))(x, 0.0), x)


@networks
def test_bfloat16_is_near_float32(name, clean):
    noisy = 100 + clean[..., :32, :32] + 0.1 * torch.randn(32, 32)
    difference = prior(name, precision="bfloat16")(noisy, 0.1) - prior(name)(noisy, 0.1)
    assert 0 < difference.std() < 0.005


def test_the_operator_norm_is_that_of_the_convolutions_matrix():
    kernel, units = torch.randn(3, 2, 3, 3), torch.eye(2 * 8 * 8).reshape(-1, 2, 8, 8)
    wrapped = torch.nn.functional.pad(units, (1, 1, 1, 1), "circular")
    matrix = torch.nn.functional.conv2d(wrapped, kernel).flatten(1)
    assert operator_norm(kernel, 8) == pytest.approx(np.linalg.norm(matrix, 2), rel=1e-5)


def test_no_convolution_of_dncnn_expands():
    norms = [operator_norm(layer.weight, 24) for layer in Weights.read("dncnn").module().layers]
    assert len(norms) == 7
    assert max(norms) < 1.001


@networks
def test_inpainting_by_admm_settles(name, clean):
    network = prior(name)
    denoise, known = ScaledPrior(network, network, contrast=1).denoise, torch.rand(64, 64) < 0.5
    x = y = clean[..., :64, :64] * known
    s = torch.zeros_like(x)
    for _ in range(150):
        z = torch.where(known, y, x + s)
        x, before = denoise(z - s, 0.08), x
        s = s + x - z
    assert relative_error(x, before) < 1e-4
    assert relative_error(x, clean[..., :64, :64]) < 0.15


def test_the_shipped_weights_are_small_and_carry_their_recipe():
    assert sum(file.stat().st_size for file in SHIPPED.iterdir()) < 10**7
    for name in NETWORKS:
        recipe = Weights.read(name).recipe
        assert (recipe["prior"], recipe["picture_count"]) == (name, 384)
        assert recipe["seconds"] < 90 * 60


def rewritten(path, change=None, **header):
    """Write the shipped cnn again, as the format is documented, with its checksum if it changes."""
    with safetensors.safe_open(SHIPPED / "cnn.safetensors", "pt") as file:
        before, state = json.loads(file.metadata()["distrecon"]), dict(Weights.read("cnn").state)
    if change:
        change(state)
        Weights("cnn", state, {}).write(path)
    else:
        safetensors.torch.save_file(state, path, {"distrecon": json.dumps({**before, **header})})


def flipped(path):
    content = bytearray((SHIPPED / "cnn.safetensors").read_bytes())
    content[-1000] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda p: None, "no such file"),
        (lambda p: p.touch(), "damaged"),
        (lambda p: p.write_bytes((SHIPPED / "cnn.safetensors").read_bytes()[:-9]), "damaged"),
        (flipped, "checksum"),
        (lambda p: torch.save({"w": torch.ones(1)}, p), "Pickles"),
        (lambda p: safetensors.torch.save_file({"w": torch.ones(1)}, p), "another program"),
        (lambda p: p.write_bytes((SHIPPED / "dncnn.safetensors").read_bytes()), "'dncnn', not"),
        (lambda p: rewritten(p, version=2), "Upgrade"),
        (lambda p: rewritten(p, format="training checkpoint"), "found training checkpoint"),
        (lambda p: rewritten(p, lambda state: state.popitem()), "do not fit"),
        (lambda p: rewritten(p, lambda state: state["stem.bias"].fill_(np.nan)), "not finite"),
    ],
)
def test_faulty_weights_are_refused_before_a_frame_is_read(tmp_path, write, words):
    write(path := tmp_path / "w.safetensors")
    with pytest.raises(distrecon.InputError, match=words) as refusal:
        distrecon.reconstruct(
            in_memory(), prior="cnn", weights=path, progress=lambda *_: pytest.fail("began")
        )
    assert str(path) in str(refusal.value)


def test_bm3d_without_its_package_says_how_to_get_it(monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    with pytest.raises(distrecon.InputError, match="pip install bm3d"):
        prior("bm3d")
