"""`data.split` and `data.subset` are honoured by every kind of source, or refused."""

import json
from pathlib import Path

import datasets
import numpy as np
import pandas as pd
import pytest

from cluster_ds.config import ColumnsConfig, DataConfig
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.errors import UserError
from cluster_ds.run_dir.subset import write_subset
from cluster_ds.selection.plan import Plan
from tests.data.reading import expected, tokens

ROWS = {
    split: [{"instruction": f"Count to {n}.", "output": f"{split} {n}"} for n in range(count)]
    for split, count in (("train", 3), ("test", 2), ("extra", 1))
}
TRAIN, TEST, EXTRA = ROWS.values()


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read():
    """Returns the responses that a path gives. Its notices are added to `read.notices`."""

    def run(given, held_out=False, **settings):
        rows = SourceRows(
            DataConfig(**{"eval_path" if held_out else "path": given}, **settings), held_out
        )
        run.notices = []
        records = [r for source in rows.sources for r in rows.open(source, run.notices)[0]]
        return [{key: record.columns[key] for key in TRAIN[0]} for record in records]

    return run


def save(name, rows):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    return name


def marked(column="split", splits=("test", "train", "extra")):
    return [{column: split.title(), **row} for split in splits for row in ROWS[split]]


def column_in_json():
    return save("rows.jsonl", marked())


def column_in_csv():
    pd.DataFrame(marked("Split")).to_csv("train_and_test.csv")
    return "train_and_test.csv"


def column_in_a_sheet():
    pd.DataFrame(marked()).to_excel("rows.xlsx")
    return "rows.xlsx"


def column_in_shards():
    for number, split in enumerate(("test", "train", "extra")):
        save(f"set/train-{number}.jsonl", marked(splits=[split]))
    return "set"


def column_in_a_saved_train_split():
    datasets.DatasetDict(train=datasets.Dataset.from_list(marked())).save_to_disk("set")
    return "set"


def sheets():
    with pd.ExcelWriter("rows.xlsx") as book:
        for split, rows in ROWS.items():
            pd.DataFrame(rows).to_excel(book, sheet_name=split)
    return "rows.xlsx"


def json_keys():
    return save("rows.json", [ROWS])


def json_keys_over_columns():
    tables = {split: pd.DataFrame(ROWS[split]).to_dict("list") for split in ("test", "train")}
    return save("rows.json", [tables])


def folder():
    save("set/train.jsonl", TRAIN), save("set/test.jsonl", TEST)
    return "set"


def pattern():
    return f"{folder()}/*.jsonl"


def pattern_of_folders():
    save("set/train/0.jsonl", TRAIN), save("set/test/0.jsonl", TEST)
    return "set/*"


def card():
    save("set/a.jsonl", TRAIN), save("set/b.jsonl", TEST), save("set/c.jsonl", EXTRA)
    files = [{"split": s, "path": f"{f}.*"} for s, f in zip(ROWS, "abc", strict=True)]
    configs = json.dumps([{"config_name": "default", "data_files": files}])
    Path("set/README.md").write_text(f"---\nconfigs: {configs}\n---\n")
    return "set"


COLUMNS = [column_in_json, column_in_csv, column_in_a_sheet, column_in_shards]
COLUMNS += [column_in_a_saved_train_split]
WITH_EXTRA = [*COLUMNS, sheets, json_keys, card]


@pytest.mark.parametrize(
    "make", [*WITH_EXTRA, json_keys_over_columns, folder, pattern, pattern_of_folders]
)
def test_every_kind_of_source_gives_the_split_that_is_wanted(read, make):
    path = make()

    assert read(path) == TRAIN
    assert bool(read.notices) == (make in COLUMNS)
    assert read(path, held_out=True) == TEST
    assert read(path, split="train") == read(path, True, eval_split="train") == TRAIN
    assert read(path, split="test") == TEST
    assert read.notices == []
    if make in WITH_EXTRA:
        assert read(path, split="extra") == EXTRA
    with pytest.raises(UserError, match=r"Choose one with data\.split"):
        read(path, split="tain")


@pytest.mark.parametrize("make", [*COLUMNS, card, folder, pattern])
def test_all_takes_every_split(read, make):
    rows = read(make(), split="all")

    assert all(row in rows for row in TRAIN + TEST)
    assert read.notices == []


def test_a_file_may_have_the_name_of_any_split(read):
    save("set/extra-01.jsonl", EXTRA), save("set/extras.jsonl", TRAIN)

    assert read("set", split="extra") == read("set/extra-01.jsonl", split="extra") == EXTRA


def test_a_split_that_no_source_has_is_refused(read):
    save("set/a.jsonl", TRAIN)
    pd.DataFrame(TRAIN).to_excel("a.xlsx")
    datasets.Dataset.from_list(TRAIN).save_to_disk("saved")
    wrapped = save("b.json", [{"data": TRAIN}])
    for path in "set", "set/*", "set/a.jsonl", "a.xlsx", "saved", wrapped, ["a.xlsx", "set"]:
        with pytest.raises(UserError, match=r"data\.split=test, but .* has no such split"):
            read(path, split="test")
        with pytest.raises(UserError, match=r"data\.eval_split=test, but"):
            read(path, held_out=True, eval_split="test")
        assert read(path, split="train")[:3] == TRAIN


def test_a_file_without_splits_may_be_mixed_with_a_source_that_has_them(read):
    assert read([json_keys(), save("more.jsonl", TRAIN)], split="extra") == EXTRA + TRAIN
    assert "more.jsonl has no such split" in read.notices[0]


def test_test_rows_are_never_read_in_silence(read, log):
    paths = [save("set/rows.jsonl", TRAIN), save("set/my_test.jsonl", TEST)]
    for path in "set", "set/*", paths:
        log.clear()
        read(path, split="all")
        assert not log.text
        assert len(read(path)) == 5
        assert "includes my_test.jsonl, which is named as held-out" in log.text
    assert read("set", split="train") == TRAIN
    with pytest.raises(UserError, match=r"lists my_test\.jsonl"):
        read(paths, split="train")

    assert read(save("one.json", [{"test": TEST}])) == TEST
    assert "has only the split test" in read.notices[0]
    save("again/train.jsonl", marked()), save("again/test.jsonl", TEST)
    assert len(read("again")) == 6
    assert "line 1 is the first row that a column marks as test" in read.notices[0]


def test_names_and_columns_that_only_resemble_splits_change_nothing(read, log):
    save("set/a.jsonl", [{"split": "algebra", "subset": "testing tools", **row} for row in TRAIN])
    save("set/unit_test_prompts.jsonl", TEST)

    assert read("set") == read("set", split="train") == TRAIN + TEST
    assert (read.notices, log.text) == ([], "")


def test_the_cache_and_max_rows_follow_a_split_column(load):
    for split in "test", "train":
        data = load(marked(), split=split, max_rows=2)
        assert tokens(data) == expected(ROWS[split][:2])


def test_a_downloaded_repository_gives_the_rows_that_datasets_does(read, tmp_path):
    save("set/main/train-0.jsonl", TRAIN), save("set/main/test-0.jsonl", TEST)
    save("set/more/train-0.jsonl", EXTRA)
    files = [{"split": split, "path": f"main/{split}-*"} for split in ("train", "test")]
    configs = [{"config_name": "a", "data_files": files}, {"config_name": "b", "data_dir": "more"}]
    assert read("set", subset="more") == EXTRA
    Path("set/README.md").write_text(f"---\nconfigs: {json.dumps(configs)}\n---\n")

    for subset, split in ("a", "train"), ("a", "test"), ("b", "train"):
        table = datasets.load_dataset("set", subset, split=split, cache_dir=tmp_path / "hf")
        assert read("set", subset=subset, split=split) == table.to_list()
    for subset in None, "c":
        with pytest.raises(UserError, match=r"configurations: a, b\. Choose one with data\.subset"):
            read("set", subset=subset)
    assert read(save("held.jsonl", TEST), True, subset="a", path="set") == TEST


@pytest.mark.parametrize(
    ("configs", "message"),
    [
        ("[{config_name: a, data_files: ../outside.jsonl}]", "lacks ../outside.jsonl"),
        ("[{config_name: a, data_files: gone-*}]", "lacks gone-"),
        ("[{data_files: a.jsonl}]", "cannot be read"),
        ("[", "cannot be read"),
    ],
)
def test_a_card_that_cannot_be_followed_is_refused(read, configs, message):
    save("set/a.jsonl", TRAIN), save("outside.jsonl", TRAIN)
    Path("set/README.md").write_text(f"---\nconfigs: {configs}\n---\n")

    with pytest.raises(UserError, match=message):
        read("set")


@pytest.mark.parametrize("key", ["subset", "revision"])
@pytest.mark.parametrize("make", [column_in_json, folder, pattern, lambda: None])
def test_a_subset_or_revision_that_no_source_has_is_refused(read, make, key):
    with pytest.raises(UserError, match=rf"data\.{key}=main needs"):
        read(make(), **{key: "main"})


def test_an_encoding_without_a_text_file_gets_a_warning(read, log):
    read(column_in_csv(), encoding="cp1252")
    assert "data.encoding" not in log.text
    read(sheets(), encoding="cp1252")
    assert "data.encoding has no effect" in log.text


def test_a_subset_file_holds_the_rows_that_were_tokenised(load):
    rows = [row | {"ok": number != 3} for number, row in enumerate(marked())]
    columns = ColumnsConfig(verdict="ok")
    numbers = load(rows, columns=columns).pool.rows
    plan = Plan.unclustered("full", numbers, np.ones(len(numbers), dtype=bool))
    write_subset(plan, DataConfig(path="rows.json", columns=columns), Path("subset.jsonl"))

    assert tokens(load(path="subset.jsonl")) == expected([TRAIN[0], TRAIN[2]])
