"""Two nodes that share no disk, and the scripts that start them."""

import json
import shutil

import pytest

from tests.support import forked, reference, tiny
from tests.support.commands import CHECKOUT, SCRIPTS, Run, execute
from tests.support.extent import slow
from tests.support.namespaces import FIRST, TWO_NODES, isolated, needs_namespaces

LAUNCH = CHECKOUT / "launch"
# A shell or pdsh would expand parts of this file name, if a script left it unquoted.
AWKWARD = "my $(rows) %h `é` [1].jsonl"

# These fake `ssh` and `srun` run their command in the network namespace of a node.
SSH = """#!/bin/sh
while [ "${1#node}" = "$1" ]; do shift; done
node=${1#node}; shift
exec on "$node" bash -c "$*"
"""
SRUN = """#!/bin/bash
shift
export SLURM_NTASKS=2 SLURM_JOB_NUM_NODES=2 SLURM_LOCALID=0
SLURM_PROCID=1 on 2 "$@" &
SLURM_PROCID=0 on 1 "$@" &
echo $! > first.pid
wait $!; first=$?
wait
exit $first
"""


def test_the_scripts_pass_shellcheck():
    scripts = [*LAUNCH.glob("*.sh"), CHECKOUT / ".ci/run"]

    assert len(scripts) >= 4
    assert execute(SCRIPTS / "shellcheck", *scripts, cwd=CHECKOUT).stdout == ""


@pytest.fixture
def nodes(tmp_path):
    """Returns a folder with the fake launchers and a hostfile. Only node 1 has the data."""
    for folder in "bin", "disk1":
        (tmp_path / folder).mkdir()
    (tmp_path / "bin/ssh").write_text(SSH)
    (tmp_path / "bin/srun").write_text(SRUN)
    (tmp_path / "bin/scontrol").write_text("#!/bin/sh\n")
    (tmp_path / "hosts").write_text("node1 slots=1\nnode2 slots=1\n")
    tiny.write_rows(tmp_path / "disk1" / AWKWARD, tiny.ROWS)
    return tmp_path


@needs_namespaces
@pytest.mark.skipif(not shutil.which("pdsh"), reason="needs pdsh")
@slow
def test_two_nodes_survive_a_cut_cable_and_match_one_node(nodes, model_dir):
    job = [f"model.name={model_dir}", f'data.path="{AWKWARD}"', "cache_dir=cache", "zero.stage=3"]
    job += ["selection.budget=0.5", "train.max_steps=16", "train.save_every=4", "optimizer.lr=0.01"]
    script = f"""{TWO_NODES}
    export MASTER_ADDR={FIRST}
    SLURM_JOB_ID=7 {LAUNCH}/slurm.sh "$@" 2> cut.log &
    until [ -d disk1/runs/slurm-7/checkpoints/step-000004 ]; do kill -0 $!; sleep 0.02; done
    ip -n node2 link set wire down
    SECONDS=0
    wait $! || echo "$? $SECONDS" > cut.result
    cp disk1/runs/slurm-7/summary.json cut.json
    ip -n node2 link set wire up

    cd work
    HOSTFILE=../hosts {LAUNCH}/hostfile.sh "$@" output_dir=runs/slurm-7
    """
    resumed = isolated(script, *job, cwd=nodes)
    forked.train(2, *job, "cache_dir=other", "output_dir=one", cwd=nodes / "disk1")
    two, one = Run(nodes / "disk1/runs/slurm-7"), Run(nodes / "disk1/one")

    code, seconds = map(int, (nodes / "cut.result").read_text().split())
    assert code != 0 and seconds < 60
    assert "became unreachable" in json.loads((nodes / "cut.json").read_text())["error"]
    assert "Resuming after step" in resumed.stderr
    assert two.rows == one.rows
    tuned = [reference.trainable(reference.load_tuned(run)) for run in (two, one)]
    assert tuned[0].equal(tuned[1])
    assert not [path for path in (nodes / "disk2").rglob("*") if path.is_file()]


@needs_namespaces
def test_under_torchrun_an_error_on_the_first_node_ends_the_second(nodes):
    script = f"""{TWO_NODES}
    for node in 1 2; do
        (on $node torchrun --nnodes 2 --node-rank $((node - 1)) --master-addr {FIRST} \\
            -m cluster_ds.train "$@" 2> log$node || echo failed) &
    done
    wait
    """
    result = isolated(script, "data.path=absent.jsonl", cwd=nodes)
    logs = (nodes / "log1").read_text() + (nodes / "log2").read_text()

    assert result.stdout.split() == ["failed", "failed"]
    assert logs.count("Error: data.path") == 1


FILLS_THE_DISK = """
import pathlib, runpy, shutil
from cluster_ds.jobs.recorder import RunRecorder
record = RunRecorder.record_step
def record_then_fill(self, metrics):
    record(self, metrics)
    if metrics.step == 5:
        pathlib.Path("small/other").write_bytes(bytes(shutil.disk_usage("small").free - 10**5))
RunRecorder.record_step = record_then_fill
runpy.run_module("cluster_ds.train", run_name="__main__")
"""


@needs_namespaces
def test_a_full_disk_leaves_the_last_checkpoint_and_the_run_goes_on(model_dir, data_file, tmp_path):
    """Another program leaves room for only a part of the third checkpoint."""
    (tmp_path / "program.py").write_text(FILLS_THE_DISK)
    job = [f"model.name={model_dir}", f"data.path={data_file}", "selection.budget=0.5"]
    job += ["train.max_steps=8", "train.save_every=2", "train.keep_checkpoints=9", "zero.stage=1"]
    script = """
    mkdir small
    mount -t tmpfs -o size=8m tmpfs small
    python program.py "$@" output_dir=small || cp -r small out
    """
    stderr = isolated(script, *job, cwd=tmp_path).stderr
    failed = Run(tmp_path / "out")

    assert stderr.count("The disk that holds output_dir is full (No space left on device)") == 1
    assert failed.summary["status"] == "failed"
    names = sorted(path.name for path in (failed.folder / "checkpoints").iterdir())
    assert names == ["step-000002", "step-000004"]
    assert "after step 4" in forked.train(1, *job, "output_dir=out", cwd=tmp_path).stderr
