import ast
import itertools
import mmap
import os
from pathlib import Path

import datasets
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluster_ds.data.sources.stdlib_demo import stdlib_rows
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError
from tests.data.reading import expected, tokens
from tests.support import tiny

ROWS = tiny.ROWS


def save(name, rows):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    tiny.write_rows(Path(name), rows)


def test_several_sources_follow_one_another_and_each_row_records_its_source(load):
    save("a.jsonl", [ROWS[0], {}, ROWS[1]])
    Path("b.csv").write_text("question,answer,category\nHi,Ho,greeting\nbeyond,max_rows,\n")
    data = load(path=["a.jsonl", "b.csv"], max_rows=4)

    assert tokens(data) == expected([*ROWS[:2], {"instruction": "Hi", "output": "Ho"}])
    assert data.pool.rows.tolist() == [0, 2, 3]
    assert data.origins.to_pydict() == {
        "source": ["a.jsonl", "a.jsonl", "b.csv"],
        "source_row": [0, 2, 0],
        "category": [None, None, "greeting"],
    }


@pytest.mark.parametrize("path", ["parts", "parts/*", "**/part-*.jsonl"])
def test_a_folder_or_pattern_is_read_in_natural_order(load, path):
    save("parts/part-10.jsonl", ROWS[2:4])
    save("parts/part-2.jsonl", ROWS[:2])
    for stray in ("README.md", ".hidden.json", "~$open.xlsx"):
        Path("parts", stray).write_text("not data")

    assert tokens(load(path=path)) == expected(ROWS[:4])


def files_named_for_splits():
    save("set/data/train-0.jsonl", ROWS[:3])
    save("set/data/test-0.jsonl", ROWS[3:5])


def saved_by_datasets():
    splits = {"test": ROWS[3:5], "train": ROWS[:3]}
    datasets.DatasetDict(
        {k: datasets.Dataset.from_list(v) for k, v in splits.items()}
    ).save_to_disk("set")


@pytest.mark.parametrize("make", [files_named_for_splits, saved_by_datasets])
def test_a_folder_with_splits_gives_the_right_one(load, make):
    make()
    data = load(path="set", eval_path="set")

    assert tokens(data) == expected(ROWS[:3])
    assert len(data.held_out) == 2
    assert tokens(load(path="set", split="test")) == expected(ROWS[3:5])
    with pytest.raises(UserError, match=r"parts: test, train\. Choose one with data\.split"):
        load(path="set", split="tain")


def test_rows_are_tokenised_once_and_mapped_until_something_changes(load, monkeypatch, tmp_path):
    calls, encode = [], Tokenizer.encode
    monkeypatch.setattr(Tokenizer, "encode", lambda *a: calls.append(len(a[1])) or encode(*a))
    save("a.jsonl", ROWS)
    load(path="a.jsonl")
    data = load(path="a.jsonl", holdout=0.5)
    assert calls == [60]
    assert isinstance(data.pool.input_ids.base.obj, mmap.mmap)

    before = Path("a.jsonl").stat()
    Path("a.jsonl").write_text(Path("a.jsonl").read_text().replace("Shout", "Shoot"))
    os.utime("a.jsonl", ns=(before.st_atime_ns, before.st_mtime_ns))
    load(path="a.jsonl")
    load(path="a.jsonl", template="alpaca")
    load(path="a.jsonl", max_length=99)
    load(path="a.jsonl", backend=tiny.make_tokenizer(bos=False))
    assert len(calls) == 5

    whole = tokens(load(path="a.jsonl"))
    for file in (tmp_path / "cache").rglob("input_ids.bin"):
        file.write_bytes(file.read_bytes()[:-4])
    assert tokens(load(path="a.jsonl")) == whole


@pytest.mark.parametrize("name", ["input_ids.bin", "trained.bin", "index.arrow", "report.json"])
def test_a_flipped_bit_in_the_cache_is_found_and_rebuilt(load, tmp_path, log, name):
    whole = tokens(load(tiny.ROWS))
    (file,) = (tmp_path / "cache").rglob(name)
    good = file.read_bytes()
    file.write_bytes(good[:100] + bytes([good[100] ^ 1]) + good[101:])

    assert tokens(load(tiny.ROWS)) == whole
    assert "is damaged, and is rebuilt" in log.text
    assert file.read_bytes() == good


def test_unusable_rows_are_skipped_and_counted_and_the_rest_keep_their_numbers(load):
    rows = [
        {"instruction": "a", "output": ""},
        {"instruction": "a", "output": "b"},
        {},
        {"instruction": "long " * 50, "output": "b"},
        {"instruction": " ", "input": None, "output": "b"},
        {"instruction": "a", "output": "long " * 50_000},
        {"instruction": "a", "output": "b"},
    ]
    with pytest.raises(UserError, match=r"Too many rows .* data\.max_skipped=1"):
        load(rows, max_length=40)
    data = load(rows, max_length=40, max_skipped=1)

    assert data.pool.rows.tolist() == [1, 5, 6]
    assert tokens(data)[1] == tuple(ids[:40] for ids in expected(rows[5:6])[0])
    counts = data.summary()
    assert (counts["read"], counts["skipped_empty"], counts["skipped_no_response"]) == (7, 3, 1)
    assert (counts["usable"], counts["truncated"], counts["duplicates"]) == (3, 1, 1)


@pytest.mark.parametrize("bos", [True, False])
@settings(max_examples=20, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(n_words=st.integers(1, 300), max_length=st.integers(2, 60))
def test_long_plain_text_is_cut_into_sequences_and_loses_no_token(load, bos, n_words, max_length):
    backend, text = tiny.make_tokenizer(bos), " ".join(map(str, range(n_words)))
    data = load([{"text": text}], backend=backend, max_length=max_length)
    (example,), whole = data.pool, [*backend(text).input_ids, backend.eos_token_id]
    sequences = example.sequences

    assert example.input_ids[example.trained].tolist() == whole[1:]
    assert len(sequences) == -(-(len(whole) - 1) // (max_length - 1))
    assert data.longest_row == max(len(part.input_ids) for part in sequences) <= max_length
    assert (data.report.counts.truncated, data.report.counts.sequences) == (0, len(sequences))
    for before, part in itertools.pairwise(sequences):
        assert part.input_ids[0] == (backend.bos_token_id if bos else before.input_ids[-1])


def test_token_ids_are_trained_as_given_if_the_tokenizer_has_them(load):
    row = {"text": "other", "input_ids": [7, 8, 9, 10], "labels": [-100, -100, 9, 10]}

    assert tokens(load([row])) == [(row["input_ids"], row["labels"])]
    assert tokens(load([row], max_length=3)) == [([7, 8, 9], [-100, -100, 9])]
    with pytest.raises(UserError, match="line 1: the token id 320 is beyond the 320 tokens"):
        load([{"input_ids": [7, tiny.VOCABULARY]}])


def test_nothing_usable_always_stops(load):
    with pytest.raises(UserError, match=r"Raise data\.max_length\.$"):
        load(ROWS, max_length=2, max_skipped=1)


def test_rows_are_truncated_to_the_models_context(load, log):
    data = load([{"instruction": "a", "output": "long " * 500}], max_length=9999, context=256)

    assert data.pool.lengths.tolist() == [256]
    assert "using 256" in log.text


def test_held_out_rows_are_apart_from_the_pool_and_overlap_is_counted(load, log):
    data = load(ROWS, holdout=0.2, holdout_by="position")
    assert len(data.held_out) == 12
    assert sorted([*data.pool.rows, *data.held_out.rows]) == list(range(60))

    save("eval.jsonl", [ROWS[7], {"question": "new", "answer": "row"}])
    data = load(ROWS, holdout=0.2, eval_path="eval.jsonl")
    assert (len(data.pool), len(data.held_out), data.summary()["held_out_in_training"]) == (
        60,
        2,
        1,
    )
    assert "1 of which also occur in training" in log.text


def test_the_built_in_data_is_the_standard_librarys_own_source():
    rows = stdlib_rows()
    leap = next(row for row in rows if row["input"] == "def isleap(year):")

    assert leap["instruction"] == "Return True for leap years, False for non-leap years."
    assert leap["output"].startswith("return year % 4 == 0")
    assert leap["category"] == "calendar"
    assert len(rows) > 1000
    assert len({row["category"] for row in rows[:100]}) > 10
    assert all(ast.parse(row["input"] + " ...") for row in rows)


def test_very_many_held_out_rows_get_a_warning_with_a_smaller_share(load, monkeypatch, log):
    monkeypatch.setattr("cluster_ds.data.loading._MANY_HELD_OUT", 20)
    load(tiny.ROWS, holdout=0.3)
    assert "holds out" not in log.text

    load(tiny.ROWS, holdout=0.5, holdout_by="position")
    assert "data.holdout=0.5 holds out 30 rows" in log.text and "data.holdout=0.03 " in log.text


def test_max_rows_per_path_limits_each_entry_over_all_of_its_files(load, tmp_path, log):
    (tmp_path / "data/parts").mkdir()
    for number, name in enumerate(["parts/1", "parts/2", "parts/3", "last"]):
        tiny.write_rows(tmp_path / f"data/{name}.jsonl", tiny.ROWS[10 * number :][:4])
    paths = ["parts", "last.jsonl"]

    data = load(path=paths, max_rows_per_path=5)
    assert tokens(data) == expected([*tiny.ROWS[:4], tiny.ROWS[10], *tiny.ROWS[30:34]])
    assert "has no rows" not in log.text
    assert len(load(path=paths, max_rows_per_path=2).pool) == 4
    assert len(load(path=paths, max_rows_per_path=2, max_rows=3).pool) == 3
