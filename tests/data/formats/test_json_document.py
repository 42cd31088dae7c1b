"""A file that is one JSON object is one row or a table of them, whatever its size."""

import json

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluster_ds.data.formats import json_document, json_scanner
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import to_json
from cluster_ds.errors import UserError
from tests.data.formats.raw import raw_rows

TURNS = [{"role": "user", "content": "Hi."}, {"role": "assistant", "content": "Hello."}]
PAIR = {"question": "Why?", "answer": "Because."}
BLOCKS = [{"text": "Be kind."}]


@pytest.mark.parametrize(
    "row",
    [
        {"system": BLOCKS, "messages": TURNS},
        {"system": BLOCKS, "messages": []},
        {"messages": TURNS, "tools": [{"name": "ask", **PAIR}], "documents": BLOCKS},
        {"conversations": [{"from": "human", "text": "Hi."}, {"from": "gpt", "text": "Yes?"}]},
        {"systemInstruction": {"parts": BLOCKS}, "contents": [{"parts": BLOCKS}]},
        {"input_ids": [5, 6], "labels": [-100, 6]},
        {"input_ids": [5, 6]},
        {**PAIR, "history": [PAIR]},
        {**PAIR, "context": BLOCKS},
        {"question": "Why?", "answer": BLOCKS},
        {"prompt": [{"type": "text", "text": "a"}], "completion": [{"type": "text", "text": "b"}]},
        {"prompt": TURNS[0], "completion": TURNS[1]},
        {"prompt": {"city": "Oslo"}, "completion": {"country": "Norway"}},
        {"text": "Oslo is cold.", "entities": [{"text": "Oslo"}]},
    ],
    ids=range(14),
)
def test_an_object_that_is_a_row_is_read_as_one(tmp_path, row):
    assert list(map(to_json, raw_rows(tmp_path / "a.json", json.dumps(row)))) == [json.dumps(row)]


@pytest.mark.parametrize(
    ("document", "rows"),
    [
        ({"conversations": [{"messages": TURNS}] * 2}, [{"messages": TURNS}] * 2),
        ({"messages": [PAIR, PAIR]}, [PAIR, PAIR]),
        ({"messages": [TURNS, TURNS]}, [{"messages": TURNS}] * 2),
        ({"input_ids": [[1], [2]]}, [{"input_ids": [1]}, {"input_ids": [2]}]),
        ({"text": ["a"], "labels": [0]}, [{"text": "a", "labels": 0}]),
        ({"text": "About these.", "quiz": [PAIR]}, [PAIR]),
        ({"text": "About these.", "data": BLOCKS}, BLOCKS),
        ({"prompt": "How they were made.", "quiz": [PAIR]}, [PAIR]),
    ],
    ids=range(8),
)
def test_an_object_that_holds_rows_is_a_table(tmp_path, document, rows):
    assert to_json(raw_rows(tmp_path / "a.json", json.dumps(document))) == json.dumps(rows)


def test_a_row_that_might_be_a_table_gets_a_warning(tmp_path):
    raw_rows(tmp_path / "a.json", json.dumps({**PAIR, "examples": [PAIR]}), notices := [])

    assert "is read as one row, though its list examples looks like rows" in notices[0]


LAYOUTS = {
    "wrapped": lambda rows: {"version": 1.5e10, "tags": ["t"] * 50, "data": rows, "end": None},
    "splits": lambda rows: {"test": rows[:2], "train": rows},
    "by id": lambda rows: {f"id{number}": row for number, row in enumerate(rows)},
    **{
        orient: lambda rows, orient=orient: pd.DataFrame(rows).to_dict(orient)
        for orient in ("dict", "list", "split")
    },
}
CELL = st.text(st.sampled_from(list('a7 ,:\n"\\é🙂{}[]')), max_size=12)


@settings(max_examples=30, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.fixed_dictionaries({"question": CELL, "answer": CELL}), min_size=1, max_size=4),
    st.sampled_from(list(LAYOUTS)),
    st.sampled_from([None, 1]),
    st.integers(10, 200),
)
def test_a_table_that_is_larger_than_a_row_may_be_gives_its_rows(
    tmp_path, monkeypatch, some, layout, indent, block
):
    monkeypatch.setattr(raw_row, "MAX_ROW_CHARACTERS", 500)
    monkeypatch.setattr(json_scanner, "_BLOCK", block)
    monkeypatch.setattr(json_document, "_SAMPLE_ITEMS", 3)
    rows = [{"id": f"row {number:020}", **some[number % len(some)]} for number in range(60)]

    assert raw_rows(tmp_path / "a", json.dumps(LAYOUTS[layout](rows), indent=indent)) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (json.dumps({"data": [PAIR] * 200})[:-2], "cut short"),
        (json.dumps({"data": [PAIR] * 200})[:-2] + ' {"a": 1}]}', "this is not JSON"),
        (json.dumps({"data": [{"de": "Hund", "en": "dog"}] * 200}), r"columns.\*; they are de, en"),
        (json.dumps({"data": [PAIR] * 200}) + json.dumps(PAIR), "line 1: this row has over 500"),
    ],
    ids=range(4),
)
def test_a_large_table_with_a_fault_names_it(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(raw_row, "MAX_ROW_CHARACTERS", 500)
    monkeypatch.setattr(json_scanner, "_BLOCK", 64)

    with pytest.raises(UserError, match=message):
        raw_rows(tmp_path / "a.json", content)


def test_a_field_of_arrows_json_type_is_parsed(tmp_path):
    contents = pa.array(['"Hi."', json.dumps(BLOCKS)], pa.json_())
    turns = pa.StructArray.from_arrays([contents], ["content"])
    table = pa.table({"messages": pa.ListArray.from_arrays([0, 2], turns)})
    pq.write_table(table, path := tmp_path / "a.parquet")

    assert raw_rows(path) == [{"messages": [{"content": "Hi."}, {"content": BLOCKS}]}]
