"""A row past the limits is refused by its number, and a row at the limits is read.

A row of a text format is refused before it is read whole. The limits and the block sizes are
lowered, so that a row of a few megabytes is far past them.
"""

import csv
import gzip
import io
import json
import random
import tracemalloc
import zipfile

import chardet
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.xml.constants import ARC_CONTENT_TYPES, SHARED_STRINGS, SHEET_MAIN_NS

from cluster_ds.data.formats import (
    csv_lines,
    csv_rows,
    encodings,
    json_document,
    json_scanner,
    text_rows,
)
from cluster_ds.data.formats.json_size import JsonSize
from cluster_ds.data.rows import raw_row
from cluster_ds.errors import UserError
from tests.data.formats.raw import raw_rows

LIMIT, HUGE = 20_000, 8_000_000
GOOD = '{"text": "a"}'
TURN = '{"role": "user", "content": "a"},'


@pytest.fixture
def lowered(monkeypatch):
    for module, name in [
        (raw_row, "MAX_ROW_CHARACTERS"),
        (raw_row, "MAX_ROW_VALUES"),
        (csv_lines, "MAX_CELLS"),
        (encodings, "_DETECTION_BYTES"),
    ]:
        monkeypatch.setattr(module, name, LIMIT)
    for module in (json_scanner, csv_lines, text_rows):
        monkeypatch.setattr(module, "_BLOCK", 4096)
    monkeypatch.setattr(csv_rows, "TOP_CHARACTERS", 4096)
    monkeypatch.setattr(json_document, "_MAX_MEMBERS", 100)
    field_limit = csv.field_size_limit()
    yield
    csv.field_size_limit(field_limit)


@pytest.fixture
def refuse_early(lowered, monkeypatch):
    """Requires that reading a gzip file fails after a small part of it is inflated or allocated."""
    inflated = []

    def counting(self, size=-1, read=gzip._GzipReader.read):
        inflated.append(len(content := read(self, size)))
        return content

    monkeypatch.setattr(gzip._GzipReader, "read", counting)
    chardet.detect(b"a")  # it allocates its models once

    def run(path, message):
        tracemalloc.start()
        try:
            refuse(path, message)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
        assert sum(inflated) < HUGE / 4
        assert peak < HUGE / 2

    return run


def refuse(path, message):
    with pytest.raises(UserError, match=message):
        raw_rows(path)


@pytest.mark.parametrize(
    ("name", "head", "unit", "tail", "line"),
    [
        ("a.jsonl", '{"text": "', "a", '"}\n' + GOOD, 1),
        ("a.jsonl", GOOD + '\n{"text": "', "🙂", '"}', 2),
        ("a.jsonl", GOOD + '\n{"text": "', r"\ud83d\ude42", '"}', 2),
        ("a.jsonl", GOOD + '\n{"text": "', r"\"\\", '"}', 2),
        ("a.jsonl", GOOD + '\n{"', "k", '": 1}', 2),
        ("a.jsonl", GOOD + '\n{"text": ', "1", "}", 2),
        ("a.jsonl", GOOD + '\n{"text": ', " ", "1}", 2),
        ("a.jsonl", GOOD + '\n{"text": ', "[", "", 2),
        ("a.jsonl", GOOD + '\n"', "a", '"', 2),
        ("a.jsonl", '{"messages": [', TURN, "{}]}", 1),
        ("a.jsonl", '{"input_ids": [', "7,", "7]}", 1),
        ("a.jsonl", '{"unknown": [', "[],", "[]]}", 1),
        ("a.jsonl", '{"question": "a", "answer": "b", "more": [', GOOD + ",", "{}]}", 1),
        ("a.jsonl", "{", '"k": null,', '"k": null}', 1),
        ("a.json", f'[{GOOD},\n{{"text": [', "null,", "null]}]", 2),
        ("a.json", f'{{"data": [{GOOD},\n{{"text": "', "a", '"}]}', 2),
        ("a.json", f'{{"data": [{GOOD},\n{{"messages": [', TURN, "{}]}]}", 2),
        ("a.json", '{"text": ["a",\n"', "a", '"]}', 2),
        ("a.csv", "", "a", "", 1),
        ("a.csv", "id,text\n1,a\n2,", "é", "\n", 3),
        ("a.csv", 'id,text\n1,"', '""', '"\n', 2),
        ("a.csv", "id,text\n1,", ",", "\n", 2),
        ("a.csv", "id,text\n1,", '"a\nb",', "\n", 2),
        ("a.tsv", "id\ttext\n1\ta\n2\t", "a", "\n", 3),
        ("a.tsv", 'id\ttext\n1\t"', "a\n", '"\n', 2),
        ("a.txt", "A title\n\n", "word ", "\n", 3),
    ],
    ids=range(26),
)
def test_a_huge_row_of_text_is_refused_early(tmp_path, refuse_early, name, head, unit, tail, line):
    content = head + unit * (HUGE // len(unit.encode())) + tail
    (path := tmp_path / f"{name}.gz").write_bytes(gzip.compress(content.encode(), 1))

    refuse_early(path, f"line {line}: this row (has|is nested) over")


def workbook(rows, strings=""):
    """Returns an xlsx file with a header, then the XML of `rows`, and shared `strings`."""
    book = openpyxl.Workbook()
    book.active.append(["text"])
    book.save(small := io.BytesIO())
    with zipfile.ZipFile(small) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    listed = f'<Override PartName="/xl/strings.xml" ContentType="{SHARED_STRINGS}"/>'
    parts[ARC_CONTENT_TYPES] = parts[ARC_CONTENT_TYPES].replace("</Types>", listed + "</Types>")
    parts["xl/strings.xml"] = f'<sst xmlns="{SHEET_MAIN_NS}">{strings}</sst>'
    sheet = "xl/worksheets/sheet1.xml"
    parts[sheet] = parts[sheet].replace("</sheetData>", rows + "</sheetData>")
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, True, 1) as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return content.getvalue()


INLINE = '<row r="2"><c t="inlineStr"><is><t>{}</t></is></c></row>'
SHARED = '<c t="s"><v>0</v></c>'
WORKBOOKS = {
    "inline": lambda: workbook(INLINE.format("a" * HUGE)),
    "entities": lambda: workbook(INLINE.format("&amp;" * (HUGE // 5))),
    "shared": lambda: workbook(f"<row>{SHARED}</row>", f"<si><t>{'a' * HUGE}</t></si>"),
    "shared often": lambda: workbook(f"<row>{SHARED * 99}</row>", f"<si><t>{'a' * 999}</t></si>"),
}


@pytest.mark.parametrize("kind", WORKBOOKS)
def test_a_huge_row_of_a_workbook_is_refused(tmp_path, lowered, kind):
    (path := tmp_path / "a.xlsx").write_bytes(WORKBOOKS[kind]())

    refuse(path, "sheet Sheet, row 2: this row has over")


COLUMNS = {
    "string": lambda: pa.array([f"row {number}" for number in range(500)] + ["a" * HUGE]),
    "turn": lambda: pa.array(
        [[{"content": "a"}, {"content": None}]] * 500 + [[{"content": "a" * HUGE}]]
    ),
    "numbers": lambda: pa.ListArray.from_arrays([*range(501), HUGE // 8], np.zeros(HUGE // 8)),
    "strings": lambda: pa.array([["a"]] * 500 + [[f"{n:08000}" for n in range(HUGE // 8000)]]),
    "one string often": lambda: pa.array([["a"]] * 500 + [["b" * 8000] * (HUGE // 8000)]),
    "view": lambda: pa.chunked_array([["a"] * 500, ["a" * HUGE]], pa.string_view()),
    "dictionary": lambda: pa.array(["a"] * 500 + ["a" * HUGE]).dictionary_encode(),
}


@pytest.mark.parametrize(
    ("column", "options"),
    [
        *(("string", {"compression": codec}) for codec in ("none", "snappy", "zstd", "gzip")),
        ("string", {"use_dictionary": False}),
        ("string", {"use_dictionary": False, "data_page_version": "2.0"}),
        ("string", {"row_group_size": 100}),
        ("turn", {"use_dictionary": False}),
        ("numbers", {}),
        ("numbers", {"data_page_version": "2.0"}),
        ("strings", {"use_dictionary": False}),
        ("one string often", {}),
    ],
    ids=str,
)
def test_a_huge_row_of_parquet_is_refused(tmp_path, lowered, column, options):
    pq.write_table(pa.table({"text": COLUMNS[column]()}), path := tmp_path / "a", **options)

    refuse(path, ", row 501: this row has over")


def test_a_row_of_parquet_that_is_huge_in_its_columns_together_is_refused(tmp_path, lowered):
    columns = {f"c{number}": ["a" * LIMIT] for number in range(HUGE // LIMIT)}
    pq.write_table(pa.table(columns), path := tmp_path / "a")

    refuse(path, "row 1: this row has over")


def test_a_huge_string_in_compressed_parquet_is_refused(tmp_path, lowered):
    pq.write_table(
        pa.table({"text": COLUMNS["string"]()}), path := tmp_path / "a", compression="none"
    )
    path.write_bytes(gzip.compress(path.read_bytes(), 1))

    refuse(path, ", row 501: this row has over")


def as_arrow(table, new=pa.ipc.new_file, codec=None):
    options = pa.ipc.IpcWriteOptions(compression=codec)
    with new(content := io.BytesIO(), table.schema, options=options) as writer:
        writer.write_table(table, max_chunksize=300)
    return content.getvalue()


@pytest.mark.parametrize("column", COLUMNS)
@pytest.mark.parametrize(
    ("new", "codec"),
    [(pa.ipc.new_file, "lz4"), (pa.ipc.new_stream, "zstd"), (pa.ipc.new_file, None)],
)
def test_a_huge_row_of_arrow_is_refused(tmp_path, lowered, column, new, codec):
    table = pa.table({"id": range(501), "none": pa.nulls(501), "text": COLUMNS[column]()})
    content = as_arrow(table, new, codec)
    (path := tmp_path / "a").write_bytes(content if codec else gzip.compress(content, 1))

    refuse(path, ", row 501: this row has over")


def as_table(rows, separator):
    csv.writer(text := io.StringIO(), delimiter=separator).writerows(
        [["", "text"], *(["", row["text"]] for row in rows)]
    )
    return text.getvalue().replace(separator, "id" + separator, 1)


def as_parquet(rows, **options):
    pq.write_table(pa.Table.from_pylist(rows), content := io.BytesIO(), **options)
    return content.getvalue()


def as_workbook(rows):
    escaped = ("".join(f"&#{ord(c)};" for c in row["text"]) for row in rows)
    return workbook("".join(INLINE.replace(' r="2"', "").format(text) for text in escaped))


WRITERS = {
    "escaped.jsonl": lambda rows: "\n".join(map(json.dumps, rows)),
    "array.json": lambda rows: json.dumps(rows, ensure_ascii=False),
    "wrapped.json": lambda rows: json.dumps({"data": rows}),
    "a.csv": lambda rows: as_table(rows, ","),
    "a.tsv": lambda rows: as_table(rows, "\t"),
    "a.parquet": as_parquet,
    "plain.parquet.gz": lambda rows: gzip.compress(as_parquet(rows, compression="none"), 1),
    "plain.parquet": lambda rows: as_parquet(rows, use_dictionary=False),
    "a.arrow": lambda rows: as_arrow(pa.Table.from_pylist(rows), codec="zstd"),
    "a.xlsx": as_workbook,
}


@pytest.mark.parametrize("name", WRITERS)
def test_rows_at_the_limit_are_read_and_one_more_character_is_refused(tmp_path, lowered, name):
    units = ["🙂", "a", "語", '"', "\\", 'a,"\n&_', "🙂"]
    rows = [{"text": (unit * LIMIT)[:LIMIT]} for unit in units]
    read = raw_rows(tmp_path / name, WRITERS[name](rows))

    assert [row["text"] for row in read] == [row["text"] for row in rows]
    with pytest.raises(UserError, match="has over 20,000 characters"):
        raw_rows(tmp_path / name, WRITERS[name]([{"text": "a"}, {"text": "é" * (LIMIT + 1)}]))


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("use_dictionary", [True, False])
def test_lists_that_pass_the_limits_only_together_are_read(
    tmp_path, lowered, version, use_dictionary
):
    draw = random.Random(0)
    rows = [
        {
            "input_ids": [[1] * draw.randrange(9) for _ in range(draw.choice([0, 1, 900]))],
            "text": [draw.choice([None, "a", f"{n:0900}"]) for n in range(draw.randrange(20))],
        }
        for _ in range(100)
    ]
    options = {"data_page_version": version, "use_dictionary": use_dictionary}

    assert raw_rows(tmp_path / "a", as_parquet(rows, **options)) == rows
    assert raw_rows(tmp_path / "a", as_arrow(pa.Table.from_pylist(rows), codec="lz4")) == rows


TEXT = st.text(st.sampled_from(list('ud8 ,:\n"\\é🙂{}[]')), max_size=9)
VALUES = st.recursive(
    TEXT | st.integers() | st.none(),
    lambda inner: st.lists(inner) | st.dictionaries(TEXT, inner),
    max_leaves=8,
)


def sizes(value):
    """Returns the characters, with those of keys, and the number of values within `value`."""
    if not isinstance(value, list | dict):
        return 0 if value is None else len(str(value)), 0
    keys, items = (value, value.values()) if isinstance(value, dict) else ((), value)
    inner = list(map(sizes, items))
    return sum(map(len, keys)) + sum(c for c, _ in inner), len(value) + sum(v for _, v in inner)


@settings(max_examples=60)
@given(TEXT | st.lists(VALUES, max_size=4), st.booleans(), st.integers(1, 50))
def test_measuring_json_finds_its_end_and_never_counts_too_much_text(value, escaped, block):
    text = json.dumps(value, ensure_ascii=escaped)
    size, start, followed = JsonSize(), 0, text + ' ["next"]'
    while (end := size.add(followed[start : start + block])) is None:
        start += block

    assert start + end == len(text)
    assert size.characters <= sizes(value)[0]
    assert abs(size.values - sizes(value)[1]) <= start // block
