"""However a file was saved, it gives the same tokens as a clean file."""

import bz2
import codecs
import csv
import datetime as dt
import gzip
import io
import json

import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluster_ds.data.formats import csv_lines, encodings, json_scanner
from cluster_ds.data.formats.detect import read_file
from cluster_ds.data.rows import raw_row
from cluster_ds.data.rows.raw_row import ReadContext
from cluster_ds.data.sources.splits import Split
from cluster_ds.errors import UserError
from tests.data.formats.raw import raw_rows
from tests.data.reading import expected, tokens

ROWS = [
    {"instruction": "Translate, “please”.", "input": "coffee; black", "output": "café crème"},
    {"instruction": 'Say "hi" twice.', "input": "", "output": "hi\nhi"},
    {"instruction": "007", "input": "None", "output": "NA"},
    {"instruction": "2024-01-02", "input": "null", "output": "1e5"},
]
TABLE = [list(ROWS[0]), *(list(row.values()) for row in ROWS)]
SECOND = [row[::-1] for row in (TABLE[0], *TABLE[3:])]  # another export, of the last rows
LINES = "".join(json.dumps(row, ensure_ascii=False) + "\n" for row in ROWS)
ARRAY = json.dumps(ROWS, ensure_ascii=False, indent=2)
FRAME = pd.DataFrame(ROWS)


def as_csv(table=TABLE, **dialect):
    csv.writer(text := io.StringIO(), **dialect).writerows(table)
    return text.getvalue()


def as_xlsx(*sheets, formats=()):
    book = openpyxl.Workbook()
    for name, rows in sheets:
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cell, number_format in formats:
        sheet[cell].number_format = number_format
    book.save(content := io.BytesIO())
    return content.getvalue()


def as_arrow():
    FRAME.to_feather(content := io.BytesIO())
    return content.getvalue()


SAVED_AS = {
    "lines.jsonl": LINES,
    "lines named.json": LINES,
    "array.json": ARRAY,
    "no ending": ARRAY,
    "marked.json": ARRAY.encode("utf-8-sig"),
    "utf-16.jsonl": LINES.encode("utf-16"),
    "big-endian.json": codecs.BOM_UTF16_BE + ARRAY.encode("utf-16-be"),
    "unmarked.jsonl": LINES.encode("utf-16-le"),
    "unmarked utf-32.jsonl": LINES.encode("utf-32-be"),
    "utf-32.jsonl": LINES.encode("utf-32"),
    "cp1252.json": ARRAY.encode("cp1252"),
    "blank lines.jsonl": "\r\n" + LINES.replace("\n", "\r\n\r\n"),
    "crlf in a value.jsonl": LINES.replace("hi\\n", "hi\\r\\n"),
    "joined.json": b"".join(json.dumps([row]).encode("utf-8-sig") for row in ROWS),
    "indented.jsonl": "\n".join(json.dumps(row, indent=1) for row in ROWS),
    "trailing comma.json": ARRAY.replace("}\n]", "},\n]"),
    "typed by hand.jsonl": "// rows\n```json\n" + LINES.replace("}", ", }") + "```",
    "header case.jsonl": LINES.replace('"instruction"', '" Instruction"').replace(
        "output", "OUTPUT"
    ),
    "null.jsonl": LINES.replace('"input": ""', '"input": null'),
    "nan.jsonl": LINES.replace('"input": ""', '"input": NaN'),
    "missing.jsonl": LINES.replace('"input": "", ', ""),
    "mixed types.jsonl": LINES.replace('"1e5"', "1e5"),
    "wrapped.json": json.dumps({"version": 1, "data": ROWS}),
    "by id.json": json.dumps({f"id{n}": row for n, row in enumerate(ROWS)}),
    "by column.json": json.dumps(FRAME.to_dict("list")),
    **{f"pandas {o}.json": FRAME.to_json(orient=o) for o in ("columns", "index", "split", "table")},
    "rows.jsonl.gz": gzip.compress(LINES.encode()),
    "rows.csv.bz2": bz2.compress(as_csv().encode("utf-16")),
    "rows.csv": as_csv(),
    "données, 数据 (1).CSV": as_csv().encode("utf-8-sig"),
    "semicolons.csv": as_csv(delimiter=";").encode("cp1252"),
    "sep line.csv": "sep=;\r\n" + as_csv(delimiter=";"),
    "rows.tsv": as_csv(delimiter="\t"),
    "unicode text.txt": as_csv(delimiter="\t").encode("utf-16"),
    "old mac.csv": as_csv(lineterminator="\r", quoting=csv.QUOTE_ALL),
    "all quoted.csv": as_csv(quoting=csv.QUOTE_ALL),
    "title.csv": as_csv([["Text"], ['My 5" data, 2024', "", ""], [], *TABLE, ["", "", ""]]),
    "header case.csv": as_csv([[" Instruction ", "INPUT", "Output "], *TABLE[1:]]),
    "joined.csv": as_csv(TABLE[:3]) + "\ufeff" + as_csv([TABLE[0], *TABLE[3:]]),
    "joined in another order.csv": as_csv(TABLE[:3]) + as_csv(SECOND),
    "joined in another order.tsv": as_csv(TABLE[:3] + SECOND, delimiter="\t"),
    "joined in another order.xlsx": as_xlsx(("Data", TABLE[:3] + SECOND)),
    "joined, marked and quoted.csv": as_csv(TABLE[:3])
    + "\ufeff"
    + as_csv(SECOND, quoting=csv.QUOTE_ALL),
    "joined in capitals.csv": as_csv([*TABLE[:3], list(map(str.upper, TABLE[0])), *TABLE[3:]]),
    "joined with more columns.csv": as_csv(TABLE[:3] + [["Who wrote it?", *row] for row in SECOND]),
    "joined with other names.csv": as_csv([*TABLE[:3], ["answer", "context", "question"]])
    + as_csv(SECOND[1:]),
    "index.csv": FRAME.to_csv(),
    "rows.parquet": FRAME.to_parquet(),
    "rows.arrow": as_arrow(),
    "rows.xlsx": as_xlsx(("Data", TABLE)),
    "title.xlsx": as_xlsx(
        ("Notes", [["Read me"]]), ("Data", [["Title"], [], *([None, *r] for r in TABLE)])
    ),
    "splits.xlsx": as_xlsx(("Test", TABLE[:2]), ("Train", TABLE)),
}


@pytest.mark.parametrize("name", SAVED_AS)
def test_a_file_reads_the_same_however_it_was_saved(load, name):
    data = load(SAVED_AS[name], name)

    assert tokens(data) == expected(ROWS)
    assert data.pool.rows.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    ("encoding", "text"),
    [
        ("cp1252", "Größe über – 5 €"),  # noqa: RUF001
        ("cp1252", "¿Qué año es? Mañana habrá 5 ± 2 °C en la montaña."),
        ("mac_roman", "café über naïve"),
        ("cp1250", "Zażółć gęślą jaźń, proszę"),
        ("cp1251", "Привет, как дела?"),
        ("shift_jis", "こんにちは世界"),
        ("gbk", "你好世界。今天天气很好"),
    ],
)
def test_a_code_page_is_detected_and_the_guess_is_shown_every_time(load, log, encoding, text):
    content = as_csv([["instruction", "output"], ["Greet.", text]]).encode(encoding)
    for _ in range(2):
        assert tokens(load(content, "a.csv")) == expected(
            [{"instruction": "Greet.", "output": text}]
        )
    assert log.text.count("name its encoding with data.encoding") >= 2


@pytest.mark.parametrize("text", ["naïve Zoë à la", "¿Qué año? 5 ± 2 °C"])
def test_a_few_words_may_be_misread_but_the_warning_shows_how(load, tmp_path, text):
    content, notices = as_csv([["instruction", "output"], ["Greet.", text]]).encode("cp1252"), []
    (row,) = raw_rows(tmp_path / "a.csv", content, notices)

    assert all(word in notices[0] for word in row["output"].split() if not word.isascii())
    assert tokens(load(content, "a.csv", encoding="cp1252")) == expected(
        [{"instruction": "Greet.", "output": text}]
    )


def test_a_skipped_title_is_reported(load, log):
    load(SAVED_AS["title.csv"], "a.csv")

    assert "a.csv, line 4 is taken as the header" in log.text


def test_a_new_header_is_reported_and_rows_with_columns_names_are_none(tmp_path):
    rows = [["The opposite of this?", "input", "output"], ["text", "", "output"], ["7", "a", "b"]]
    notices = []
    read = raw_rows(tmp_path / "a.csv", as_csv([TABLE[0], *rows, *TABLE[:1], *SECOND]), notices)

    assert [list(row.values()) for row in read[:3]] == rows
    assert read[3:] == ROWS[2:]
    assert ["a.csv, line 6 is taken as a new header" in notice for notice in notices] == [True]


def test_a_column_may_mix_text_numbers_and_structures(load, log):
    typed = ["0", "1.10", "true", "[1, 2.50]", '{"type": "cat", "é": null}']
    data = load("".join(f'{{"instruction": "a", "output": {value}}}\n' for value in typed))

    assert tokens(data) == expected([{"instruction": "a", "output": value} for value in typed])
    assert "line 4 is the first row whose prompt or response is a list" in log.text


def test_a_named_encoding_wins(load):
    content = as_csv([["instruction", "output"], ["a", "é"]]).encode("cp1252")

    assert tokens(load(content, "a.csv", encoding="cp1251")) == expected(
        [{"instruction": "a", "output": "й"}]
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
def test_a_file_that_shows_its_encoding_ignores_the_named_one(load, encoding):
    assert tokens(load(as_csv().encode(encoding), "a.csv", encoding="cp1251")) == expected(ROWS)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
@pytest.mark.parametrize("start", ["", "\x1b[0m", "\0", "BM", '<meta charset="koi8-r">'])
def test_utf8_reads_as_utf8_wherever_its_first_foreign_letter_is(
    tmp_path, monkeypatch, encoding, start
):
    monkeypatch.setattr(encodings, "_DETECTION_BYTES", 500)
    for length in range(460, 510):  # the letter lies before, across and after the sample's end
        text, notices = start + "a" * length + "語", []
        assert raw_rows(tmp_path / "a.txt", text.encode(encoding), notices) == [{"text": text}]
        assert not notices


def test_a_code_page_that_shows_too_late_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setattr(encodings, "_DETECTION_BYTES", 100)
    content = "plain\n" * 50 + "Größe"

    with pytest.raises(UserError, match=r"line 51: this is not utf-8 text.*data\.encoding"):
        raw_rows(tmp_path / "a.txt", content.encode("cp1252"))


def test_tsv_without_quoting_keeps_its_quotes(load):
    rows = [
        {"instruction": '"Hello" means?', "output": '"open'},
        {"instruction": "b", "output": 'shut"'},
    ]
    content = "instruction\toutput\n" + "".join("\t".join(row.values()) + "\n" for row in rows)

    assert tokens(load(content, "a.tsv")) == expected(rows)


def test_a_tsv_cell_whose_lines_could_be_rows_is_one_cell_with_a_warning(load, log):
    rows = [{"instruction": "Write f.", "output": "def f():\n\treturn 1"}]
    content = 'instruction\toutput\nWrite f.\t"def f():\n\treturn 1"\n'

    assert tokens(load(content, "a.tsv")) == expected(rows)
    assert "line 2: a quoted cell spans several lines" in log.text


@pytest.mark.parametrize(
    ("value", "number_format", "shown"),
    [
        (7, "000", "007"),
        (42.0, "General", "42"),
        (0.1 + 0.2, "General", "0.3"),
        (1234.5, "#,##0.00", "1,234.50"),
        (-5, '"$"#,##0.00_);("$"#,##0.00)', "($5.00)"),
        (0.125, "0.0%", "12.5%"),
        (1e5, "0.00E+00", "1.00E+05"),
        (5551234, "000-0000", "555-1234"),
        (1.5, "# ?/?", "1 1/2"),
        (1234567, '#,##0,"K"', "1,235K"),
        (1234567, '0.0,,"M"', "1.2M"),
        (-0.004, "0.00", "0.00"),
        (2.5, 'General" kg"', "2.5 kg"),
        (0, '0.0;-0.0;"none"', "none"),
        (3, '0" a;b"', "3 a;b"),
        (0.3, "# ?/8", "2/8"),
        (0.3, "# ?/?", "2/7"),
        ("7", '"No. "@', "No. 7"),
        (dt.time(13, 5), 'h"h"mm', "13h05"),
        (True, "General", "TRUE"),
        ("=1+1", "General", "=1+1"),
        ("a_x000D_\nb", "General", "a\nb"),
        (dt.date(2024, 1, 2), "yyyy-mm-dd", "2024-01-02"),
        (dt.date(2024, 1, 2), "dd/mm/yy", "02/01/24"),
        (dt.date(2024, 1, 2), "d-mmm", "2-Jan"),
        (dt.time(13, 5), "h:mm AM/PM", "1:05 PM"),
    ],
)
def test_a_spreadsheet_cell_reads_as_it_is_shown(load, value, number_format, shown):
    content = as_xlsx(
        ("Data", [["instruction", "output"], ["a", value]]), formats=[("B2", number_format)]
    )

    assert tokens(load(content, "a.xlsx")) == expected([{"instruction": "a", "output": shown}])


@pytest.mark.parametrize(
    ("value", "number_format", "plain"),
    [
        (1234567, '[>=1000000]0.0,,"M";0', "1234567"),
        (1234567, "##0.0E+0", "1234567"),
        (12, ";;;", "12"),
        (12, "[DBNum1]0", "12"),
        (dt.date(2024, 3, 2), "[$-407]d. mmmm yyyy", "2024-03-02"),
        (dt.datetime(2024, 3, 2, 1, 2, 3), "mm:ss.0", "2024-03-02 01:02:03"),
    ],
)
def test_an_unknown_number_format_gives_the_plain_value_and_one_warning(
    tmp_path, value, number_format, plain
):
    sheet, notices = ("Data", [["instruction", "output"], ["a", value], ["b", value]]), []
    content = as_xlsx(sheet, formats=[("B2", number_format), ("B3", number_format)])

    assert [row["output"] for row in raw_rows(tmp_path / "a.xlsx", content, notices)] == [plain] * 2
    assert [
        f"row 2 is the first row with the number format {number_format}" in n for n in notices
    ] == [True]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", LINES + '{"instruction": "a" "output": "b"}', "line 5: this is not JSON"),
        ("b.jsonl", LINES + '"text"', "line 5: a row must be a JSON object"),
        ("d.jsonl", LINES + '{"q": "a", "a": "b"}', "line 5: these columns are not recognised"),
        ("e.jsonl", LINES.encode() + b'{"a": "\xe9"}', "line 5: this is not utf-8"),
        ("f.json", ARRAY[:-1], "cut short"),
        ("g.json", '{"a":' * 100_000, "line 1: .*nested over 64"),
        ("h.jsonl", LINES + '{"a":' * 70 + "1" + "}" * 70, "line 5: .*nested over 64"),
        ("i.json", "", "has no rows"),
        ("j.csv", as_csv() + "a,b,c,d\n", "line 7: this row has 4 cells"),
        ("k.csv", as_csv() + 'a,"b,c\nd,e,f\n', "line 7: a quote"),
        ("t.csv", as_csv() + as_csv(delimiter=";"), "line 7: .* with another separator"),
        ("l.csv", "output,instruction,Output\n", "line 1: two columns are called output"),
        (
            "m.csv",
            "Title\nFrage;Meine Antwort\na;b\nc;d",
            "Frage, Meine Antwort.*data.columns.prompt=Frage",
        ),
        ("n.gz", gzip.compress(LINES.encode())[:-20], "cannot be read"),
        ("o.parquet", FRAME.to_parquet()[:-50], "damaged"),
        ("p.xlsx", SAVED_AS["rows.xlsx"][:-50], "not a sound xlsx"),
        ("q.xls", b"\xd0\xcf\x11\xe0" + bytes(99), "binary format"),
        ("r.parquet", "version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("s.xlsx", as_xlsx(("A", TABLE), ("B", TABLE)), "parts: A, B. Choose one with data.split"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 10 else "",
)
def test_what_cannot_be_read_names_the_file_the_line_and_the_cause(load, name, content, message):
    with pytest.raises(UserError, match=rf"^{name}.*{message}"):
        load(content, name)


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv"])
def test_a_row_past_the_size_limit_is_refused(load, name):
    huge = "x" * (raw_row.MAX_ROW_CHARACTERS + 1)
    content = (
        f"instruction,output\na,{huge}" if "csv" in name else "\n" + json.dumps({"text": huge})
    )

    with pytest.raises(UserError, match="line 2: this row has over 16,000,000 characters"):
        load(content, name)


CELL = st.text(st.sampled_from(list('a7 ,;|\t\n"\\é🙂{}[]')), max_size=8).map(
    lambda text: f"x{text}"
)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.fixed_dictionaries({"instruction": CELL, "output": CELL}), min_size=1, max_size=5),
    st.sampled_from([",", ";", "\t", "array", "lines"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.integers(1, 40),
)
def test_any_text_survives_any_format_and_block_size(
    tmp_path, monkeypatch, rows, way, encoding, block
):
    monkeypatch.setattr(json_scanner, "_BLOCK", block)
    monkeypatch.setattr(csv_lines, "_BLOCK", block)
    if way in ("array", "lines"):
        text = json.dumps(rows, indent=1) if way == "array" else "\n".join(map(json.dumps, rows))
    else:
        text = as_csv(
            [TABLE[0][::2], *([r["instruction"], r["output"]] for r in rows)], delimiter=way
        )
    (tmp_path / "rows").write_bytes(text.encode(encoding))
    context = ReadContext(lambda names: "output" in names, Split(None).choose)

    assert [row.columns for row in read_file(tmp_path / "rows", context)] == rows
