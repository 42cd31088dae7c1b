"""Which rows the keys drop, and what is said of them. The findings here are made up."""

import json
import shlex

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.audit.dropping import drop_reasons
from cluster_ds.audit.findings import Audit, Finding
from cluster_ds.audit.wiped_out import log_wiped_out
from cluster_ds.config import Config, DataConfig
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.data.listed_rows import listed_rows
from cluster_ds.data.loading import read_data
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from tests.config.composing import jobs
from tests.support import tiny

# Rows 0 to 3 are refusals, 4 to 6 have a rare label, 7 to 9 are free text, and row 10 is skipped.
ANSWERS = [*["I cannot."] * 4, *["rare"] * 3, "one", "two", "three", "", *["yes", "no"] * 15]


def read(tokenizer, folder, **settings):
    rows = [{"instruction": f"Is {n}?", "output": answer} for n, answer in enumerate(ANSWERS)]
    for row in rows[7:10]:
        row["category"] = "prose"
    path = str(tiny.write_rows(folder / "rows.jsonl", rows))
    return read_data(Config(data=DataConfig(path=path, **settings)), tokenizer, Workers())


@pytest.fixture(scope="module")
def data(tokenizer, tmp_path_factory):
    return read(tokenizer, tmp_path_factory.mktemp("rows"), holdout=0)


def audit_of(*findings):
    return Audit(len(ANSWERS), list(findings), {}, [], [])


def found(kind, rows, safe=True, **more):
    return [Finding(row, kind, "Made up.", 1.0, safe, **more) for row in rows]


def warned(log):
    texts = (record.getMessage() for record in log.records if record.levelname == "WARNING")
    return list(dict.fromkeys(texts))


ROWS, KINDS = st.integers(11, 20), st.sampled_from(list(FINDING_KINDS))


@given(
    st.lists(st.tuples(ROWS, KINDS, st.booleans())),
    st.lists(KINDS | st.just("auto")),
    st.lists(ROWS, max_size=3),
    st.lists(ROWS, max_size=3),
)
def test_a_row_goes_for_a_named_kind_a_safe_finding_or_the_list_unless_it_is_kept(
    data, findings, kinds, listed, kept
):
    audit = audit_of(*(Finding(row, kind, "", 1.0, safe) for row, kind, safe in findings))
    reasons = drop_reasons(audit, data, DataConfig(drop=kinds, drop_rows=listed, keep_rows=kept))

    expected = {(row, kind) for row, kind, _ in findings if kind in kinds}
    expected |= {(row, kind) for row, kind, safe in findings if safe and "auto" in kinds}
    expected |= {(row, "listed") for row in listed}
    pairs = zip(data.pool.rows, reasons, strict=True)
    assert {(row, kind) for row, text in pairs if text for kind in text.split(",")} == {
        pair for pair in expected if pair[0] not in kept
    }


def test_listed_rows_that_cannot_be_dropped_are_named(tokenizer, tmp_path, log):
    data = read(tokenizer, tmp_path, holdout=0.1)
    held, (first, second) = int(data.held_out.rows[0]), data.pool.rows[:2].tolist()
    settings = DataConfig(
        drop="refusal", drop_rows=[held, 10, first, second], keep_rows=[second, held]
    )
    log.clear()
    reasons = drop_reasons(audit_of(*found("refusal", [held])), data, settings)

    assert data.pool.rows[reasons.astype(bool)].tolist() == [first]
    for text, row, word in zip(
        warned(log), (held, 10, second), ("held-out", "skipped", "overrules"), strict=True
    ):
        assert f"row {row}" in text
        assert word in text
    with pytest.raises(UserError, match=r"has row 41, but data\.path ends with row 40"):
        drop_reasons(None, data, DataConfig(drop_rows=[40, 41]))


def test_a_list_made_on_the_whole_file_serves_a_trial_on_its_first_rows(tokenizer, tmp_path, log):
    data = read(tokenizer, tmp_path, holdout=0, max_rows=8)
    reasons = drop_reasons(None, data, DataConfig(drop_rows=[2, 30], max_rows=8))

    assert reasons.nonzero()[0].tolist() == [2]
    assert "row 30" in warned(log)[-1]


FINDING = {"row": 7, "kind": "copy", "other": {"source_row": 2}, "held_out": False}


@pytest.mark.parametrize(
    ("name", "content", "rows"),
    [
        ("a.txt", b"3\n\n 17 \r\n3", {3, 17}),
        ("a.txt", "3\r\n17\r\n".encode("utf-16"), {3, 17}),
        ("a.csv", "3\n17\n".encode("utf-8-sig"), {3, 17}),
        ("a.csv", b"row\n3\n17\n", {3, 17}),
        ("a.txt", b"row\n3\n17\n", {3, 17}),
        ("a.csv", b"kind;row\ncopy;3.0\nleak;17\n", {3, 17}),
        ("a.jsonl", json.dumps(FINDING).encode(), {7}),
        ("a.jsonl", b'{"row": 0}\n\n{"row": 7}\n{"row": 0}\n', {0, 7}),
        ("a.jsonl", b"", set()),
        ("a.json", b"[3, 17]", {3, 17}),
    ],
)
def test_rows_are_read_from_lines_and_tables(tmp_path, name, content, rows):
    (tmp_path / name).write_bytes(content)

    assert listed_rows(DataConfig(drop_rows=str(tmp_path / name)), "drop_rows") == rows


@pytest.mark.parametrize("write", ["to_parquet", "to_excel"])
def test_rows_are_read_from_what_pandas_writes(tmp_path, write):
    path = tmp_path / ("rows.xlsx" if write == "to_excel" else "rows.parquet")
    getattr(pd.DataFrame({"kind": ["copy", "leak"], "row": [3, 17]}), write)(path)

    assert listed_rows(DataConfig(keep_rows=str(path)), "keep_rows") == {3, 17}


@pytest.mark.parametrize("content", ["3\n-4\n", "3\n4.5\n", '{"row": 1}\n{"id": 2}', "id\n3\n"])
def test_a_line_without_a_row_number_is_named(tmp_path, content):
    (tmp_path / "rows").write_text(content)

    with pytest.raises(UserError, match=r"data\.drop_rows: .*rows, line 2 has"):
        listed_rows(DataConfig(drop_rows=str(tmp_path / "rows")), "drop_rows")


@pytest.mark.parametrize(
    "override", ["drop=refusals", "drop=true", "drop_rows=[-1]", "drop_rows=[a,b]", "keep_rows=1.5"]
)
def test_a_value_that_names_no_kind_or_row_is_refused(override):
    with pytest.raises(UserError, match=rf"data\.{override.split('=')[0]}=.* cannot be used"):
        jobs(f"data.{override}")


@pytest.mark.parametrize("override", ["data.drop=refusal,copy", "data.drop_rows=3,17"])
def test_a_list_without_brackets_gets_advice_that_works(override):
    with pytest.raises(UserError, match="has several values") as error:
        jobs(override)
    (advised,) = shlex.split(str(error.value).partition("or write")[2])[:1]

    assert advised == override.replace("=", "=[") + "]"
    assert len(jobs(advised)) == 1


def test_row_0_is_not_kept_in_silence_by_a_job_that_drops_nothing():
    (job,) = jobs("data.keep_rows=0")

    assert any("data.keep_rows" in text and "no effect" in text for text in job.warnings)


def test_a_named_kind_without_findings_says_what_was_judged(data, log):
    notes = {"wrong_label": "No label could be judged.", "copy": "Seen.", "leak": "Not asked for."}
    audit = Audit(len(ANSWERS), found("copy", [5]), notes, [], [])
    drop_reasons(audit, data, DataConfig(drop=["wrong_label", "copy"]))

    assert [note in log.text for note in notes.values()] == [True, False, False]


REFUSALS = found("refusal", range(4))


@pytest.mark.parametrize(
    ("findings", "settings", "said", "warning"),
    [
        (REFUSALS, {"drop": "auto"}, "4 of the pool's 4 refusals", True),
        (REFUSALS, {"drop": "auto", "keep_rows": [0]}, "3 of the pool's 4 refusals", False),
        (found("refusal", range(4), False), {"drop_rows": [0]}, "1 of the pool's 4 refusals", True),
        (found("wrong_label", [4, 5]), {"drop": "auto"}, "2 of 3 with the answer 'rare'", True),
        (found("wrong_label", [7], likelier="no"), {"drop": "auto"}, "the answer 'one'", True),
        (found("wrong_label", [7], likelier="One"), {"drop": "auto"}, None, False),
        (found("refusal", [0]), {"drop": "auto"}, "takes the only refusal.", True),
        ([], {"drop_rows": [7, 8]}, "2 of 3 with the category 'prose'", True),
        (found("wrong_label", [4, 7, 11, 12]), {"drop": "auto"}, None, False),
        (found("copy", [5, 6, 8, 9]), {"drop": "auto"}, None, False),
        (found("cut_off", [4, 5, 6]), {"drop": "auto"}, None, False),
    ],
)
def test_refusals_and_rare_labels_do_not_go_in_silence(
    data, tokenizer, log, findings, settings, said, warning
):
    audit = audit_of(*findings)
    log_wiped_out(audit, drop_reasons(audit, data, DataConfig(**settings)), data, tokenizer)

    assert [said in text and "data.keep_rows" in text for text in set(log.messages)] == (
        [True] if said else []
    )
    assert bool(warned(log)) == warning
