"""Jobs that drop rows, or only say what they could. The findings here are made up."""

import html
import json
import shutil

import pyarrow.parquet as pq
import pytest

import cluster_ds
from cluster_ds.audit import checks, job_audit
from cluster_ds.audit.cache import read_entry
from cluster_ds.audit.counts import describe_audit, needs_warning
from cluster_ds.audit.findings import Audit, Finding
from cluster_ds.config import Config
from cluster_ds.data.cache_entries import list_entries
from cluster_ds.errors import UserError
from cluster_ds.export.model_card import model_card
from cluster_ds.jobs.changed_data import data_change
from cluster_ds.reporting.report_html.comparison import entries_of
from cluster_ds.tracking.values import summary_numbers
from tests.api.jobs import Notes, weights
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, in_process, read_lines
from tests.support.extent import slow, some

FLAGGED = set(range(0, 60, 5))
JOB = ["train.global_batch=8", "train.sample_answers=0", "data.holdout=0", "selection.k=2"]


@pytest.fixture
def audits(monkeypatch, tmp_path):
    """Has the audit call every fifth row cut off, and lists the size of each pool that it sees."""
    sizes = []

    def audit_rows(data, tokenizer, settings):
        sizes.append(len(data.pool))
        rows = [row for row in data.usable.rows if row in FLAGGED]
        findings = [Finding(row, "cut_off", "Made up.", 1.0, True) for row in rows]
        return Audit(len(data.usable), findings, {}, [], [])

    monkeypatch.setattr(checks, "audit_rows", audit_rows)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return sizes


@pytest.fixture
def finetune(data_file, model_dir, tmp_path, audits):
    def run(name, *overrides, data=data_file, **keywords):
        folder, overrides = tmp_path / name, [*JOB, *overrides]
        return cluster_ds.finetune(
            data, model_dir, output_dir=folder, overrides=overrides, **keywords
        )

    return run


def report_of(run):
    return " ".join(html.unescape((run.path / "report.html").read_text()).split())


METHODS = {
    "cluster": {"k": 2},
    "random": {"method": "random", "resample": True},
    "best": {"k": 2, "pick": "matched", "embedding": "tokens", "resample": True, "pool": 1.5},
    "deduplicate": {"method": "random", "deduplicate": True},
    "balanced": {"method": "balanced", "k": 2},
    "uniform": {"method": "uniform", "k": 2},
    "ifd": {"method": "ifd", "ifd.warmup": True},
    "less": {"method": "less", "less.epochs": 1, "target_rows": 2},
    "s2l": {"method": "s2l", "s2l.checkpoints": 2},
}


@pytest.mark.parametrize("name", some("cluster", "random", "deduplicate", of=METHODS))
def test_a_method_chooses_as_if_the_rows_were_not_in_the_file_and_keeps_the_same_number(
    name, data_file, model_dir, audits, tmp_path
):
    left = [row for row in range(60) if row not in FLAGGED]
    plan = cluster_ds.select(data_file, model_dir, drop="auto", budget=0.4, **METHODS[name])
    clean = cluster_ds.select([tiny.ROWS[n] for n in left], model_dir, budget=0.5, **METHODS[name])

    assert plan.kept_rows.tolist() == [left[n] for n in clean.kept_rows]
    assert set(plan.rows[plan.dropped]) == FLAGGED
    assert not FLAGGED & {row for c in range(plan.k) for row in plan.rows[plan.queue(c)]}


@pytest.mark.parametrize("name", some("deduplicate", of=("cluster", "uniform", "deduplicate")))
def test_a_budget_above_what_is_left_takes_no_dropped_row_back(name, data_file, model_dir, audits):
    plan = cluster_ds.select(data_file, model_dir, drop=["cut_off"], budget=0.9, **METHODS[name])

    assert plan.rows_per_epoch == 48
    assert not FLAGGED & set(plan.kept_rows)


def test_all_rows_but_the_dropped_train_as_a_file_without_them_and_the_run_says_so(finetune):
    keys = ["data.drop_rows=[1,5]", "data.keep_rows=[10]"]
    gone = FLAGGED - {10} | {1}
    run = finetune("run", *keys, selection="full", drop="auto")
    rows = [row for n, row in enumerate(tiny.ROWS) if n not in gone]
    clean = finetune("clean", data=rows, selection="full")
    again = finetune("again", f"selection.plan={run.path}", "data.drop=copy")

    assert weights(run.path) == weights(clean.path) == weights(again.path)
    for each in run, again:
        table = pq.read_table(each.path / "selection/rows.parquet").to_pylist()
        assert {row["row"]: row["dropped"] for row in table if row["dropped"]} == {
            **dict.fromkeys(gone, "cut_off"),
            1: "listed",
            5: "cut_off,listed",
        }
        assert each.summary.dropped == {"cut_off": 11, "listed": 2}
        assert "Training on every row that was not dropped" in report_of(each)
    assert any("data.drop=copy has no effect" in text for text in again.summary.warnings)
    assert {line["row"] for line in read_lines(run.path / "selection/audit.jsonl")} == FLAGGED
    assert "<code>cluster-ds compare</code>" in report_of(run)
    assert run.summary.audit["safe"] == 0
    assert "audit" in run.summary.seconds
    assert "12 of the 60 rows were dropped" in model_card(run, None)
    assert summary_numbers(run.summary)["dropped/rows"] == 12
    assert entries_of([run])[0].budget_label == "all rows not dropped"


def test_by_default_nothing_is_dropped_and_the_job_says_what_could_be(finetune, audits, tmp_path):
    run = finetune("run", "data.holdout=0.1", selection="full", max_steps=1)
    dropped = finetune("dropped", "data.holdout=0.1", selection="full", max_steps=1, drop="auto")
    flagged = len(FLAGGED & set(cluster_ds.load_plan(run.path).rows))

    (advice,) = (text for text in run.summary.warnings if "audit" in text)
    assert f"data.drop=auto would drop {flagged} of them" in advice
    assert report_of(run).count(advice) == 1
    assert (run.summary.rows_kept, dropped.summary.rows_kept) == (57, 57 - flagged)
    assert run.summary.data["held_out_hash"] == dropped.summary.data["held_out_hash"]
    assert "drop" not in cluster_ds.load_plan(run.path).origin
    assert audits == [57]
    entries = list_entries(tmp_path / "cache/cluster_ds")
    assert sorted(entry.kind for entry in entries) == ["audits", "tokens"]


def test_held_out_rows_that_have_the_dropped_faults_are_warned_of(
    data_file, model_dir, audits, log
):
    for drop, warns in (None, False), ("copy", False), ("auto", True):
        log.clear()
        plan = cluster_ds.select(
            data_file,
            model_dir,
            method="full",
            drop=drop,
            overrides=["data.holdout=0.5", "data.holdout_by=position"],
        )
        flagged = len(FLAGGED - set(plan.rows))

        assert (f"{flagged} of the 30 held-out rows are flagged too" in log.text) == warns


def test_only_the_test_rows_that_are_left_in_training_are_warned_of(finetune):
    job = {"eval_data": tiny.ROWS[:2], "selection": "full", "max_steps": 1}
    one = finetune("one", "data.drop_rows=0", **job)
    again = finetune("again", f"selection.plan={one.path}", **job)
    both = finetune("both", "data.drop_rows=[0,1]", **job)

    for run in one, again:
        assert any("1 of the 2 held-out rows also occur" in text for text in run.summary.warnings)
        assert "1 of the 60 rows was dropped" in report_of(run)
    assert "also occur" not in report_of(both)


def test_a_resumed_run_keeps_its_plan_and_refuses_an_edited_list(finetune, audits, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    listed = tmp_path / "rows.txt"
    listed.write_text("1\n2\n")
    job = ["selection=full", "data.drop=auto", "train.save_every=1", f"data.drop_rows={listed}"]
    with pytest.raises(KeyboardInterrupt):
        finetune("run", *job, callbacks=[Notes(3, interrupt)])
    shutil.rmtree(tmp_path / "cache/cluster_ds/audits")
    listed.write_text("1\n3\n")
    for keys in job, job[:-1]:
        with pytest.raises(UserError, match="lists other rows"):
            finetune("run", *keys)
    run = finetune("run", *job[:-1], "data.drop_rows=[2,1]")

    assert audits == [60]
    assert (run.summary.rows_trained, run.summary.rows_dropped) == (46, 14)
    assert run.summary.audit["found"] == {"cut_off": 12}


def test_a_finished_run_is_not_built_on_once_its_list_is_edited(finetune, tmp_path):
    listed = tmp_path / "rows.txt"
    listed.write_text("1\n2\n")
    run = finetune("run", f"data.drop_rows={listed}", selection="full", max_steps=1)

    assert data_change(run, run.config) is None
    listed.write_text("1\n")
    assert "lists other rows" in data_change(run, run.config)


def test_only_dropping_audits_all_of_a_large_pool(data_file, model_dir, audits, monkeypatch, log):
    monkeypatch.setattr(job_audit, "_SAMPLE_ROWS", 20)
    for drop in None, "auto":
        cluster_ds.select(data_file, model_dir, method="full", drop=drop)

    assert audits == [20, 60]
    assert sum("a sample of 20 of the 60 rows" in text for text in set(log.messages)) == 1


def test_a_failing_audit_ends_only_a_job_that_drops_by_it(
    data_file, model_dir, audits, monkeypatch, log
):
    monkeypatch.setattr(checks, "audit_rows", lambda *_: 1 / 0)

    assert len(cluster_ds.select(data_file, model_dir, method="full").kept_rows) == 60
    assert any("could not be audited" in text for text in log.messages)
    with pytest.raises(ZeroDivisionError):
        cluster_ds.select(data_file, model_dir, method="full", drop="auto")


def test_dropping_every_row_is_refused(data_file, model_dir, audits):
    with pytest.raises(UserError, match="Every row of the pool would be dropped"):
        cluster_ds.select(data_file, model_dir, overrides={"data.drop_rows": list(range(60))})


def test_a_damaged_audit_is_made_again_and_pruning_removes_it(
    data_file, model_dir, audits, tmp_path
):
    cache = tmp_path / "cache/cluster_ds"
    cluster_ds.select(data_file, model_dir, method="full")
    (file,) = cache.glob("audits/*.gz")
    file.write_bytes(file.read_bytes()[:-9] + bytes(9))
    plan = cluster_ds.select(data_file, model_dir, method="full", drop="auto")

    assert (audits, plan.dropped.sum()) == ([60, 60], 12)
    assert all(entry.remove() for entry in list_entries(cache) if entry.kind == "audits")
    assert not list(cache.glob("audits/*"))


@pytest.mark.parametrize(
    ("harmful", "harmful_kept", "warns", "is_favoured"),
    [(0, 0, False, False), (20, 3, False, False), (21, 3, True, False), (15, 15, True, True)],
)
def test_the_advice_is_as_loud_as_the_harm(harmful, harmful_kept, warns, is_favoured):
    counts = {"rows": 1000, "found": {"copy": 300}, "safe": 300 + harmful, "kept": 100}
    counts |= {"harmful": harmful, "harmful_kept": harmful_kept}

    assert needs_warning(counts) == warns
    assert ("favoured" in describe_audit(counts, 1000, Config())) == is_favoured
    assert "None is safe to drop" in describe_audit(counts | {"safe": 0}, 1000, Config())
    assert "not show that they are right" in describe_audit(counts | {"found": {}}, 1000, Config())


def test_a_stored_plan_keeps_its_drops_and_a_stored_audit_opens(tmp_path, monkeypatch):
    # It is from `select("rows.jsonl", "../v1/model", drop="copy", output_dir=".", k=2,
    # overrides=["data.drop_rows=[3,10]", "cache_dir=cache"])`, without the other cache entries.
    stored = CHECKOUT / "tests/stored"
    monkeypatch.chdir(stored / "dropped")
    plan, overrides = cluster_ds.load_plan("."), ["selection.plan=.", "train.sample_answers=0"]
    run = cluster_ds.finetune("rows.jsonl", "../v1/model", output_dir=tmp_path, overrides=overrides)
    audit, _ = read_entry(*stored.glob("dropped/cache/audits/*.gz"))

    assert plan.details["dropped"][plan.dropped].tolist() == ["listed", "copy,listed", "copy"]
    assert (run.summary.rows_dropped, run.config.data.drop) == (3, "copy")
    assert set(read_lines(tmp_path / "metrics.jsonl")[0]["rows"]) == set(plan.kept_rows)
    copies = [(finding.row, finding.kind, finding.other_row) for finding in audit.findings]
    assert copies == [(10, "copy", 0), (11, "copy", 1)]


@slow
def test_evaluate_and_analyze_see_the_clusters_that_the_run_had(finetune, tmp_path):
    run = finetune("run", "data.holdout=0.2", drop="auto", budget=0.5, max_steps=1)
    sizes = cluster_ds.load_plan(run.path).sizes
    assert in_process("evaluate", f"run={run.path}", "suite=loss", cwd=tmp_path) is None
    assert in_process("analyze", f"run={run.path}", "rows=8", cwd=tmp_path) is None

    scores = json.loads((run.path / "scores.json").read_text())["suites"]["loss"]
    shares = [group["share_of_pool"] for group in scores["groups"]["cluster"]]
    assert shares == pytest.approx(sizes / sizes.sum())
    assert json.loads((run.path / "analysis.json").read_text())["run"] == "peripheral"


@slow
def test_two_workers_drop_real_copies_in_a_job_and_a_dry_run(model_dir, tmp_path):
    rows = tiny.task_rows("reverse", 40)
    path = tiny.write_rows(tmp_path / "rows.jsonl", rows + rows[:10])
    job = [f"model.name={model_dir}", f"data.path={path}", "data.holdout=0", "selection=full"]
    dry = forked.train(2, *job, "data.drop=copy", "dry_run=true", cwd=tmp_path)
    forked.train(2, *job, "data.drop=copy", "output_dir=run", cwd=tmp_path)
    reused = forked.train(1, *job[:3], "selection.plan=run", "dry_run=true", cwd=tmp_path)

    trained = [row for step in read_lines(tmp_path / "run/metrics.jsonl") for row in step["rows"]]
    assert sorted(trained) == list(range(40))
    assert "40 of 50" in dry.stdout
    for result in dry, reused:
        assert "10 of the 50 rows were dropped before selection (copies: 10)" in result.stdout
    assert "sample" not in dry.stdout
