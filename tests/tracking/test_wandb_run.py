import json
import sys

import pytest

from tests.support.commands import execute
from tests.tracking import fake_server
from tests.tracking.offline import read_offline_run

NO_KEY = {"WANDB_MODE": None, "WANDB_API_KEY": None, "WANDB_IDENTITY_TOKEN_FILE": None}


def python(code, home, **env):
    env = {
        **NO_KEY,
        "HOME": home,
        "NETRC": home / "netrc",
        "WANDB_BASE_URL": "http://127.0.0.1:9",
        **env,
    }
    prelude = "from cluster_ds.tracking.wandb_run import *\n"
    return execute(sys.executable, "-c", prelude + code, cwd=home, env=env).stdout.strip()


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
        "try: WandbRun(config, Path(), 'id')\n"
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
        "    run = WandbRun(Config(), Path(), 'same')\n"
        "    meanwhile()\n"
        "    for step in steps: run.log({'loss': 1 / step}, step)\n"
        "    run.finish({'status': 'finished'})\n"
    )
    address = f"http://127.0.0.1:{server.server_port}"
    return python(prelude + code, home, WANDB_API_KEY="0" * 40, WANDB_BASE_URL=address)


def test_online_a_resumed_run_is_the_same_run_with_each_step_once(server, tmp_path):
    online("track([1, 2, 3]); track([3, 4])", server, tmp_path)

    assert list(server.histories) == ["same"]
    assert [json.loads(line)["_step"] for line in server.histories["same"]] == [1, 2, 3, 4]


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
