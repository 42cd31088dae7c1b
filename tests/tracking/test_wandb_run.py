import json
import os
import shlex
import socket
import sys
from unittest import mock

import pytest
import yaml
from wandb import wandb_agent

from tests.support import forked
from tests.support.commands import CHECKOUT, SCRIPTS, Run, execute
from tests.support.extent import slow, some
from tests.tracking import fake_server
from tests.tracking.offline import OfflineRun, read_offline_run

NO_KEY = {"WANDB_MODE": None, "WANDB_API_KEY": None, "WANDB_IDENTITY_TOKEN_FILE": None}
PRELUDE = """
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_summary import RunSummary
from cluster_ds.tracking.wandb_run import *
def start(config, folder, id, **summary):
    run, tracker = Run(RunFolder(Path(folder)), config, RunSummary(id=id, **summary)), WandbRun()
    tracker.on_start(run)
    run.summary.status = "finished"
    tracker.finish = lambda: tracker.on_end(run)
    return tracker
"""


def python(code, home, **env):
    env = {
        **NO_KEY,
        "HOME": home,
        "NETRC": home / "netrc",
        "WANDB_BASE_URL": "http://127.0.0.1:9",
        **env,
    }
    return execute(sys.executable, "-c", PRELUDE + code, cwd=home, env=env).stdout.strip()


@pytest.mark.parametrize("place", ["nowhere", "environment", "netrc"])
def test_a_key_is_found_where_wandb_keeps_it(tmp_path, place):
    key = "0" * 40
    if place == "netrc":
        (tmp_path / "netrc").write_text(f"machine 127.0.0.1:9\n  login user\n  password {key}\n")
    env = {"WANDB_API_KEY": key} if place == "environment" else {}

    assert python("print(has_credentials())", tmp_path, **env) == str(place != "nowhere")


def test_online_without_a_key_is_refused_rather_than_prompted_for(tmp_path):
    code = (
        "config = Config()\n"
        "config.wandb.mode = 'online'\n"
        "try: start(config, '.', 'id')\n"
        "except UserError as error: print(error)"
    )

    assert "wandb login" in python(code, tmp_path)


@pytest.fixture
def server(tmp_path):
    server = fake_server.serve(tmp_path / "outage")
    yield server
    server.shutdown()


def online(code, server, home):
    prelude = (
        "from cluster_ds.tracking import wandb_run\n"
        "wandb_run._START_SECONDS = wandb_run._FINISH_SECONDS = 4\n"
        "import logging, sys; log.addHandler(logging.StreamHandler(sys.stdout))\n"
        "def track(steps, meanwhile=lambda: None):\n"
        "    run = start(Config(), '.', 'same')\n"
        "    meanwhile()\n"
        "    for step in steps: run.log({'loss': 1 / step}, step)\n"
        "    run.finish()\n"
    )
    address = f"http://127.0.0.1:{server.server_port}"
    return python(prelude + code, home, WANDB_API_KEY="0" * 40, WANDB_BASE_URL=address)


def test_online_a_resumed_run_is_the_same_run_with_each_step_once(server, tmp_path):
    output = online("track([1, 2, 3]); track([3, 4])", server, tmp_path)

    assert list(server.histories) == ["same"]
    assert [json.loads(line)["_step"] for line in server.histories["same"]] == [1, 2, 3, 4]
    assert "wandb sync" not in output


def sync(command, server, home):
    env = {**NO_KEY, "HOME": home, "NETRC": home / "netrc", "WANDB_API_KEY": "0" * 40}
    env["WANDB_BASE_URL"] = f"http://127.0.0.1:{server.server_port}"
    program, *arguments = shlex.split(command)
    execute(SCRIPTS / program, *arguments, cwd=home, env=env)
    return list(map(json.loads, server.histories["same"]))


def test_each_later_evaluation_is_kept_at_the_runs_last_step(server, tmp_path):
    code = (
        "track([1, 2])\n"
        "for score in 0.1, 0.2:\n"
        "    run = start(Config(), '.', 'same', status='finished', steps=2)\n"
        "    run.log({'score': score}, 3); run.finish()"
    )
    online(code, server, tmp_path)

    history = map(json.loads, server.histories["same"])
    assert [(p["step"], p["score"]) for p in history if "score" in p] == [(2, 0.1), (2, 0.2)]


@slow
def test_an_offline_run_that_was_resumed_is_synced_with_its_steps_in_place(server, tmp_path):
    for steps in [1, 2, 3, 4], [3, 4, 5]:
        online(f"os.environ['WANDB_MODE'] = 'offline'; track({steps})", server, tmp_path)

    for folder in sorted(tmp_path.glob("wandb/offline-run-*")):
        assert OfflineRun(folder).axes["*"] == "step"
        history = sync(f"wandb sync {folder}", server, tmp_path)

    assert {(p["step"], p["loss"]) for p in history} == {(n, 1 / n) for n in range(1, 6)}


@pytest.mark.parametrize("status", some(404, of=(404, 503)))
def test_a_server_that_goes_away_gives_the_command_that_uploads_the_rest(server, tmp_path, status):
    output = online(
        f"track([1, 2, 3], lambda: Path('outage').write_text('{status}'))", server, tmp_path
    )
    server.outage.unlink()

    (warning,) = (line for line in output.splitlines() if "has not received all" in line)
    history = sync(warning.rpartition(": ")[2], server, tmp_path)
    assert [point["step"] for point in history] == [1, 2, 3]


def test_a_server_that_is_down_at_the_start_gives_an_offline_run(server, tmp_path):
    server.outage.touch()

    assert "wandb cannot start online" in online("track([1, 2])", server, tmp_path)
    (folder,) = tmp_path.glob("wandb/offline-run-*")
    assert [point["loss"] for point in read_offline_run(folder)[1]] == [1, 0.5]


@pytest.mark.parametrize(
    "mishap",
    [
        "Path('outage').touch",
        "lambda: [child.kill() for child in __import__('psutil').Process().children()]",
    ],
    ids=["the server goes down", "its service is killed"],
)
def test_wandb_failing_midway_neither_stops_nor_holds_up_the_job(server, tmp_path, mishap):
    output = online(f"track(range(1, 200), {mishap}); print('done')", server, tmp_path)

    assert output.endswith("done")
    assert server.histories == {"same": []}


@pytest.fixture
def listener():
    """A port on loopback. Its backlog holds any connection that was made."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setblocking(False)
        yield listener


@pytest.mark.parametrize(("command", "n_runs"), [("offline", 1), ("disabled", 0)])
def test_after_wandb_offline_or_disabled_nothing_is_sent(tmp_path, listener, command, n_runs):
    address = f"http://127.0.0.1:{listener.getsockname()[1]}"
    code = (
        "from wandb.cli.cli import cli\n"
        f"cli([{command!r}], standalone_mode=False)\n"
        "import wandb; wandb.teardown()\n"
        "run = start(Config(), 'run', 'id')\n"
        "run.log({'loss': 1}, 1); run.finish()"
    )
    (tmp_path / "run").mkdir()
    python(code, tmp_path, WANDB_API_KEY="0" * 40, WANDB_BASE_URL=address)

    assert len(list(tmp_path.glob("run/wandb/offline-run-*"))) == n_runs
    with pytest.raises(BlockingIOError):
        listener.accept()


def test_wandbs_settings_decide_what_our_keys_leave_open(tmp_path):
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / ".config/wandb").mkdir(parents=True)
    (tmp_path / ".config/wandb/settings").write_text("[default]\nproject=filed\nentity=team\n")
    env = {"WANDB_DIR": "elsewhere", "WANDB_JOB_TYPE": "tune", "WANDB_TAGS": "a,b"}
    code = "config = Config(); config.wandb.group = 'ours'\nstart(config, 'run', 'id').finish()"
    python(code, tmp_path, **env, WANDB_RUN_GROUP="theirs")
    run = OfflineRun(next(tmp_path.glob("elsewhere/wandb/offline-run-*"))).run

    assert (run.project, run.entity, run.job_type) == ("filed", "team", "tune")
    assert (run.run_group, list(run.tags), run.display_name) == ("ours", ["a", "b"], "run")


def test_a_job_joins_the_run_and_the_sweep_of_wandbs_agent(
    tmp_path, monkeypatch, model_dir, data_file
):
    """wandb's own agent builds the command and the variables from examples/wandb_sweep.yaml."""
    sweep = yaml.safe_load((CHECKOUT / "examples/wandb_sweep.yaml").read_text())
    chosen = {"selection.budget": 0.5, "peft": "dora", "optimizer.lr": 2e-05}
    variables = {"WANDB_SWEEP_ID": "s1", "WANDB_PROJECT": "theirs", "WANDB_ENTITY": "team"}
    monkeypatch.setattr(os, "environ", {**os.environ, **variables, "WANDB_MODE": "offline"})
    monkeypatch.chdir(tmp_path)
    (tmp_path / "examples").symlink_to(CHECKOUT / "examples")
    agent = mock.MagicMock(_sweep_command=sweep["command"], _function=None, _in_jupyter=False)
    request = {
        "run_id": "r1",
        "program": None,
        "args": {k: {"value": v} for k, v in chosen.items()},
    }
    with mock.patch.object(wandb_agent, "AgentProcess") as process:
        wandb_agent.Agent._command_run(agent, request)
    command, env = (process.call_args.kwargs[name] for name in ("command", "env"))
    tiny_job = [f"model.name={model_dir}", f"data.path={data_file}", "train.max_steps=2"]
    forked.train(1, *command[2:], *tiny_job, "train.sample_answers=0", cwd=tmp_path, env=env)

    run = Run(tmp_path / "runs/s1/r1")
    logged = OfflineRun(next(run.folder.glob("wandb/offline-run-*")))
    assert chosen.keys() == sweep["parameters"].keys()
    assert (run.config.peft.method, run.config.optimizer.lr) == ("dora", 2e-5)
    assert (logged.run.run_id, logged.run.sweep_id, logged.run.project) == ("r1", "s1", "theirs")
    assert (run.summary["id"], run.config.wandb.project) == ("r1", "theirs")
    assert logged.history[-1][sweep["metric"]["name"]] == run.summary["eval_loss"]
