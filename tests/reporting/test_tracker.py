import sys

import pytest

from tests.commands import execute

NO_KEY = {"WANDB_MODE": None, "WANDB_API_KEY": None, "WANDB_IDENTITY_TOKEN_FILE": None}


def python(code, home, **env):
    env = {
        **NO_KEY,
        "HOME": home,
        "NETRC": home / "netrc",
        "WANDB_BASE_URL": "http://127.0.0.1:9",
        **env,
    }
    prelude = "from cluster_ds.reporting.tracker import *\n"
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
        "try: Tracker(config, Path())\n"
        "except UserError as error: print(error)"
    )

    assert "wandb login" in python(code, tmp_path)
