#!/bin/bash
# One reconstruction on a Ray cluster that lives for one Slurm job. With distrecon on the PATH:
#
#     sbatch cluster/slurm.sh scan.toml -o sample.ome.zarr
#
# Five minutes before the time limit it writes a checkpoint. The same command goes on from that.
# It uses all the cores and GPUs of its nodes. sbatch's own options overrule the lines below, and
# some sites give GPUs only to a job that asks for them:
#
#     sbatch --nodes=4 --mem=16G --gres=gpu:2 cluster/slurm.sh scan.toml -o sample.ome.zarr
#
#SBATCH --job-name=distrecon
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --exclusive
#SBATCH --mem=0
#SBATCH --time=04:00:00
#SBATCH --no-kill
#SBATCH --signal=B:TERM@300
set -euo pipefail

readonly START_SECONDS=300 STOP_SECONDS=20
steps=() probe="" driver=""

fail() {
    echo "Error: $*" >&2
    exit 1
}

# Print the IPv4 address by which Slurm reaches a node.
address_of() {
    local host
    host=$(scontrol show node "$1" | grep -oP '\bNodeAddr=\K\S+') || host=$1
    python -c 'import socket, sys; print(socket.gethostbyname(sys.argv[1]))' "$host"
}

# Print this node's address on its route to another. Its own name often resolves to loopback.
address_towards() {
    python -c 'import socket, sys
route = socket.socket(type=socket.SOCK_DGRAM)
route.connect((sys.argv[1], 9))  # this sends nothing
print(route.getsockname()[0])' "$1"
}

# Print "NODE COUNT" for each node on which the job has GPUs. Slurm describes them in lines such as
# "Nodes=n[1-2] CPU_IDs=0-63 Mem=0 GRES=gpu:a100:2(IDX:0-1),gpu:t4:1(IDX:2)".
allocated_gpus() {
    local hosts resources count
    scontrol --details show job "$SLURM_JOB_ID" |
        awk -v job="JobId=$SLURM_JOB_ID" '/^JobId=/ {ours = $1 == job} ours && $1 ~ /^Nodes=/' |
        while read -r hosts resources; do
            count=$(grep -oP '[=,]gpu(:[^:(,]+)?(:|\(CNT:)\K\d+(?=[(),]|$)' <<<"$resources" |
                awk '{sum += $1} END {print sum}') || continue
            scontrol show hostnames "${hosts#Nodes=}" | sed "s/\$/ $count/"
        done
}

# Run Ray on the node of this step until a signal comes, and then remove its files.
serve() {
    local parent=${TMPDIR:-/tmp} sizes=(--num-cpus="$SLURM_CPUS_ON_NODE")
    ((${#parent} <= 16)) || parent=/tmp  # Ray's sockets lie below it, and their paths end at 107
    trap 'exit 0' TERM USR1
    trap 'trap "" TERM USR1; kill $(jobs -p) 2>/dev/null; wait; rm -rf "$folder"' EXIT
    folder=""
    folder=$(mktemp -d "$parent/ray-$SLURM_JOB_ID.XXXXXX") || exit

    # Ray would size itself by the whole node, whatever the job's limit is.
    local mebibytes=${SLURM_MEM_PER_NODE:-$((${SLURM_MEM_PER_CPU:-0} * SLURM_CPUS_ON_NODE))}
    if ((mebibytes)); then
        local bytes=$((mebibytes << 20)) store=$(((mebibytes << 20) * 3 / 10))
        sizes+=(--object-store-memory="$store" --memory=$((bytes - store)))
    fi

    # This file in its home ends Ray's search for a cloud. The links keep ~/.aws and ~/.local.
    mkdir "$folder/home"
    echo 'provider: {type: local}' >"$folder/home/ray_bootstrap_config.yaml"
    find "$HOME/" -mindepth 1 -maxdepth 1 -name ".*" -exec ln -s -t "$folder/home" {} +

    HOME=$folder/home ray start --block --temp-dir="$folder" "${sizes[@]}" "$@" >/dev/null &
    wait $!
}

# start NODE ADDRESS [OPTIONS OF RAY]. A step has all the job's cores on its node, but it has the
# GPUs that came with --exclusive only if it asks for them. --gres is refused on unequal nodes.
start() {
    local step=(srun --nodes=1 --ntasks=1 --nodelist="$1" --overlap --cpu-bind=none --export=ALL)
    if [[ ${gpus[$1]:-} ]]; then
        if "${step[@]}" --gpus="${gpus[$1]}" true; then
            step+=(--gpus="${gpus[$1]}")
        else
            echo "Warning: Slurm refused the GPUs of $1. Give sbatch --gres=gpu:N to use them." >&2
        fi
    fi
    "${step[@]}" bash -c "$(declare -f serve); serve \"\$@\"" ray --node-ip-address="$2" "${@:3}" &
    steps+=($!)
}

# Return once Ray has a node for each step.
await_nodes() {
    local deadline=$((SECONDS + START_SECONDS)) step
    while true; do
        python -c 'import ray, sys, time
ray.init(sys.argv[1], logging_level="ERROR")
while sum(node["Alive"] for node in ray.nodes()) < int(sys.argv[2]):
    time.sleep(0.5)' "$address" "${#steps[@]}" &>/dev/null &
        probe=$!
        while sleep 0.1 && kill -0 "$probe" 2>/dev/null; do
            for step in "${steps[@]}"; do
                kill -0 "$step" 2>/dev/null || fail "Ray did not start on a node. See above."
            done
            ((SECONDS < deadline)) || break
        done
        ((SECONDS < deadline)) || fail "Ray's nodes did not come up in $START_SECONDS seconds."
        if wait "$probe"; then
            probe=""
            return
        fi
    done
}

# srun passes USR1 on to its step. On TERM it would kill the step, and Ray's files would stay.
stop_ray() {
    local deadline=$((SECONDS + STOP_SECONDS))
    trap "" TERM
    [[ -z $probe ]] || { disown "$probe" && kill -KILL "$probe"; } 2>/dev/null || true
    ((${#steps[@]})) || return 0
    kill -USR1 "${steps[@]}" 2>/dev/null || true
    while [[ $(jobs -pr) ]] && ((SECONDS < deadline)); do sleep 0.1; done
}

on_signal() {
    if [[ -z $driver ]]; then
        echo "Stopped while Ray was starting. Earlier results are untouched." >&2
        exit 143
    fi
    kill -TERM "$driver" 2>/dev/null || true
}

trap stop_ray EXIT
trap on_signal TERM

export RAY_AUTH_MODE=token RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=""
RAY_AUTH_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(32))')
export RAY_AUTH_TOKEN
# srun would read these options of the job as its own.
unset SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK SLURM_GPUS SLURM_GPUS_PER_{NODE,SOCKET,TASK}

declare -A gpus addresses
while read -r node count; do gpus[$node]=$count; done < <(allocated_gpus)

# This script runs on the head.
head=$SLURMD_NODENAME
mapfile -t others < <(scontrol show hostnames "$SLURM_JOB_NODELIST" | grep -vxF "$head")
if ((${#others[@]})); then
    for node in "${others[@]}"; do
        addresses[$node]=$(address_of "$node") || fail "The node $node has no IPv4 address."
        [[ ${addresses[$node]} != 127.* ]] ||
            fail "The node $node has a loopback address. Ray cannot join it; use --nodes=1."
    done
    addresses[$head]=$(address_towards "${addresses[${others[0]}]}")
else
    addresses[$head]=127.0.0.1
    export RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0  # at 0, Ray stays on loopback on any system
fi
port=$((20000 + SLURM_JOB_ID % 10000))
address=${addresses[$head]}:$port

start "$head" "${addresses[$head]}" --head --port="$port" --include-dashboard=false
await_nodes
if ((${#others[@]})); then
    for node in "${others[@]}"; do start "$node" "${addresses[$node]}" --address="$address"; done
    await_nodes
fi

distrecon reconstruct "$@" --cluster "$address" --resume &
driver=$!
# A signal ends a wait, and the driver then still has its checkpoint to write.
while kill -0 "$driver" 2>/dev/null; do wait "$driver" || true; done
wait "$driver"
