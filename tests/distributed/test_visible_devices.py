"""However a job is launched, its workers see only the GPUs that the user made visible."""

import shutil

import pytest

from cluster_ds.cli.launch_local import choose_devices
from tests.distributed.test_nodes import LAUNCH, SSH
from tests.support import forked
from tests.support.commands import SCRIPTS, execute
from tests.support.extent import some
from tests.support.namespaces import FIRST, TWO_NODES, isolated, needs_namespaces

# Python runs this as it starts. In a worker, it notes the variables as the process exits.
SPY = """
import atexit, os
def note():
    with open({notes!r}, "a") as file:
        names = "RANK", "CUDA_VISIBLE_DEVICES", "DEEPSPEED_TIMEOUT", "OWN"
        file.write(" ".join(os.environ.get(name, "unset") for name in names) + "\\n")
if "LOCAL_RANK" in os.environ:
    atexit.register(note)
"""


@pytest.fixture
def spy(tmp_path, monkeypatch):
    """Returns a function that gives each worker's line. `--cfg job` ends a worker early."""
    notes = tmp_path / "notes"
    (tmp_path / "site").mkdir()
    (tmp_path / "site/sitecustomize.py").write_text(SPY.format(notes=str(notes)))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=":")
    monkeypatch.delenv("DEEPSPEED_TIMEOUT", raising=False)
    return lambda: sorted(notes.read_text().splitlines())


ONE_NODE = [
    ("5,GPU-ab12,7", 2, ["0 5,GPU-ab12", "1 5,GPU-ab12"]),
    ("6,3", None, ["0 6,3", "1 6,3"]),
    ("", 2, ["0 -1,-1", "1 -1,-1"]),
    (None, 1, ["0 0"]),
]


@pytest.mark.parametrize(("visible", "gpus", "expected"), some(ONE_NODE[0], of=ONE_NODE))
def test_the_script_for_one_node_takes_the_first_visible(spy, visible, gpus, expected, tmp_path):
    env = {"CUDA_VISIBLE_DEVICES": visible, "GPUS": gpus, "PORT": forked.free_port()}
    execute(LAUNCH / "one_node.sh", "--cfg", "job", cwd=tmp_path, env=env)

    assert spy() == [f"{line} unset unset" for line in expected]


@pytest.mark.parametrize(("gpus", "message"), [(3, "lists fewer"), ("all", "must be a number")])
def test_the_script_refuses_gpus_that_it_cannot_have(gpus, message, tmp_path):
    env = {"CUDA_VISIBLE_DEVICES": "4,5", "GPUS": gpus}

    assert message in execute(LAUNCH / "one_node.sh", cwd=tmp_path, env=env, fails=True).stderr


@pytest.mark.parametrize("options", some(["--num_gpus", 2], of=(["--num_gpus", 2], [])))
def test_deepspeed_stays_on_the_visible_gpus_even_with_num_gpus(spy, options, tmp_path):
    command = [SCRIPTS / "deepspeed", *options, "--master_port", forked.free_port()]
    # On a CPU, DeepSpeed takes LOCAL_SIZE as the number of devices that the machine has.
    env = {"CUDA_VISIBLE_DEVICES": "5,7", "LOCAL_SIZE": 8}
    job = ["--module", "cluster_ds.train", "--cfg", "job"]
    result = execute(*command, *job, cwd=tmp_path, env=env)

    assert spy() == ["0 5,7 unset unset", "1 5,7 unset unset"]
    assert result.stderr.count("chose GPUs 0,1. The job uses 5,7 instead") == bool(options)


def test_cpu_workers_are_not_given_the_gpus_that_were_hidden():
    assert choose_devices(2, 0, "") == ["-1", "-1"]


@needs_namespaces
@pytest.mark.skipif(not shutil.which("pdsh"), reason="needs pdsh")
@pytest.mark.parametrize("visible", some(of=["6,7"]))
def test_a_hostfile_sends_the_devices_and_the_timeout_to_every_node(spy, visible, tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/ssh").write_text(SSH)
    (tmp_path / "hosts").write_text("node1 slots=1\nnode2 slots=1\n")
    (tmp_path / "own.env").write_text("OWN=kept")
    # A real ssh passes no variables on, and this one must not either.
    script = f"""{TWO_NODES}
    sed -i 's/exec on/exec env -u DEEPSPEED_TIMEOUT -u CUDA_VISIBLE_DEVICES on/' bin/ssh
    export MASTER_ADDR={FIRST} DS_ENV_FILE=own.env CUDA_VISIBLE_DEVICES={visible}
    DEEPSPEED_TIMEOUT=90 HOSTFILE=hosts {LAUNCH}/hostfile.sh --cfg job
    """
    isolated(script, cwd=tmp_path)

    assert spy() == ["0 6 90 kept", "1 6 90 kept"]
