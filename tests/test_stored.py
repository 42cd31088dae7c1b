"""What a release stored opens whole in this one, and what a later one stores is refused."""

import json
import shutil

import pyarrow.parquet as pq
import pytest

import cluster_ds
from cluster_ds.config import ExportConfig
from cluster_ds.export.command import export
from cluster_ds.run_dir.folder import RunFolder
from tests.evaluation.scoring import evaluate, suites_in
from tests.support import forked, reference
from tests.support.commands import CHECKOUT, Run, read_lines

# On two workers. `finished` ran to its end, and `stopped` got a SIGTERM in its second step.
JOB = ["model.name=model", "data.path=rows.jsonl", "selection.k=2", "selection.budget=0.6"]
JOB += ["train.global_batch=4", "optimizer.lr=0.01", "optimizer.eps=1e-5", "zero.stage=2"]
# v2 is that job for 3 epochs, with these too. Its model is left out.
BEYOND = ["selection.pick=matched", "selection.resample=true", "train.order=matched"]
BEYOND += ["selection.budget=null", "selection.budget_tokens=300", "selection.pool=2.5"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "tests/stored/v1", tmp_path / "v1"))
    return tmp_path / "v1"


def test_a_stored_plan_opens(stored):
    plan, table = cluster_ds.load_plan("finished"), pq.read_table("finished/selection/rows.parquet")

    assert (plan.method, plan.sizes.tolist(), plan.kept.tolist()) == ("cluster", [14, 9], [7, 7])
    assert plan.weights.tolist() == [28 / 23, 18 / 23]
    assert plan.kept_rows.tolist() == table.filter(table["selected"])["row"].to_pylist()
    assert plan.distances.tolist() == table["distance"].to_pylist()


@pytest.mark.parametrize(
    ("workers", "more"),
    [(2, []), (1, []), (1, ["selection.plan=finished", "output_dir=new"])],
    ids=["resumed", "resumed on other workers", "from the plan"],
)
def test_a_stored_run_leads_to_its_stored_result(stored, workers, more):
    forked.train(workers, *JOB, "output_dir=stopped", *more, cwd=stored)
    run, expected = Run(stored / ("new" if more else "stopped")), Run(stored / "finished")

    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    assert run.summary["eval_loss"] == pytest.approx(expected.summary["eval_loss"], rel=1e-5)
    assert run.summary["starts"] == (1 if more else 2)


def test_a_stored_plan_with_ranks_gives_its_stored_steps(stored):
    expected = Run(CHECKOUT / "tests/stored/v2")
    plan = f"selection.plan={expected.folder}"
    forked.train(1, *JOB, *BEYOND, "train.epochs=3", plan, "output_dir=new", cwd=stored)
    run = Run(stored / "new")

    assert expected.plan["format_version"] == 2 and -1 in expected.rows["cluster"]
    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    assert run.summary["eval_loss"] == pytest.approx(expected.summary["eval_loss"], rel=1e-5)


@pytest.mark.parametrize("name", ["finished", "stopped"])
def test_a_stored_run_exports(stored, name):
    run = Run(stored / name)
    run.folder = stored / "exported"
    export(ExportConfig(run=name, output_dir="exported/model"))

    assert reference.Replay(run, read_lines(stored / "rows.jsonl"), steps=4).error < 1e-4


@pytest.mark.parametrize("name", ["finished", "stopped"])
def test_a_stored_run_is_scored(stored, name):
    summary = Run(stored / name).summary

    assert evaluate(f"run={name}", "wandb.mode=disabled", cwd=stored) is None
    (file,) = (stored / name).glob("scores*.json")
    groups = suites_in(file.parent, file.name)["loss"]["groups"]["cluster"]
    before = sum(g["rows"] * (g["loss_before"] or 0) for g in groups) / summary["data"]["held_out"]
    assert before == pytest.approx(summary["eval_loss_before"], rel=1e-5)


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("selection/plan.json", cluster_ds.load_plan),
        ("summary.json", lambda folder: RunFolder(folder).require_unfinished()),
        ("checkpoints/step-000002/checkpoint.json", lambda f: RunFolder(f).checkpoints.latest()),
    ],
)
def test_a_newer_format_is_refused(stored, file, read):
    path = stored / "stopped" / file
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 99}))

    with pytest.raises(cluster_ds.UserError, match=r"format version 99.*Upgrade cluster_ds"):
        read(stored / "stopped")


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("rows.parquet", lambda data: data[:-9]),
        ("rows.parquet", lambda data: data[:60] + bytes([data[60] ^ 1]) + data[61:]),
        ("plan.json", lambda data: data.replace(b"14", b"15")),
        ("plan.json", lambda data: b"[]"),
    ],
)
def test_a_damaged_plan_says_so(stored, name, damage):
    path = stored / "finished/selection" / name
    path.write_bytes(damage(path.read_bytes()))

    with pytest.raises(cluster_ds.UserError, match="is damaged"):
        cluster_ds.load_plan("finished")


def test_plans_and_caches_hold_no_pickles(stored):
    cluster_ds.select("rows.jsonl", "model", output_dir="new", overrides=["cache_dir=new/cache"])
    beginnings = {".parquet": b"PAR1", ".arrow": b"ARROW1", ".npy": b"\x93NUMPY", ".json": b"{"}
    plain = {".bin", ".blocks", ".lock", ""}  # token ids, flags and checksums
    files = [path for path in (stored / "new").rglob("*") if path.is_file()]

    assert {path.suffix for path in files} == {*beginnings, *plain}
    for path in files:
        assert path.read_bytes().startswith(beginnings.get(path.suffix, b""))
        assert path.suffix != ".npy" or b"'<f4'" in path.read_bytes()[:128]
