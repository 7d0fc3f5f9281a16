import contextlib
import functools

import pytest
import torch

import distrecon
from distrecon.numerics import kernels
from distrecon.pipeline.doctor.machine import all_kernels
from tests.simulated_gpu import GpuTensor, simulated_gpu

SIMULATIONS = {
    "idt": ("idt", {"size": 24, "frames": 8, "beads": 2}),
    "ct": ("ct", {"size": 24, "frames": 8, "shapes": 4}),
    "cone": ("ct", {"size": 24, "frames": 8, "shapes": 4, "geometry": "cone"}),
    "leaning cone": (
        "ct",
        {"size": 24, "frames": 8, "shapes": 4, "geometry": "cone", "axis_tilt_deg": 5},
    ),
    "odt": ("odt", {"size": 24, "frames": 4, "beads": 2}),
    "scanned odt": ("odt", {"size": 24, "frames": 4, "beads": 2, "illumination_na": 0.6}),
}


@pytest.fixture(scope="session")
def dataset(tmp_path_factory):
    """Gives a small imported scan of a kind, with so many slices."""

    @functools.cache
    def simulate(name, slices=3):
        folder, (modality, options) = tmp_path_factory.mktemp("gpu"), SIMULATIONS[name]
        made = getattr(distrecon, f"simulate_{modality}")(folder / "raw", slices=slices, **options)
        return distrecon.import_scan(made["scan"], folder / "d.zarr")["path"]

    return simulate


@pytest.fixture
def gpu(monkeypatch):
    """A simulated GPU, which runs the torch references."""
    monkeypatch.setenv(kernels.SWITCH, "0")
    with simulated_gpu() as device:
        yield device
        monkeypatch.undo()  # or it would put the simulation's functions back afterwards


@pytest.fixture
def interpreter(monkeypatch):
    """Runs the Triton kernels in Triton's interpreter, on tensors of the CPU or a simulated GPU."""
    from distrecon.numerics.triton_programs import Program

    launch = Program.launch

    def on_the_host(program, count, arguments, device):
        plain = [each.on_host if isinstance(each, GpuTensor) else each for each in arguments]
        launch(program, count, plain, device)

    monkeypatch.setattr(Program, "launch", on_the_host)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(kernels, "_warnings", [])
    monkeypatch.delenv(kernels.SWITCH, raising=False)
    yield
    for kernel in all_kernels():
        kernel._chosen.clear()
