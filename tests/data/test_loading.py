import ast
import codecs
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.config import ColumnsConfig, DataConfig
from cluster_ds.data.loading import load_data
from cluster_ds.data.shapes import Instruction
from cluster_ds.data.stdlib import stdlib_rows
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError
from tests import reference, tiny

ROWS = [
    {"instruction": "Translate.", "input": "coffee", "output": "café"},
    {"instruction": "Two lines\u2028please.", "input": "", "output": "one\ntwo"},
]
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
ARRAY = json.dumps(ROWS, ensure_ascii=False, indent=2)


@pytest.fixture
def load(tokenizer, tmp_path):
    def run(content, **settings):
        if isinstance(content, list):
            content = json.dumps(content)
        path = tmp_path / "rows.json"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_data(DataConfig(path=str(path), **{"holdout": 0, **settings}), tokenizer)

    return run


def tokens(examples):
    return [(example.input_ids.tolist(), example.labels.tolist()) for example in examples]


def expected(rows):
    return [reference.tokens(tiny.make_tokenizer(), row) for row in rows]


SAVED_AS = {
    "lines": LINES,
    "array": ARRAY,
    "utf-8 mark": ARRAY.encode("utf-8-sig"),
    "utf-16": LINES.encode("utf-16"),
    "utf-16 big-endian": codecs.BOM_UTF16_BE + ARRAY.encode("utf-16-be"),
    "utf-16 unmarked": LINES.encode("utf-16-le"),
    "utf-32": LINES.encode("utf-32"),
    "crlf and blank lines": "\r\n" + LINES.replace("\n", "\r\n\r\n"),
    "crlf inside a value": LINES.replace("one\\n", "one\\r\\n"),
    "no last newline": LINES.strip(),
    "joined files": b"".join(json.dumps([row]).encode("utf-8-sig") for row in ROWS),
    "indented objects": "\n".join(json.dumps(row, indent=1) for row in ROWS),
    "trailing comma": ARRAY.replace("}\n]", "},\n]"),
    "header case": LINES.replace('"instruction"', '" Instruction"').replace("output", "OUTPUT"),
    "null input": LINES.replace('"input": ""', '"input": null'),
    "missing input": LINES.replace('"input": "", ', ""),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(load, way):
    assert tokens(load(SAVED_AS[way]).pool) == expected(ROWS)


def test_a_code_page_is_asked_for_and_then_read(load):
    content = ("\n" + LINES.split("\n")[0]).encode("cp1252")
    with pytest.raises(UserError, match=r"line 2: .*data\.encoding=cp1252"):
        load(content)

    assert tokens(load(content, encoding="cp1252").pool) == expected(ROWS[:1])


@pytest.mark.parametrize("typed", ["0", "1e5", "1.10", "true", "12345678901234567890123"])
def test_an_answer_that_is_not_a_string_stays_as_typed(load, typed):
    data = load('{"instruction": "Say it.", "output": ' + typed + "}")

    assert tokens(data.pool) == expected([{"instruction": "Say it.", "output": typed}])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LINES + '{"instruction": "a" "output": "b"}', "line 3, column 21"),
        (LINES + '"text"', "line 3: a row must be a JSON object"),
        (LINES + '{"instruction": ["a"], "output": "b"}', "line 3: .* must be text"),
        (ARRAY[:-1], "cut short"),
        ('{"a":' * 100_000, "nested too deeply"),
        ("", "has no rows"),
        ('{"q": "a", "output": "b"}', r"columns are: q, output.*data\.columns\.prompt=NAME"),
        ('{"instruction": "a", "output": " "}', "nothing to train on"),
    ],
    ids=lambda value: value[-25:],
)
def test_what_cannot_be_read_names_the_file_and_the_cause(load, content, message):
    with pytest.raises(UserError, match=rf"rows\.json.*{message}"):
        load(content)


def test_other_columns_can_be_named(load):
    data = load([{"input": "Hi", "A": "Ho"}], columns=ColumnsConfig(prompt="input", response="A"))

    assert tokens(data.pool) == expected([{"instruction": "Hi", "output": "Ho"}])


def test_unusable_rows_are_skipped_and_counted_and_the_rest_keep_their_numbers(load):
    rows = [
        {"instruction": "a", "output": ""},
        {"instruction": "a", "output": "b"},
        {},
        {"instruction": "long " * 50, "output": "b"},
        {"instruction": " ", "input": None, "output": "b"},
        {"instruction": "a", "output": "long " * 50},
        {"instruction": "beyond", "output": "max_rows"},
    ]
    data = load(rows, max_length=40, max_rows=6)

    assert data.pool.rows.tolist() == [1, 5]
    assert tokens(data.pool)[1] == tuple(ids[:40] for ids in expected(rows[5:])[0])
    counts = data.counts
    assert (counts.read, counts.skipped_empty, counts.skipped_no_response) == (6, 3, 1)
    assert (counts.usable, counts.truncated) == (2, 1)


def test_rows_never_outgrow_the_models_context(load, log):
    data = load([{"instruction": "a", "output": "long " * 500}], max_length=9999)

    assert data.pool.lengths.tolist() == [256]
    assert "using 256" in log.text


def test_held_out_rows_are_apart_from_the_pool(load, tmp_path):
    data = load(tiny.ROWS, holdout=0.2)
    assert len(data.held_out) == 12
    assert sorted([*data.pool.rows, *data.held_out.rows]) == list(range(60))

    data = load(tiny.ROWS, holdout=0.2, eval_path=str(tiny.write_rows(tmp_path / "eval", ROWS)))
    assert len(data.pool) == 60
    assert tokens(data.held_out) == expected(ROWS)


TEXT = st.lists(st.sampled_from([" ", "\n", "a", "é", "🙂", "</s>", "<s>", "red"]), min_size=1)


@given(TEXT.map("".join), TEXT.map("".join), st.booleans())
def test_exactly_the_response_and_one_eos_are_trained(prompt, response, bos):
    backend = tiny.make_tokenizer(bos)
    assert backend.pad_token_id == backend.eos_token_id

    ((input_ids, trained),) = Tokenizer(backend, None).encode([Instruction(prompt, "", response)])

    assert backend.decode(input_ids[trained]) == response.removesuffix("</s>") + "</s>"
    start = "<s>" if bos else ""
    assert (
        backend.decode(input_ids[~trained])
        == f"{start}### Instruction:\n{prompt}\n\n### Response:\n"
    )
    assert input_ids.tolist().count(backend.eos_token_id) == 1
    assert input_ids.tolist().count(backend.bos_token_id) == bos


def test_the_built_in_data_is_the_standard_librarys_own_source():
    rows = stdlib_rows()
    mean = next(row for row in rows if row["input"] == "def isleap(year):")

    assert mean["instruction"] == "Return True for leap years, False for non-leap years."
    assert mean["output"].startswith("return year % 4 == 0")
    assert mean["category"] == "calendar"
    assert len(rows) > 1000
    assert len({row["category"] for row in rows[:100]}) > 10
    assert all(ast.parse(row["input"] + " ...") for row in rows)
