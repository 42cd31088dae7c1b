#!/usr/bin/env bash
# Trains under SLURM, with one task for each GPU. Every argument is passed on to Hydra:
#
#   sbatch --nodes 2 --ntasks-per-node 8 --gpus-per-node 8 launch/slurm.sh data.path=my.jsonl
#
# The job saves and stops five minutes before its time is up, or when it is pre-empted. Unless
# output_dir is given, the folder is named after the job id, so a requeued job resumes.
#SBATCH --job-name=cluster_ds
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=TERM@300
set -euo pipefail

# This script runs on the first node.
MASTER_ADDR=${MASTER_ADDR:-$(hostname -I | cut -d ' ' -f 1)}
export MASTER_ADDR MASTER_PORT=${PORT:-$((20000 + SLURM_JOB_ID % 10000))}

# SLURM sends SIGTERM to the workers directly. This script must survive it, to wait for them.
trap : TERM

# shellcheck disable=SC2016  # each task expands these variables itself
srun --kill-on-bad-exit bash -c '
    export RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID WORLD_SIZE=$SLURM_NTASKS
    export LOCAL_WORLD_SIZE=$((SLURM_NTASKS / SLURM_JOB_NUM_NODES))
    exec python -m cluster_ds.train "$@"
' worker "output_dir=runs/slurm-$SLURM_JOB_ID" "$@"
