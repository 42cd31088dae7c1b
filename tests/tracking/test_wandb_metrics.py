"""What a sweep logs, read back from real offline runs, and the dashboard that shows it."""

import json
import re

import numpy as np
import pytest
import torch

from cluster_ds import load_plan
from tests.selection.methods.naive import Naive
from tests.support import forked, reference, tiny
from tests.support.commands import Run, cluster_ds
from tests.tracking import fake_server
from tests.tracking.offline import OfflineRun

ROWS = [
    {**row, "instruction": f"confidential {row['instruction']}", "category": "classified"}
    for row in tiny.ROWS
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("tracked")
    tiny.write_rows(folder / "rows.jsonl", ROWS)
    job = [f"model.name={model_dir}", "data.path=rows.jsonl", "data.holdout=0.1", "output_dir=out"]
    job += ["train.global_batch=4", "train.max_steps=3", "train.placement=pinned", "zero.stage=3"]
    job += ["train.eval_every=2", "train.redundancy_every=1", "optimizer.lr=0.01"]
    job += ["wandb.mode=offline", "-m", "selection.r=0.5,0.001", "wandb.log_text=false,true"]
    forked.train(2, *job, cwd=folder, fails=True)
    return folder


@pytest.fixture(scope="module")
def logged(folder):
    return [OfflineRun(next(folder.glob(f"out/{job}/wandb/offline-run-*"))) for job in range(4)]


def test_each_job_is_a_run_of_the_sweeps_group_named_by_what_varies(logged):
    assert len({run.run.run_id for run in logged}) == 4
    assert len({run.run.run_group for run in logged}) == 1 and logged[0].run.run_group[:4] == "out-"
    assert logged[1].run.display_name == "r=0.5 wandb.log_text=True"
    assert [logged[2].config[key] for key in ("method", "r", "alpha", "k")] == [
        "cluster",
        0.001,
        1.5,
        2,
    ]
    assert [run.exit_code for run in logged] == [0, 0, 1, 1]


def test_the_first_steps_values_equal_a_naive_computation(folder, logged, model_dir):
    run, naive = Run(folder / "out/0"), Naive(model_dir, ROWS)
    (step,) = (values for values in logged[0].history if values["_step"] == 1)
    cluster_of = dict(zip(run.rows["row"], run.rows["cluster"], strict=True))
    shares = [[row for row in run.metrics[0]["rows"] if cluster_of[row] == c] for c in (0, 1)]
    losses = [torch.stack([naive.loss(ROWS[row]) for row in rows]).mean() for rows in shares]
    gradients = [
        torch.cat([g.flatten() for g in torch.autograd.grad(loss, naive.model.parameters())])
        for loss in losses
    ]
    head = naive.model.lm_head.weight.numel()
    head_cost = head / (naive.model.num_parameters() - head)
    work = []
    for rows in shares:
        ids, labels = zip(*(reference.tokens(naive.tokenizer, ROWS[n]) for n in rows), strict=True)
        responses = np.count_nonzero(np.concatenate(labels) != -100)
        work.append(reference.distinct_prefixes(ids) + head_cost * responses)

    assert [step[f"clusters/loss_{c}"] for c in (0, 1)] == pytest.approx(
        [loss.item() for loss in losses], rel=1e-5
    )
    cosine = torch.cosine_similarity(*gradients, dim=0).item()
    assert step["workers/redundancy"] == pytest.approx(cosine, abs=1e-5)
    assert step["workers/imbalance"] == pytest.approx(max(work) / np.mean(work))
    assert run.metrics[0]["redundancy"] == step["workers/redundancy"]


def test_held_out_loss_during_training_is_of_that_step_and_changes_nothing(
    folder, logged, model_dir
):
    run, naive = Run(folder / "out/0"), Naive(model_dir, ROWS)
    curve = {v["_step"]: v["eval/loss"] for v in logged[0].history if "eval/loss" in v}
    held_out = sorted(set(range(len(ROWS))) - set(run.rows["row"]))

    assert list(curve) == [0, 2, 3] and run.metrics[1]["eval_loss"] == curve[2] != curve[3]
    assert curve[0] == pytest.approx(naive.losses(held_out).mean(), rel=1e-5)
    assert reference.Replay(run, ROWS).error < 1e-3


def test_the_plan_is_an_artifact_that_opens(folder, logged):
    (artifact,) = (a for a in logged[0].artifacts if a.type == "plan")
    paths = {entry.path: entry.local_path for entry in artifact.manifest.contents}

    assert sorted(paths) == ["plan.json", "rows.parquet"]
    assert load_plan(folder / paths["plan.json"]).kept_rows.tolist() == Run(folder / "out/0").kept


def test_no_text_of_a_row_is_logged_unless_asked_for(logged):
    def has(run, word):
        return any(word in file.read_bytes() for file in run.folder.rglob("*") if file.is_file())

    for word in (b"confidential", b"classified"):
        assert not has(logged[0], word) and has(logged[1], word)
    assert "error" not in logged[2].summary and "keeps no rows" in logged[3].summary["error"]


def keys_of(panel):
    """Yields the metric keys in a panel's specification, as it is sent to the server."""
    config = panel["config"]
    yield from (*config.get("metrics", ()), *config.get("mediaKeys", ()))
    axes = [
        config.get("xAxis"),
        config.get("yAxis"),
        *(c["accessor"] for c in config.get("columns", ())),
    ]
    yield from (re.sub(r"^(summary|config):|\.value$", "", axis) for axis in axes if axis)
    yield from re.findall(r'"val": "([a-z]+/[a-z]+)"', json.dumps(config))


def test_every_panel_of_the_dashboard_shows_a_key_that_is_logged(logged, tmp_path):
    server = fake_server.serve(tmp_path / "outage")
    env = {"WANDB_BASE_URL": f"http://127.0.0.1:{server.server_port}", "WANDB_MODE": None}
    env |= {"HOME": tmp_path, "NETRC": tmp_path / "netrc", "WANDB_API_KEY": None}
    try:
        assert "wandb login" in cluster_ds("dashboard", cwd=tmp_path, env=env, fails=True).stderr
        env["WANDB_API_KEY"] = "0" * 40
        result = cluster_ds("dashboard", "wandb.project=p", cwd=tmp_path, env=env)
    finally:
        server.shutdown()
    (view,) = server.views
    sections = json.loads(view["spec"])["section"]["panelBankConfig"]["sections"]
    run = logged[0]
    known = {*run.config, *run.summary, *(key for values in run.history for key in values)}
    known |= {key.rpartition("/")[0] for key in known if key.endswith("/_type")}

    assert "/e/p?nw=" in result.stdout and (view["entityName"], view["projectName"]) == ("e", "p")
    assert [s["name"] for s in sections] == [
        "Training",
        "Clusters",
        "Quality against cost",
        "Settings",
        "Curves against wandb's own step, for runs of earlier releases",
    ]
    assert {panel["config"]["xAxis"] for panel in sections[-1]["panels"]} == {"_step"}
    for panel in (panel for section in sections for panel in section["panels"]):
        pattern = panel["config"].get("metricRegex")
        keys = {*keys_of(panel), *(key for key in known if pattern and re.search(pattern, key))}
        assert keys - {"step", "_step"} and keys <= {*known, "_step"}, panel
