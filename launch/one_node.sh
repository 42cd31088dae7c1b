#!/usr/bin/env bash
# Trains on this machine. Every argument is passed on to Hydra:
#
#   CUDA_VISIBLE_DEVICES=4,5,6,7 launch/one_node.sh data.path=my.jsonl selection.budget=0.3
#
# It uses every visible GPU, or the first GPUS of them. Without a GPU, GPUS counts CPU workers.
# PORT replaces the default port, 29500.
set -euo pipefail

fail() { echo "Error: $1" >&2 && exit 1; }
[[ ${GPUS:-1} =~ ^[1-9][0-9]*$ ]] || fail "GPUS=$GPUS must be a number of GPUs, such as 4."

if [[ ! -v CUDA_VISIBLE_DEVICES ]]; then
    exec deepspeed --quiet ${GPUS:+--num_gpus "$GPUS"} --master_port "${PORT:-29500}" \
        --module cluster_ds.train "$@"
fi

IFS=', ' read -ra devices <<< "$CUDA_VISIBLE_DEVICES"
if [[ ${devices[0]:--1} == -1 ]]; then # every GPU is hidden, and must stay so
    devices=()
    for ((worker = 0; worker < ${GPUS:-1}; worker++)); do devices+=(-1); done
fi
count=${GPUS:-${#devices[@]}}
((count <= ${#devices[@]})) ||
    fail "GPUS=$count, but CUDA_VISIBLE_DEVICES=$CUDA_VISIBLE_DEVICES lists fewer. Lower GPUS."

# `deepspeed --num_gpus` ignores the variable, and `deepspeed` alone cannot read a UUID in it. So
# this starts the module that `deepspeed` runs on each node, and names the devices.
list=$(printf '"%s",' "${devices[@]:0:count}")
world=$(printf '{"localhost": [%s]}' "${list%,}" | base64 -w 0 | tr '+/' '-_')
exec python -u -m deepspeed.launcher.launch --log_level=error --world_info="$world" \
    --master_addr=127.0.0.1 --master_port="${PORT:-29500}" --module cluster_ds.train "$@"
