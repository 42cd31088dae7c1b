"""The plan summary of planted rows, and the size of the report for a million rows."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest

from cluster_ds.config import Config
from cluster_ds.data.loading import load_data
from cluster_ds.distributed.workers import Workers
from cluster_ds.reporting.plan_summary import summarize_plan
from cluster_ds.reporting.report_html.command import write_report
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.json_files import PLAN_SUMMARY, write_run_json
from cluster_ds.run_dir.run import Run
from cluster_ds.run_summary import RunSummary
from cluster_ds.selection.plan import Plan
from tests.support import tiny

KINDS = {
    "prose": "the river runs north past {} stone bridges",
    "short": "{}",
    "junk": "?!" * 12,
    "long": "apple {} " * 40,
}


@pytest.fixture(scope="module")
def data(tmp_path_factory, tokenizer):
    kinds = ["prose"] * 60 + ["short", "junk", "long"] * 10
    rows = [
        {
            "instruction": f"Write {kind}.",
            "output": KINDS[kind].replace("{}", str(n)),
            "category": kind,
        }
        for n, kind in enumerate(kinds)
    ]
    return read(rows, tmp_path_factory.mktemp("plan_summary"), tokenizer, 150)


def read(rows, folder, tokenizer, max_length):
    config = Config()
    config.data.path = str(tiny.write_rows(folder / "rows.jsonl", rows))
    config.data.holdout, config.data.max_length = 0, max_length
    return load_data(config, tokenizer, Workers())


def warnings_for(data, tokenizer, kept):
    plan = Plan.unclustered("planted", data.pool.rows, kept)
    return " ".join(summarize_plan(plan, data, tokenizer, Config(), None)["warnings"])


@pytest.mark.parametrize(
    ("first", "warning"),
    [(60, "much shorter"), (61, "100% of the kept rows look malformed"), (62, "cut off")],
)
def test_kept_rows_that_are_unlike_the_data_are_warned_of(data, tokenizer, first, warning):
    found = warnings_for(data, tokenizer, slice(first, None, 3))

    assert warning in found


def test_a_neglected_category_is_named_and_a_fair_subset_is_not(data, tokenizer):
    assert "prose is 67% of the data, but only 0%" in warnings_for(data, tokenizer, slice(60, None))
    assert warnings_for(data, tokenizer, slice(None, None, 2)) == ""


def test_a_cluster_has_its_own_words_and_rows(data, tokenizer):
    rows = np.arange(90)
    clusters = (rows >= 60) & (rows % 3 == 2)
    plan = Plan("planted", rows, clusters.astype(int), -rows, rows % 2 == 0, np.ones(2))
    rest, apples = summarize_plan(plan, data, tokenizer, Config(), None)["clusters"]

    assert set(apples["words"]) == {"apple", "long"} and "river" in rest["words"]
    assert [row["row"] for row in apples["examples"]["typical"]] == [89, 86]
    assert apples["examples"]["typical"][0]["text"][0] == "Write long."
    assert all(
        row["row"] % 2 == (kind == "dropped")
        for kind in ("kept", "dropped")
        for row in rest["examples"][kind]
    )


def test_the_page_of_a_million_rows_of_the_worst_text_is_under_ten_megabytes(tmp_path, tokenizer):
    few = read([{"instruction": "<" * 105, "output": "&<" * 55}], tmp_path, tokenizer, 256)
    rows, same = np.arange(10**6), np.zeros(10**6, dtype=np.int64)
    origins = pa.table({name: pa.nulls(10**6, pa.string()) for name in ("category", "source")})
    data = replace(few, pool=replace(few.pool.take(same), rows=rows), origins=origins)
    plan = Plan("cluster", rows, rows % 64, rows * 1.0, rows % 3 == 0, np.ones(64))
    embeddings = np.random.default_rng(0).random((10**6, 3), dtype=np.float32)
    write_run_json(
        tmp_path, PLAN_SUMMARY, summarize_plan(plan, data, tokenizer, Config(), embeddings)
    )
    write_run_json(tmp_path, "selection/plan.json", {"k": 64, "n_rows": 10**6})
    run = Run(RunFolder(tmp_path), Config(), RunSummary(status="running"))

    assert 5e6 < write_report([run], tmp_path, is_sweep=False).stat().st_size < 1e7
