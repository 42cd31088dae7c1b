"""The arguments that wandb's own agent writes."""

import pytest
from wandb.sdk.launch.sweeps.utils import create_sweep_command_args

from tests.config.composing import refusal, values

PARAMETERS = {
    "peft": "lora",
    "optimizer.lr": 1e-05,
    "selection": {"k": 3, "pick": "core"},  # wandb's nested parameters
    "train.gradient_checkpointing": True,
    "train.save_every": None,
    "peft.target_modules": ["q_proj", "v_proj"],
    "wandb.name": "r=1, or (more)",
}
EXPECTED = {key: value for key, value in PARAMETERS.items() if "." in key}
EXPECTED |= {"peft.method": "lora", "selection.k": 3, "selection.pick": "core", "seed": 4}
MACROS = create_sweep_command_args({"args": {k: {"value": v} for k, v in PARAMETERS.items()}})


@pytest.mark.parametrize("macro", [*sorted(MACROS.keys() - {"args_dict"}), "args_json_file"])
def test_every_form_of_an_agents_arguments_gives_the_parameters(write, monkeypatch, macro):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    words = MACROS.get(macro) or [write(MACROS["args_json"][0], "config-run.json")]
    found = values(write("seed: 4\npeft: dora\noptimizer: {lr: 1}"), *words)

    assert {key: found[key] for key in EXPECTED} == EXPECTED


def test_the_dashed_form_works_without_an_agent_and_is_checked():
    assert values("--seed=3", "--optimizer.lr", "0.5")["optimizer.lr"] == 0.5
    assert "Did you mean optimizer.lr?" in refusal("--lr=0.5")


def test_an_agent_gets_one_job(monkeypatch):
    monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")

    assert "expects one job" in refusal("-m", "seed=0,1")
