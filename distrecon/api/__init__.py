"""The public functions, which alone wire the layers together. Each command is one of them."""

from distrecon.api.custom import solve
from distrecon.api.denoiser import denoiser
from distrecon.api.jobs import job_logs, job_status, list_jobs, stop_job, submit
from distrecon.api.operator import operator
from distrecon.api.reconstruction import plan, reconstruct
from distrecon.api.restore import deblur, denoise, inpaint
from distrecon.api.simulate import simulate_ct, simulate_idt, simulate_odt
from distrecon.api.tomography import export, import_scan, info, read_volume, write_report
from distrecon.api.train import train_denoiser, train_foe, train_icnn, train_stepsize
from distrecon.forward.module import ScanOperator
from distrecon.modalities.ct.simulation import CtSimulation
from distrecon.modalities.idt.simulation import IdtSimulation
from distrecon.modalities.odt.simulation import OdtSimulation
from distrecon.operators.imaging.fourier import PartialFourier
from distrecon.operators.matrix import MatrixOperator
from distrecon.results import Estimate, Reconstruction, Volume
from distrecon.settings import Settings

__all__ = [
    "CtSimulation",
    "Estimate",
    "IdtSimulation",
    "MatrixOperator",
    "OdtSimulation",
    "PartialFourier",
    "Reconstruction",
    "ScanOperator",
    "Settings",
    "Volume",
    "deblur",
    "denoise",
    "denoiser",
    "export",
    "import_scan",
    "info",
    "inpaint",
    "job_logs",
    "job_status",
    "list_jobs",
    "operator",
    "plan",
    "read_volume",
    "reconstruct",
    "simulate_ct",
    "simulate_idt",
    "simulate_odt",
    "solve",
    "stop_job",
    "submit",
    "train_denoiser",
    "train_foe",
    "train_icnn",
    "train_stepsize",
    "write_report",
]
