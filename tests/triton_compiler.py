"""Compile the Triton kernels without a GPU, in a process that does not use Triton's interpreter.

Each kernel's cases are run with a driver that only names a target, so the compiler gets the very
arguments of a launch.
"""

import re
import subprocess
import tempfile
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch

from distrecon.pipeline.doctor.machine import all_kernels


class Compiled(NamedTuple):
    """One Triton program, as the compiler has built it for one target."""

    name: str
    registers: int
    spilled_bytes: int
    shared_bytes: int
    ir: str
    """Triton's own form of it, before it is fitted to the target."""
    ptx: str


def compile_all(capability: int) -> list[Compiled]:
    """Return every program that the kernels' checks launch. A program that varies comes twice."""
    import triton
    from triton.backends.compiler import GPUTarget

    from distrecon.numerics.triton_programs import Program

    driver = SimpleNamespace(
        get_current_target=lambda: GPUTarget("cuda", capability, 32),
        get_current_device=lambda: capability,
        get_current_stream=lambda _: 0,
    )
    triton.runtime.driver.set_active(driver)
    built = {}

    def build(program: Program, count: int, arguments: tuple, _: torch.device) -> None:
        code = program.function.warmup(*arguments, grid=(count,), **program.options)
        built[code.hash] = code

    with mock.patch.object(Program, "launch", build):
        for kernel in all_kernels():
            for is_large in (False, True):
                case = kernel.case(kernel.import_for_gpus(), torch.device("cpu"), is_large)
                for operation in case.operations.values():
                    operation()
    return [_with_resources(code, triton.knobs.nvidia.cuobjdump.path) for code in built.values()]


def _with_resources(code, cuobjdump: str) -> Compiled:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code.asm["cubin"])
        file.flush()
        usage = subprocess.check_output([cuobjdump, "--dump-resource-usage", file.name], text=True)
    registers, stack = (int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK"))
    texts = code.asm["ttir"], code.asm["ptx"]
    return Compiled(code.name, registers, stack, code.metadata.shared, *texts)
