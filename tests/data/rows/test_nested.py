"""A dotted path in `data.columns.*` names a nested field."""

from dataclasses import fields

import pandas as pd
import pytest

from cluster_ds.config import ColumnsConfig
from cluster_ds.errors import UserError
from tests.data.reading import expected, tokens
from tests.data.rows.parsing import ASSISTANT, STORAGES, USER, content, parse

PAIR = {"prompt": "Hi", "response": "Ho"}
# For each key: the value that it names, and the rest of a row that can use it.
PARTS = {
    "prompt": ("Hi", {"response": "Ho"}),
    "response": ("Ho", {"prompt": "Hi"}),
    "input": ("More", PAIR),
    "choices": (["Ha", "Ho"], PAIR),
    "verdict": (False, PAIR),
    "reasoning": ("Hm", PAIR),
    "category": ("greeting", PAIR),
    "system": ("Be kind.", PAIR),
    "history": ([["a", "b"]], PAIR),
    "tools": ([{"name": "f"}], PAIR),
    "messages": ([USER, ASSISTANT], {}),
    "text": ("Hi", {}),
}


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("part", [field.name for field in fields(ColumnsConfig)])
def test_every_key_reads_a_nested_field_as_it_would_a_column(part, storage):
    value, rest = PARTS[part]
    (flat,), _ = parse([rest | {"x": value}], **{part: "x"})
    (nested,), notices = parse([rest | {"input": [{"X": value}]}], storage, **{part: "input.0.x"})

    assert (nested.content, nested.category) == (flat.content, flat.category)
    assert nested.is_bad == (part == "verdict")
    assert notices == []


@pytest.mark.parametrize(
    ("row", "path"),
    [
        ({"a.b": "Ho", "a": {"b": "no"}}, "a.b"),
        ({"a.b": {"c.d": "Ho"}, "a": {"b": "no"}}, "a.b.c.d"),
        ({"turns": [USER, ASSISTANT]}, "turns.-1.content"),
        ({"answers": {"text": ["Ho", "no"]}}, "answers.text.0"),
    ],
)
def test_a_real_name_with_a_dot_wins_and_lists_take_indices(row, path):
    assert content({"prompt": "Hi", **row}, response=path) == content(PAIR)


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_a_file_of_any_format_may_be_nested_and_a_row_may_lack_the_field(load, name):
    cells = ['{"q": "a", "r": null}', '{"q": "b", "r": 1.25}', '{"q": "c", "r": null}']
    lines = "".join(f'{{"id": 1, "data": {cell}}}\n' for cell in cells)
    saved = {
        "a.jsonl": lines,
        "a.csv": pd.DataFrame({"data": cells}).to_csv(sep=";"),
        "a.parquet": pd.DataFrame(
            {"data": [{"q": q, "r": 1.25 if q == "b" else None} for q in "abc"]}
        ).to_parquet(),
    }
    columns = ColumnsConfig(prompt="data.q", response="data.r")
    data = load(saved[name], name, columns=columns, max_skipped=1)

    assert tokens(data) == expected([{"instruction": "b", "output": "1.25"}])
    assert data.report.counts.skipped_empty == 2


def test_a_wrong_path_is_refused_with_the_right_ones_and_a_field_beside_it_is_named():
    row = {"instruction": "Double it.", "instances": [{"input": "3", "output": "6"}]}
    with pytest.raises(UserError, match=r"none for .*instances\.output\.x.*=instances\.0\.output"):
        parse([row], response="instances.output.x")

    _, (notice,) = parse([row], response="instances.0.output")
    assert notice.endswith("set data.columns.input=instances.0.input.")
    assert parse([row], response="instances.0.output", input="instances.0.input")[1] == []
