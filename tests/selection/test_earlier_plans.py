"""A plan that an earlier release made for rows which now read differently."""

import re

import pytest

import cluster_ds
from cluster_ds.config.compose import compose_config
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.selection.loading import load_data_and_plan
from tests.support import tiny

ROWS = [
    {"question": f"Which {n}?", "choices": ["Oak", "Elm"], "answer": n % 2, "split": split}
    for n, split in enumerate(["train", "test"] * 3)
]


def test_it_is_used_with_a_warning_or_refused_with_the_cause(tmp_path, log):
    tiny.make_model().save_pretrained(model := tmp_path / "model")
    tiny.make_tokenizer().save_pretrained(model)
    tiny.write_rows(rows := tmp_path / "rows.jsonl", ROWS)
    keys = [f"cache_dir={tmp_path / 'cache'}", "data.holdout=0"]
    as_before = [*keys, "data.split=all", "data.columns.choices=none", "selection=full"]
    cluster_ds.select(rows, model, output_dir=tmp_path, overrides=as_before)

    def load(*more, key="selection.plan"):
        given = [*keys, f"data.path={rows}", f"selection.plan={tmp_path / 'selection'}", *more]
        tokenizer = Tokenizer(tiny.make_tokenizer(), 2048)
        return load_data_and_plan(compose_config(given, {}), tokenizer, Workers(), key)[1]

    with pytest.raises(UserError, match=r"made for other data.*select again\.$"):
        load("data.split=all")
    file = tmp_path / "selection/plan.json"
    file.write_text(re.sub(r'"tokenisation": \d+', '"tokenisation": 2', file.read_text()))

    with pytest.raises(UserError, match=r"3 rows were read.*data\.split=all keeps"):
        load()
    assert len(load("data.split=all").rows) == 6
    assert "misread 6 of these rows" in log.text

    log.clear()
    assert len(load(key="run").rows) == 6
    assert "misread" not in log.text
    assert "leaving out" not in log.text
