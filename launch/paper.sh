#!/usr/bin/env bash
# Reruns a table of the CluSTER paper with three seeds, and scores every model:
#
#   launch/paper.sh methods magicoder evaluate.allow_code=true
#   launch/paper.sh methods medinstruct selection=less selection.r=0.5     # one row of it
#
# Further arguments go to Hydra, and override the table's settings. Run the same command again to
# resume. LAUNCH replaces `cluster-ds train` with another launcher, such as launch/hostfile.sh.
set -euo pipefail

case ${1:-} in
    full) sweep="selection=full,uniform selection.budget=1" ;;
    methods) sweep="selection=cluster,random,uniform,ifd,less,s2l selection.r=1,0.75,0.5" ;;
    13b) sweep="selection=cluster,random selection.r=1,0.75" ;;
    8gpus) sweep="selection=cluster,random selection.r=1,0.75 selection.k=8" ;;
    weighting) sweep="selection.weighting=true,false selection.r=1,0.75,0.5" ;;
    pick) sweep="selection.pick=peripheral,random,core selection.r=1,0.75,0.5" ;;
    batch) sweep="train.global_batch=256,512" ;;
    # The paper shows these two as a figure, so the values are our choice.
    k) sweep="selection.k=2,4,8,16" ;;
    alpha) sweep="selection.alpha=1,1.25,1.5,2" ;;
    *) sweep="" ;;
esac
if [[ -z $sweep || $# -lt 2 || $2 == *=* ]]; then
    echo "Usage: $0 full|methods|13b|8gpus|weighting|pick|batch|k|alpha RECIPE [KEY=VALUE...]" >&2
    exit 2
fi
table=$1 recipe=$2
shift 2
[[ $recipe == medinstruct* ]] && suite=medical || suite=code

# shellcheck disable=SC2086  # $LAUNCH and $sweep must split into words
exec ${LAUNCH:-cluster-ds train} -m "recipe=$recipe" $sweep seed=0,1,2 "evaluate.suite=$suite" \
    "output_dir=runs/$recipe-$table" "$@"
