"""Hub ids, online and offline, through the real clients and a small hub of our own on loopback."""

import json
import re
import sys

import pytest

from tests.data.reading import expected
from tests.support import hub, tiny
from tests.support.commands import Run, execute
from tests.support.extent import slow


def table(*rows):
    return "\n".join(["question,answer", *rows, ""]).encode()


CARD = b"""---
configs:
- {config_name: first, data_files: first.csv, default: true}
- {config_name: second, data_files: second.csv}
- {config_name: third, data_files: third.csv}
---
"""
SHARDS = {"main": {"train-0.csv": table("a,007"), "train-1.csv": table("b,008")}}
SUBSETS = {f"{name}.csv": table(f"{name},01") for name in ("first", "second", "third")}
DATA = {
    "me/rows": {
        "main": {"train.csv": table("NA,007", "b,c"), "test.csv": table("d,e")},
        "v1": {"train.csv": table("old,row", "older,row")},
        "v2": {"train.csv": table("new,row")},
    },
    "me/subsets": {"main": {"README.md": CARD, **SUBSETS}},
    "me/halves": {"main": {"train.csv": table("a,b"), "test.csv": table("c,d")}},
    "me/downloaded": SHARDS,
    "me/loaded": SHARDS,
    "me/partial": SHARDS,
}

# One process for all the cases, since the libraries read their variables as they are imported.
SCRIPT = """
import json, sys, datasets, huggingface_hub
from cluster_ds import cli
datasets.config.USE_PARQUET_EXPORT = False  # it would ask a server other than the hub
cases, prelude = json.loads(sys.argv[1]), sys.argv[2]
exec(prelude)
for case in cases:
    sys.argv[1:] = case.split()
    try:
        cli.main()
    except SystemExit as error:
        print(json.dumps(str(error)))
    print("---", flush=True)
"""
WITH_OTHER_TOOLS = """
huggingface_hub.snapshot_download("me/downloaded", repo_type="dataset")
huggingface_hub.snapshot_download("me/partial", repo_type="dataset", allow_patterns="*-0.csv")
datasets.load_dataset("me/loaded")
"""
ROWS = {
    "data.path=me/rows": [("NA", "007"), ("b", "c")],
    "data.path=me/rows data.split=test": [("d", "e")],
    "data.path=me/rows data.revision=v1": [("old", "row"), ("older", "row")],
    "data.path=me/rows data.revision=v1 data.split='train[:1]'": [("old", "row")],
    "data.path=me/subsets": [("first", "01")],
    "data.path=me/subsets data.subset=second": [("second", "01")],
    "data.path=me/halves data.split=test": [("c", "d")],
}
OFFLINE_ROWS = {
    **ROWS,
    f"data.path=me/rows data.revision='{hub.commit_of('main')}'": [("NA", "007"), ("b", "c")],
    "data.path=me/subsets data.subset=first": [("first", "01")],
    "data.path=me/downloaded": [("a", "007"), ("b", "008")],
    "data.path=me/loaded": [("a", "007"), ("b", "008")],
}
ERRORS = {
    "data.path=me/rows data.split=dev": "parts: train, test",
    "data.path=me/rose": "me/rose is not a path .* cannot be read from the hub",
    "model.name=me/gated": "is gated. Ask for access .* `hf auth login`",
    "model.name=me/misspelt": "neither a folder nor a model on the hub. Check the spelling",
}
OFFLINE_ERRORS = {
    "data.path=me/rows data.split=dev": "parts: train, test",
    "data.path=me/rose": "me/rose is not a path .* not been fetched .* `cluster-ds fetch`",
    "data.path=me/rows data.revision=v2": "not been fetched with data.revision=v2",
    "data.path=me/subsets data.subset=third": "not been fetched with data.subset=third",
    "data.path=me/halves": "not been fetched",
    "data.path=me/halves data.split='train[:1]'": "not been fetched",
    "data.path=me/partial": "not been fetched",
    "model.name=me/other": "set to offline.* `cluster-ds fetch model.name=me/other`",
}


def run_commands(commands, env, prelude=""):
    """Returns what each command printed."""
    script = [sys.executable, "-c", SCRIPT, json.dumps(commands), prelude]
    return execute(*script, cwd=env["HF_HOME"], env=env).stdout.split("---\n")[:-1]


def inspect(cases, env, prelude=""):
    commands = [f"inspect inspect.jsonl=true model.name=me/tiny {case}" for case in cases]
    outputs = run_commands(commands, env, prelude)
    return {c: list(map(json.loads, o.splitlines())) for c, o in zip(cases, outputs, strict=True)}


def as_printed(rows):
    wanted = expected([{"instruction": question, "output": answer} for question, answer in rows])
    return [{"row": n, "input_ids": i, "labels": t} for n, (i, t) in enumerate(wanted)]


@pytest.fixture(scope="module")
def state(tmp_path_factory):
    folder = tmp_path_factory.mktemp("published")
    model = tiny.make_model()
    model.generation_config.max_new_tokens = 77
    model.save_pretrained(folder, max_shard_size="50KB")
    tiny.make_tokenizer().save_pretrained(folder)
    files = {file.name: file.read_bytes() for file in folder.iterdir()}
    assert "model.safetensors.index.json" in files
    return hub.Published({**DATA, "me/tiny": {"main": files}})


@pytest.fixture(scope="module")
def env(state, tmp_path_factory):
    with hub.serving(hub.DownloadHub, tmp_path_factory.mktemp("hub"), state) as variables:
        yield variables


@pytest.fixture(scope="module")
def online(env):
    return inspect([*ROWS, *ERRORS], env, WITH_OTHER_TOOLS)


@pytest.fixture(scope="module")
def offline(online, env, state):
    state.connections = 0
    printed = inspect([*OFFLINE_ROWS, *OFFLINE_ERRORS], {**env, "HF_HUB_OFFLINE": 1})
    assert state.connections == 0
    return printed


@pytest.mark.parametrize("case", ROWS)
def test_a_data_set_is_read_at_its_split_subset_and_revision(online, case):
    assert online[case] == as_printed(ROWS[case])


@pytest.mark.parametrize("case", OFFLINE_ROWS)
def test_what_was_fetched_gives_the_same_rows_offline(offline, case):
    assert offline[case] == as_printed(OFFLINE_ROWS[case])


@pytest.mark.parametrize("case", ERRORS)
def test_what_the_hub_does_not_serve_gets_one_line(online, case):
    (message,) = online[case]

    assert re.search(ERRORS[case], message)
    assert "\n" not in message


@pytest.mark.parametrize("case", OFFLINE_ERRORS)
def test_offline_nothing_stands_in_for_what_was_not_fetched(offline, case):
    (message,) = offline[case]

    assert re.search(OFFLINE_ERRORS[case], message)


@slow
def test_the_variable_of_datasets_keeps_data_offline_too(online, env, state, model_dir):
    state.connections, case = 0, f"data.path=me/rows model.name={model_dir}"
    printed = inspect([case], {**env, "HF_DATASETS_OFFLINE": 1})

    assert printed[case] == as_printed(ROWS["data.path=me/rows"])
    assert state.connections == 0


@slow
def test_after_one_fetch_every_command_runs_offline(env, state, tmp_path):
    env = {**env, "HF_HOME": tmp_path}
    job = ["model.name=me/tiny", "data.path=me/rows", "data.eval_path=me/rows", "peft=lora"]
    job += ["selection=full", "train.global_batch=2", "train.epochs=2"]
    assert run_commands([" ".join(["fetch", *job])], env) == [""]
    state.connections, env = 0, {**env, "HF_HUB_OFFLINE": 1}

    for extra in ["output_dir=run"], ["--select-only", "output_dir=selected"], ["dry_run=true"]:
        execute(sys.executable, "-m", "cluster_ds.train", *job, *extra, cwd=tmp_path, env=env)
    commands = ["evaluate run=run suite=loss", "generate run=run prompt=b max_new_tokens=2"]
    commands += ["export run=run output_dir=merged", " ".join(["doctor doctor.gpu_gb=80", *job])]
    printed = run_commands(commands, env)

    assert state.connections == 0
    assert "Error" not in "".join(printed) and printed[-1].endswith('"0"\n')
    assert Run(tmp_path / "run").summary["steps"] == 2
    assert Run(tmp_path / "selected").kept == [0, 1]
    assert "loss" in json.loads((tmp_path / "run/scores.json").read_text())["suites"]
    generation = json.loads((tmp_path / "merged/generation_config.json").read_text())
    assert generation["max_new_tokens"] == 77
