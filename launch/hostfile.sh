#!/usr/bin/env bash
# Trains on the nodes of a hostfile, which has a line "NAME slots=GPUS" for each. Every argument is
# passed on to Hydra:
#
#   HOSTFILE=hosts launch/hostfile.sh data.path=my.jsonl zero.stage=3 output_dir=runs/big
#
# It needs pdsh, ssh without a password, and this folder and environment at the same paths on every
# node. MASTER_ADDR is the first node's address, and PORT replaces the default port, 29500.
# CUDA_VISIBLE_DEVICES and DEEPSPEED_TIMEOUT, if they are set here, apply on every node.
set -euo pipefail

# DeepSpeed passes the arguments unquoted to pdsh, which expands %, and then to each node's shell.
# This escapes every special byte, so that neither can act on it.
quote() {
    local LC_ALL=C position
    printf "\$'"
    for ((position = 0; position < ${#1}; position++)); do
        case ${1:position:1} in
            [a-zA-Z0-9_.,=/+-]) printf %s "${1:position:1}" ;;
            *) printf '\\x%02x' "'${1:position:1}" ;;
        esac
    done
    printf "'"
}
quoted=()
for argument in "$@"; do quoted+=("$(quote "$argument")"); done

# Without the file, DeepSpeed would quietly train on this node alone.
[[ -f ${HOSTFILE:?Name the hostfile: HOSTFILE=hosts launch/hostfile.sh KEY=VALUE...} ]] ||
    { echo "Error: HOSTFILE=$HOSTFILE does not exist." >&2 && exit 1; }

# Of our variables, DeepSpeed sends to the nodes only those in its file of variables. This adds to
# a copy of that file, which lasts as long as descriptor 3 is open.
if [[ -v CUDA_VISIBLE_DEVICES || -v DEEPSPEED_TIMEOUT ]]; then
    copy=$(mktemp) name=${DS_ENV_FILE:-.deepspeed_env}
    {
        for file in "$HOME/$name" "$name"; do [[ ! -f $file ]] || awk 1 "$file"; done
        [[ ! -v DEEPSPEED_TIMEOUT ]] || echo "DEEPSPEED_TIMEOUT=$DEEPSPEED_TIMEOUT"
        # The launcher on each node overwrites the variable itself, so the workers put it back.
        [[ ! -v CUDA_VISIBLE_DEVICES ]] || echo "CLUSTER_DS_VISIBLE_DEVICES=$CUDA_VISIBLE_DEVICES"
    } > "$copy"
    exec 3< "$copy"
    rm "$copy"
    export DS_ENV_FILE=/dev/fd/3
fi

exec deepspeed --quiet --hostfile "$HOSTFILE" --force_multi \
    ${MASTER_ADDR:+--master_addr "$MASTER_ADDR"} --master_port "${PORT:-29500}" \
    --module cluster_ds.train "${quoted[@]}"
