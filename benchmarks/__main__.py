"""Run the benchmarks that are named, or all of them."""

import argparse
import platform

import torch

from benchmarks import (
    accuracy,
    auto_strength,
    calibration,
    choices,
    closed_form_race,
    cluster_model,
    cone_memory,
    cone_projector,
    cone_race,
    ct_memory,
    ct_projector,
    deepinv_race,
    denoisers,
    doubts,
    engines,
    faults,
    first_release_race,
    fused_fft,
    gpu_kernels,
    gpu_memory,
    icnn_paper,
    idt_operator,
    ipa_paper,
    large_multislice,
    large_shards,
    learned_prior,
    least_memory,
    measured_geometry,
    memory,
    multislice_gradient,
    odt,
    odt_scanned,
    out_of_core,
    pde_paper,
    plan_time,
    public_operator,
    real_volumes,
    repairs,
    restoring,
    rings,
    scaling,
    scattering,
    sgp_paper,
    shards,
    slurm,
    start_up,
    svmbir_race,
    svmbir_real,
    tooth,
    total_variation,
    two_nodes,
    upsampling,
    wide_ct,
)

BENCHMARKS = {
    module.__name__.rpartition(".")[2]: module
    for module in (
        *(accuracy, choices, denoisers, ipa_paper, deepinv_race, pde_paper, icnn_paper, sgp_paper),
        *(restoring, idt_operator, total_variation, engines, memory, out_of_core, scaling),
        *(shards, large_shards, two_nodes, slurm, cluster_model, faults, least_memory, plan_time),
        *(
            closed_form_race,
            doubts,
            repairs,
            rings,
            tooth,
            ct_projector,
            public_operator,
            svmbir_race,
            ct_memory,
            wide_ct,
        ),
        *(cone_projector, cone_race, cone_memory, measured_geometry),
        *(calibration, upsampling, first_release_race, gpu_kernels, gpu_memory),
        *(real_volumes, learned_prior, svmbir_real),
        *(
            scattering,
            multislice_gradient,
            fused_fft,
            large_multislice,
            odt,
            odt_scanned,
            auto_strength,
            start_up,
        ),
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(BENCHMARKS))
names = parser.parse_args().names or list(BENCHMARKS)
if unknown := set(names) - set(BENCHMARKS):
    parser.error(f"there is no benchmark {', '.join(unknown)}")

print(f"{platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}")
for name in names:
    print(f"\n{name}: {(BENCHMARKS[name].__doc__ or '').splitlines()[0]}")
    for figure in BENCHMARKS[name].run():
        print(f"  {figure}", flush=True)
