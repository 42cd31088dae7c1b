#!/usr/bin/env bash
# Trains on this machine. Every argument is passed on to Hydra:
#
#   GPUS=4 launch/one_node.sh data.path=my.jsonl selection.budget=0.3 zero.stage=2
#
# Without GPUS, DeepSpeed uses every visible GPU. PORT replaces the default port, 29500.
set -euo pipefail

exec deepspeed --quiet ${GPUS:+--num_gpus "$GPUS"} --master_port "${PORT:-29500}" \
    --module cluster_ds.train "$@"
