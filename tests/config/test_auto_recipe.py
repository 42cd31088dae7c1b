"""What `recipe=auto` settles before any data is read."""

import json

import pytest

from cluster_ds.config.compose import to_yaml
from tests.config.composing import jobs, values

ALWAYS = {"data.drop": "auto", "train.global_batch": "auto", "optimizer.lr": "auto"}
BUDGETED = {"selection.method": "balanced", "selection.balance": 0.5, "train.order": "matched"}
BUDGETED |= {"selection.embedding": "tokens", "selection.deduplicate": False}


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("", {"selection.method": "full", "train.order": "shuffled"}),
        ("selection.budget=0.5", {**BUDGETED, "selection.resample": False}),
        ("selection.budget_tokens=900 train.epochs=2", {**BUDGETED, "selection.resample": True}),
        ("selection.budget=0.5 data.path=[.,.] data.weights=[0.9,0.1]", {"selection.balance": 0}),
        ("selection.r=0.5", {"selection.k": 1, "selection.pick": "matched", "selection.r": 0.5}),
        ("selection.budget=0.5 selection=random", {"train.order": "shuffled"}),
        ("selection.budget=0.5 selection=cluster", {"selection.embedding": "gradient"}),
        ("selection.target_path=.", {"selection.method": "target", "selection.budget": None}),
        ("selection.target_path=. selection=less", {"selection.method": "less"}),
        ("selection.budget=0.5 selection=balanced", BUDGETED),
    ],
)
def test_the_selection_follows_the_target_and_the_budget(overrides, expected):
    (job,) = jobs("recipe=auto", *overrides.split())

    assert values("recipe=auto", *overrides.split()).items() >= (ALWAYS | expected).items()
    assert not job.warnings


OWN = {"data.drop": None, "train.global_batch": 16, "optimizer.lr": 5e-5, "selection.balance": 1}
OWN |= {"train.order": "shuffled", "selection.pick": "peripheral", "selection.budget": 0.5}


def test_the_users_keys_win_even_at_their_defaults(tmp_path):
    typed = [f"{key}={json.dumps(value)}" for key, value in OWN.items()]
    (tmp_path / "job.yaml").write_text(json.dumps({"recipe": "auto", **OWN}))

    for arguments in ["recipe=auto", *typed], [tmp_path / "job.yaml"]:
        assert values(*arguments).items() >= {**OWN, "selection.method": "balanced"}.items()


def test_a_deepspeed_files_batch_and_rate_win(tmp_path):
    optimizer = {"type": "AdamW", "params": {"lr": 3e-4}}
    (tmp_path / "ds.json").write_text(json.dumps({"train_batch_size": 16, "optimizer": optimizer}))
    found = values("recipe=auto", f"zero.config={tmp_path / 'ds.json'}")

    assert (found["train.global_batch"], found["optimizer.lr"]) == (16, 3e-4)


def test_the_printed_configuration_gives_the_same_job(tmp_path):
    arguments = ["recipe=auto", "selection.budget=0.5", "selection.pick=random"]
    (tmp_path / "whole.yaml").write_text(to_yaml(jobs(*arguments)[0].config))

    assert values(tmp_path / "whole.yaml") == values(*arguments)
