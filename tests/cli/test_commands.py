"""The commands as a user meets them."""

import json
import re
import socket
import time
from pkgutil import resolve_name

import pytest
import torch
from transformers import AutoTokenizer

from cluster_ds.cli.commands import COMMANDS
from tests.support import forked, reference, tiny
from tests.support.commands import CHECKOUT, Run, cluster_ds, deepspeed, read_lines
from tests.tracking.offline import read_offline_run


@pytest.fixture(scope="module")
def job(model_dir, data_file):
    return [f"model.name={model_dir}", f"data.path={data_file}"]


@pytest.fixture(scope="module")
def trained(job, tmp_path_factory):
    """A run on two workers, with no output_dir and no wandb key."""
    home = tmp_path_factory.mktemp("trained")
    settings = ["workers=2", "zero.stage=2", "selection.k=3", "selection.budget=0.5"]
    settings += ["data.holdout=0.2", "train.epochs=3", "optimizer.lr=0.01", "cache_dir=cache"]
    settings += ["data.holdout_by=position"]  # exactly 12 rows
    no_key = {"WANDB_MODE": None, "WANDB_API_KEY": None, "WANDB_IDENTITY_TOKEN_FILE": None}
    env = {**no_key, "HOME": home, "NETRC": home / "none", "WANDB_BASE_URL": "http://127.0.0.1:9"}
    result = cluster_ds("train", *job, *settings, cwd=home, env=env)
    (folder,) = (home / "runs").iterdir()
    return Run(folder, result)


def test_held_out_loss_is_the_mean_over_rows_and_falls(trained, model_dir):
    held_out = [row for n, row in enumerate(tiny.ROWS) if n not in trained.rows["row"]]
    tokenizer = AutoTokenizer.from_pretrained(trained.folder / "model")
    assert len(held_out) == 12

    for key, folder in ("eval_loss_before", model_dir), ("eval_loss", trained.folder / "model"):
        model = reference.load(folder)
        losses = [reference.row_loss(model, *reference.tokens(tokenizer, row)) for row in held_out]
        assert trained.summary[key] == pytest.approx(torch.stack(losses).mean().item(), rel=1e-5)
    assert trained.summary["eval_loss"] < trained.summary["eval_loss_before"] - 0.5


def test_the_saved_model_is_tied_and_generates_with_plain_transformers(trained):
    model = reference.load(trained.folder / "model")

    assert model.lm_head.weight is model.model.embed_tokens.weight
    generated = model.generate(torch.tensor([[0, 9]]), min_new_tokens=3, max_new_tokens=3)
    assert generated.shape == (1, 5)


def test_the_runs_files_agree_with_the_data_and_each_other(trained):
    plan, rows, summary = trained.plan, trained.rows, trained.summary
    lengths = [len(reference.tokens(tiny.make_tokenizer(), row)[0]) for row in tiny.ROWS]

    assert (plan["format_version"], plan["method"]) == (1, "cluster")
    assert (plan["n_rows"], plan["k"]) == (48, 3)
    assert plan["sizes"] == [rows["cluster"].count(cluster) for cluster in range(3)]
    assert plan["kept"] == [8, 8, 8]
    assert max(plan["sizes"]) <= 24
    assert rows["weight"] == pytest.approx([plan["sizes"][c] * 3 / 48 for c in rows["cluster"]])
    assert rows["tokens"] == [lengths[row] for row in rows["row"]]
    assert (summary["format_version"], summary["status"]) == (1, "finished")
    assert summary["rows_trained"] == 3 * 24
    assert summary["tokens_trained"] == 3 * sum(lengths[row] for row in trained.kept)
    seconds = summary["seconds"]
    assert 0 < seconds["embed"] + seconds["cluster"] + seconds["train"] < seconds["total"]
    assert [step["step"] for step in trained.metrics] == [1, 2, 3, 4, 5, 6]
    assert all(0 < time.time() - step["time"] < 3600 for step in trained.metrics)
    assert (trained.config.workers, trained.config.model.dtype) == (2, "float32")


def test_one_worker_prints_and_the_libraries_do_not(trained):
    stdout, stderr = trained.result.stdout, trained.result.stderr

    assert [line[:15].strip() for line in stdout.strip().splitlines()] == [
        "Rows kept",
        "Tokens kept",
        "Selection",
        "Time",
        "Against all",
        "Held-out loss",
        "By token",
        "Model",
        "Report",
        "Warnings",
    ]
    assert "24 of 48 (50%)" in stdout
    for once in ("scikit-learn", "rounded down to 15", "60 rows read"):
        assert stderr.count(once) == 1
    assert "Embedding: 100%" in stderr
    assert "Training: 100%" in stderr
    assert not any(noise in stderr for noise in ("[WARNING]", "[INFO]", "Gloo", "wandb:", ".py"))


def test_without_a_key_there_is_one_offline_wandb_run(trained):
    (folder,) = (trained.folder / "wandb").glob("offline-run-*")
    config, history, exit_code = read_offline_run(folder)

    assert config["selection"]["budget"] == 0.5
    losses = [point["train/loss"] for point in history if "train/loss" in point]
    assert losses == pytest.approx([step["loss"] for step in trained.metrics])
    held_out = [point["eval/loss"] for point in history if "eval/loss" in point]
    assert held_out == [trained.summary["eval_loss_before"], trained.summary["eval_loss"]]
    assert exit_code == 0


def test_a_finished_run_is_not_overwritten(trained, job, tmp_path):
    before = (trained.folder / "summary.json").read_bytes()
    result = forked.train(1, *job, f"output_dir={trained.folder}", cwd=tmp_path, fails=True)

    assert "holds a finished run" in result.stderr
    assert (trained.folder / "summary.json").read_bytes() == before


def test_select_writes_the_kept_rows_with_their_own_columns(model_dir, tmp_path):
    rows = [
        {"id": n, **row, "weight": "heavy", "tags": [{"é": None}]}
        for n, row in enumerate(tiny.ROWS)
    ]
    rows[0]["output"] = ""
    tiny.write_rows(tmp_path / "my rows.jsonl", rows)
    job = [f"model.name={model_dir}", "data.path=my rows.jsonl", "output_dir=out", "data.holdout=0"]
    methods = ["-m", "selection=cluster,random,full", "selection.r=0.7"]
    forked.train(1, "--select-only", *methods, *job, cwd=tmp_path)
    runs = cluster, random, full = [Run(tmp_path / f"out/{job}") for job in range(3)]

    assert cluster.plan["k"] == 4
    assert len(random.kept) == len(cluster.kept) == 4 * int(0.7 * min(cluster.plan["sizes"]))
    assert random.kept != cluster.kept
    assert full.kept == list(range(1, 60))
    for run in runs:
        cluster_of = dict(zip(run.rows["row"], run.rows["cluster"], strict=True))
        added = [
            {"cluster": cluster_of[n], "weight": run.plan["weights"][cluster_of[n]]}
            for n in run.kept
        ]
        assert read_lines(run.folder / "selection/subset.jsonl") == [
            {**rows[n], "source_weight": "heavy", **extra}
            for n, extra in zip(run.kept, added, strict=True)
        ]
        assert not (run.folder / "model").exists()


@pytest.fixture
def no_weights(model_dir, tmp_path):
    tiny.make_tokenizer().save_pretrained(tmp_path / "model")
    (tmp_path / "model/config.json").write_bytes((model_dir / "config.json").read_bytes())
    return f"model.name={tmp_path / 'model'}"


def test_inspect_prints_only_json_lines(no_weights, data_file, tmp_path):
    result = cluster_ds(
        "inspect", no_weights, f"data.path={data_file}", "inspect.jsonl=true", cwd=tmp_path
    )
    expected = [reference.tokens(tiny.make_tokenizer(), row) for row in tiny.ROWS]

    assert [json.loads(line) for line in result.stdout.splitlines()] == [
        {"row": n, "input_ids": input_ids, "labels": labels}
        for n, (input_ids, labels) in enumerate(expected)
    ]
    assert not result.stderr


def test_inspect_marks_the_trained_tokens_and_keeps_escapes_off_the_terminal(no_weights, tmp_path):
    tiny.write_rows(tmp_path / "rows", [{"instruction": "Clear \x1b[2J", "output": "Done."}, {}])
    stdout = cluster_ds("inspect", no_weights, "data.path=rows", cwd=tmp_path).stdout

    assert "Clear \\x1b[2J\n\n### Response:\n⟦Done.</s>⟧" in stdout
    assert "skipped 1 empty" in stdout
    assert "Alpaca (prompt=instruction, response=output)" in stdout


def test_every_command_has_its_function():
    assert all(callable(resolve_name(command.function)) for command in COMMANDS.values())


@pytest.mark.parametrize(
    "argv", [["--help"], ["train", "--help"], ["select", "typo=1"], ["evaluate", "typo=1"]]
)
def test_help_and_typos_are_answered_without_the_heavy_libraries(argv, tmp_path):
    env = {"PYTHONPROFILEIMPORTTIME": "1"}
    result = cluster_ds(*argv, cwd=tmp_path, env=env, fails="typo=1" in argv)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}

    assert "cluster_ds.cli" in imported
    assert not imported & {"torch", "transformers", "deepspeed"}


@pytest.mark.parametrize(
    ("launch", "override", "cause"),
    [
        (deepspeed, "selection.rr=1", "is not a known key"),
        (forked.train, "selection.r=0.01", "keeps no rows"),
    ],
)
def test_an_error_on_all_workers_is_printed_once(job, tmp_path, launch, override, cause):
    result = launch(2, *job, override, cwd=tmp_path, fails=True)

    assert (result.stdout + result.stderr).count(cause) == 1


def test_a_port_in_use_names_the_flag(job, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        env = {"MASTER_PORT": taken.getsockname()[1]}
        result = forked.train(1, *job, cwd=tmp_path, env=env, fails=True)

    assert "--master_port" in result.stderr


def test_the_version_is_the_installed_one(tmp_path):
    declared = re.search(r'version="(.+)"', (CHECKOUT / "setup.py").read_text())[1]

    assert cluster_ds("--version", cwd=tmp_path).stdout == f"cluster-ds {declared}\n"


def test_only_rank_0_needs_the_data_and_the_cache(trained, tmp_path):
    other_disk = (
        "from cluster_ds.data import source_rows, token_cache\n"
        "if RANK == 1:\n"
        "    token_cache.StoredEntry.is_visible = False\n"
        "    source_rows.find_sources = None\n"
    )
    again = ["--config-path", trained.folder, "output_dir=out", "wandb.mode=disabled"]
    forked.train(2, *again, prelude=other_disk, cwd=tmp_path)

    assert Run(tmp_path / "out").summary["eval_loss"] == trained.summary["eval_loss"]
