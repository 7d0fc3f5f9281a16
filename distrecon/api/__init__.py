"""The public functions, which alone wire the layers together. Each command is one of them."""

from distrecon.api.custom import solve
from distrecon.api.restore import denoise
from distrecon.api.tomography import (
    export,
    import_scan,
    info,
    read_volume,
    reconstruct,
    simulate_idt,
)
from distrecon.api.train import train_denoiser
from distrecon.physics.matrix import MatrixOperator
from distrecon.results import Estimate, Reconstruction, Volume
from distrecon.settings import Settings
from distrecon.simulate.idt import IdtSimulation

__all__ = [
    "Estimate",
    "IdtSimulation",
    "MatrixOperator",
    "Reconstruction",
    "Settings",
    "Volume",
    "denoise",
    "export",
    "import_scan",
    "info",
    "read_volume",
    "reconstruct",
    "simulate_idt",
    "solve",
    "train_denoiser",
]
