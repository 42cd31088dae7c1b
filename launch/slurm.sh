#!/usr/bin/env bash
# Trains under SLURM, with one task for each GPU. Every argument is passed on to Hydra:
#
#   sbatch --nodes 2 --ntasks-per-node 8 --gpus-per-node 8 launch/slurm.sh data.path=my.jsonl
#
# Five minutes before its time is up, the job saves, requeues itself, and later resumes. It does
# the same when it is pre-empted or loses a node, but not after `scancel` or an error. Unless the
# job names a folder, it writes to runs/slurm-JOBID.
#
#   MAX_REQUEUES  the job no longer requeues itself once it has restarted this often (default: 10)
#   MASTER_ADDR   the first node's address (default: the first that `hostname -I` prints)
#   PORT          the port on which the workers meet (default: derived from the job id)
#SBATCH --job-name=cluster_ds
#SBATCH --requeue
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@300
set -euo pipefail

say() { echo "slurm.sh: $*" >&2; }

max_requeues=${MAX_REQUEUES:-10} restarts=${SLURM_RESTART_COUNT:-0}
if [[ ! $max_requeues =~ ^(0|[1-9][0-9]*)$ ]]; then
    say "MAX_REQUEUES=$max_requeues is not a count. Set it to 0 or more."
    exit 1
fi
# One job of an array has the id of the whole array, which would address all its jobs.
job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
job=${job:-$SLURM_JOB_ID}

# This script runs on the first node.
MASTER_ADDR=${MASTER_ADDR:-$(hostname -I | cut -d ' ' -f 1)}
export MASTER_ADDR MASTER_PORT=${PORT:-$((20000 + SLURM_JOB_ID % 10000))}
# As an argument, this would override the folder in a config file.
export CLUSTER_DS_DEFAULT_FOLDER=runs/slurm-$SLURM_JOB_ID

# A folder that is named with ${now:…} must keep its name after a restart.
start_file=.slurm-$SLURM_JOB_ID.start start=$(date +%s)
if ((restarts)) && [[ -s $start_file ]]; then
    start=$(< "$start_file")
else
    echo "$start" > "$start_file" || say "A restart will not find a folder that is named by the time."
fi

# srun's exit code is the highest of any task, so it cannot tell an interruption from a failure.
# Rank 0 knows, and leaves its own code in this file.
code_file=$(mktemp)
trap 'rm -f "$code_file"' EXIT
readonly INTERRUPTED=143

job_has() { [[ $(scontrol --oneliner show job "$job") == *\ $1* ]]; }

all_nodes_answer() {
    local nodes=${SLURM_JOB_NUM_NODES:-1}
    ((nodes == 1)) || timeout 60 srun --overlap --nodes "$nodes" --ntasks "$nodes" \
        --ntasks-per-node 1 true
}

# Takes the reason, and then options for `scontrol requeue`.
requeue() {
    local by_hand="To go on, submit the job again with its folder as output_dir."
    if ((restarts >= max_requeues)); then
        say "$1, and MAX_REQUEUES=$max_requeues allows no more restarts. $by_hand"
    else
        say "$1. Requeueing for restart $((restarts + 1)) of at most $max_requeues."
        scontrol requeue "${@:2}" "$job" || say "SLURM refused. $by_hand"
    fi
}

# The warning has a signal of its own, because `scancel` sends SIGTERM.
warned=false
trap 'warned=true; scancel --signal=TERM "$job" || true' USR1
# SLURM sends SIGTERM to the workers directly, and this script waits for them. At the time limit
# it cannot, because it is killed along with them. The job then resumes from an earlier checkpoint.
trap 'if job_has Reason=TimeLimit; then requeue "The time ran out before the job had saved"; fi' TERM

# An interrupted task reports success, or srun would kill rank 0 while it records the end.
# shellcheck disable=SC2016  # each task expands these variables itself
srun --kill-on-bad-exit bash -c '
    export RANK=$SLURM_PROCID LOCAL_RANK=$SLURM_LOCALID WORLD_SIZE=$SLURM_NTASKS
    export LOCAL_WORLD_SIZE=$((SLURM_NTASKS / SLURM_JOB_NUM_NODES))
    trap : TERM
    python -m cluster_ds.train "${@:2}"
    code=$?
    if ((RANK == 0)); then echo $code > "$1"; fi
    exit $((code == 143 ? 0 : code))
' worker "$code_file" --now="$start" "$@" &
step=$!
# A trapped signal ends `wait` early.
while kill -0 "$step" 2> /dev/null; do wait "$step" || true; done
step_code=0
wait "$step" || step_code=$?
code=$(< "$code_file")
if [[ $code == 0 ]]; then
    rm -f "$start_file"
    exit "$step_code"
fi
code=${code:-$((step_code ? step_code : 1))}

if ! job_has JobState=RUNNING; then
    exit "$code"  # it was cancelled, or is being requeued already
fi
# Without Incomplete, `scontrol` would revive a job that was cancelled a moment ago.
if ((code == INTERRUPTED)) && $warned; then
    requeue "The time is nearly up" Incomplete
elif ((code == INTERRUPTED)) && job_has 'PreemptTime=[0-9]'; then
    requeue "The job is being pre-empted" Incomplete
# The workers notice a dead node minutes before SLURM does, which requeues only running jobs. Rank 0
# then either fails, or is interrupted by srun because another task has failed first.
elif ! all_nodes_answer; then
    requeue "A node does not answer" Incomplete
elif ((code == INTERRUPTED)); then
    say "Not requeued: the signal was not the time limit's warning, --signal=B:USR1@SECONDS."
fi
exit "$code"
