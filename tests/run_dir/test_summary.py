import json
from dataclasses import fields

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cluster_ds
from cluster_ds.models.location import locate
from cluster_ds.run_summary import RunSummary
from tests.support.commands import CHECKOUT

STORED = CHECKOUT / "tests/stored"
FILES = sorted(STORED.rglob("summary.json"))
NAMES = [field.name for field in fields(RunSummary)]


@pytest.mark.parametrize("file", FILES, ids=lambda file: str(file.parent.relative_to(STORED)))
def test_every_stored_summary_opens_whole(file):
    stored, summary = json.loads(file.read_text()), cluster_ds.load_run(file.parent).summary

    assert {key: getattr(summary, key) for key in stored} == stored
    assert stored.keys() <= set(NAMES)
    assert summary.rows_per_epoch == stored.get("rows_per_epoch", stored["rows_kept"])
    assert summary.tokens_computed == stored.get("tokens_computed", stored["tokens_trained"])


@given(st.dictionaries(st.sampled_from(NAMES[1:]) | st.text(), st.none() | st.integers()))
def test_nulls_absent_keys_and_unknown_keys_are_written_as_they_were_read(values):
    stored = {"format_version": 1, "tokens_computed": 0, "rows_per_epoch": 1, **values}

    assert RunSummary.from_json(stored).to_json() == stored


def test_the_docs_describe_every_field():
    page = (CHECKOUT / "docs/outputs.md").read_text(encoding="utf-8")

    assert [name for name in NAMES if f"`{name}`" not in page] == []


def test_a_newer_run_is_refused_as_a_model_too(tmp_path):
    (tmp_path / "model").mkdir()
    (tmp_path / "summary.json").write_text('{"format_version": 99, "status": "finished"}')

    with pytest.raises(cluster_ds.UserError, match="format version 99"):
        locate(str(tmp_path))
