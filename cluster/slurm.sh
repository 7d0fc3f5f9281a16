#!/bin/bash
# One reconstruction on a Ray cluster that lives for one Slurm job. With distrecon on the PATH:
#
#     sbatch cluster/slurm.sh scan.toml -o sample.ome.zarr
#
# Five minutes before the time limit it writes a checkpoint. The same command goes on from that.
#SBATCH --job-name=distrecon
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --no-kill
#SBATCH --signal=B:TERM@300
set -euo pipefail

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=""
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN

# This script runs on the first node, which becomes the head.
mapfile -t nodes < <(scontrol show hostnames "$SLURM_JOB_NODELIST")
port=$((20000 + SLURM_JOB_ID % 10000))
address="${nodes[0]}:$port"

start() {
    srun --nodes=1 --ntasks=1 --nodelist="$1" --cpus-per-task="$SLURM_CPUS_ON_NODE" --overlap \
        ray start --block --num-cpus="$SLURM_CPUS_ON_NODE" "${@:2}" &
}

await_nodes() {
    for _ in $(seq 100); do
        alive=$(timeout 60 python -c 'import ray, sys
ray.init(sys.argv[1], logging_level="ERROR")
print(sum(node["Alive"] for node in ray.nodes()))' "$address" 2>/dev/null) || alive=0
        [ "$alive" -ge "$1" ] && return
        sleep 3
    done
    echo "Only $alive of $1 Ray nodes came up." >&2
    exit 1
}

start "${nodes[0]}" --head --port="$port" --include-dashboard=false
await_nodes 1
for node in "${nodes[@]:1}"; do
    start "$node" --address="$address"
done
await_nodes "${#nodes[@]}"

# In this shell's place, so that Slurm's signal reaches it. Slurm ends Ray with the job.
exec distrecon reconstruct "$@" --cluster "$address" --resume
