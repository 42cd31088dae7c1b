"""Text files are cut into passages, unless they hold JSON rows or a table."""

import bz2
import gzip
import json

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluster_ds.data.formats import text_rows
from cluster_ds.errors import UserError
from tests.data.formats.raw import raw_rows

STORY = "The café opened at six.\n\n    Nobody came, and it rained; so we left."


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.txt", STORY + "\n"),
        ("a.MD", "\n\n" + STORY.replace("\n", "\r\n") + "\r\n\x1a"),
        ("a.markdown", STORY.encode("utf-8-sig")),
        ("a.text", STORY.encode("cp1252")),
        ("a.txt.gz", gzip.compress(STORY.encode("utf-16"))),
        ("a.md.bz2", bz2.compress(STORY.encode())),
    ],
    ids=lambda value: value if len(value) < 12 else "",
)
def test_a_short_file_is_one_row_however_it_was_saved(tmp_path, name, content):
    assert raw_rows(tmp_path / name, content) == [{"text": STORY}]


def test_a_text_file_is_trained_on_as_plain_text(load):
    as_rows = load([{"text": STORY}]).pool[0]

    assert load(STORY, "a.txt").pool[0].input_ids.tolist() == as_rows.input_ids.tolist()


def test_a_book_is_cut_at_the_first_blank_line_past_4000_characters(tmp_path):
    paragraphs = [f"{number:02}" + "x" * 448 + "\n" + "y" * 449 for number in range(23)]

    assert raw_rows(tmp_path / "a.txt", "\n\n".join(paragraphs)) == [
        {"text": "\n\n".join(paragraphs[start : start + 5])} for start in range(0, 23, 5)
    ]


@pytest.mark.parametrize(
    ("opening", "inner", "closing"),
    [("```py", "~~~", "```"), ("````md", "```", "````"), ("- ~~~", "```", "  ~~~~")],
)
def test_a_code_block_is_not_cut(tmp_path, opening, inner, closing):
    code = f"```inline``` code\n{opening}\n{inner}\n" + "x = 1\n\n" * 2000 + closing

    assert raw_rows(tmp_path / "a.md", code + "\n\nThe end.") == [
        {"text": code},
        {"text": "The end."},
    ]


@pytest.mark.parametrize("start", ["", "```\n"])
def test_a_file_without_blank_lines_is_cut_at_line_ends(tmp_path, start):
    content = start + "\n".join(f"{number} " * 20 for number in range(20_000))
    texts = [row["text"] for row in raw_rows(tmp_path / "a.txt", content)]

    assert "\n".join(texts) == content
    assert len(texts) > 1
    assert max(map(len, texts)) <= 1_000_000


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(["", " ", "```", "~~~ x", " é b", "c" * 30]), max_size=40))
def test_no_line_is_lost_or_changed(tmp_path, monkeypatch, lines):
    for name, value in ("PASSAGE_CHARACTERS", 20), ("_CODE_CHARACTERS", 90), ("_BLOCK", 7):
        monkeypatch.setattr(text_rows, name, value)
    rows = raw_rows(tmp_path / "a.md", "\n".join(lines))
    read = [line for row in rows for line in row["text"].split("\n")]

    assert list(filter(str.strip, read)) == list(filter(str.strip, lines))
    assert all(row["text"].strip() for row in rows)


@pytest.mark.parametrize("name", ["a.txt", "a.md"])
@pytest.mark.parametrize(
    "content",
    [
        "[![Build](a.svg)](b)\n\nA tool.",
        "[1] A footnote.",
        "[1, 2, 3]",
        "{{ title }}\n\nA page.",
        '{"text": "hi"} is what a row looks like.',
        '{\n  "title": "Front matter"\n}\n\n# A page\n\nIts words.',
        "Text\nA word, alone, as a title.\nAnd more.",
        "Contents\n[1. Start](#start)\n[2. End](#end)",
        "A play\n\nConversation\n\nHe spoke, and left.",
        "Images, text, and sound\n\nWe cover them, briefly.",
        "Learning\n\nIt has a question, answer, and more.\nThen it ends.\nReally.",
    ],
)
def test_prose_that_starts_like_data_is_prose(tmp_path, name, content):
    assert raw_rows(tmp_path / name, content) == [{"text": content}]


def test_a_markdown_table_is_part_of_its_document(tmp_path):
    content = "| question | answer |\n|---|---|\n| a | b |"

    assert raw_rows(tmp_path / "a.md", content) == [{"text": content}]


PAIRS = [{"question": "a", "answer": "b"}, {"question": "c", "answer": "d"}]


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ("\n// next\n".join(map(json.dumps, PAIRS)), PAIRS),
        (json.dumps(PAIRS, indent=2), PAIRS),
        (json.dumps({"data": PAIRS * 5000}), PAIRS * 5000),
        ("question\tanswer\na\tb\nc\td\n", PAIRS),
        ("My rows\n\nquestion, answer\na, b\nc, d", PAIRS),
        ("question|answer\na|b\nc|d", PAIRS),
        ("id,text\n1,a", [{"id": "1", "text": "a"}]),
        ("text\nOne row.\nAnother.", [{"text": "One row."}, {"text": "Another."}]),
        ('messages\n"[{""role"": ""user""}]"', [{"messages": '[{"role": "user"}]'}]),
    ],
    ids=range(9),
)
def test_rows_in_a_text_file_are_rows(tmp_path, content, rows):
    assert raw_rows(tmp_path / "a.txt", content) == rows


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"question": "a" "answer": "b"}', "line 1: this is not JSON"),
        ("question,answer\na,b\nc,d\ne,f,g", "line 4: this row has 3 cells"),
    ],
)
def test_faulty_rows_in_a_text_file_are_not_taken_for_prose(tmp_path, content, message):
    with pytest.raises(UserError, match=message):
        raw_rows(tmp_path / "a.txt", content)


def test_a_table_with_unknown_columns_gets_a_warning_until_they_are_named(tmp_path):
    path, notices = tmp_path / "a.txt", []
    raw_rows(path, "de\ten\nHund\tdog\n", notices)

    assert "is read as plain text" in notices[0]
    assert raw_rows(path, prompt="de", response="en") == [{"de": "Hund", "en": "dog"}]


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1252", "Größe über"), ("cp1251", "Сегодня хорошая погода, пойдём гулять")],
)
def test_a_code_page_is_found_far_into_a_file_and_reported_once(tmp_path, encoding, words):
    content, notices = "plain\n" * 100_000 + words, []
    rows = raw_rows(tmp_path / "a.txt", content.encode(encoding), notices)

    assert "\n".join(row["text"] for row in rows) == content
    assert len(notices) == 1
    assert words in notices[0]
