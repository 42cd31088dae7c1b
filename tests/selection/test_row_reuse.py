"""Rows that another entry has are not computed again."""

import json
import shutil

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cluster_ds
from cluster_ds.config import Config
from cluster_ds.distributed.workers import Workers
from cluster_ds.selection import embeddings, row_reuse
from cluster_ds.selection.cache import cached_by_row
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.row_cache import RowCache
from cluster_ds.timing import Clock
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT
from tests.support.extent import some

KNOWN = tiny.random_examples(range(3, 23))  # a row's length tells which it is
POOLS = st.lists(st.integers(0, len(KNOWN) - 1), min_size=1, max_size=25)
ROWS = [row | {"instruction": f"{n}. {row['instruction']}"} for n, row in enumerate(tiny.ROWS)]


def lengths_of(indices, cache, computed, family="lengths"):
    def compute(examples, first):
        for start in range(first, len(examples), 3):
            computed.extend(block := examples.lengths[start : start + 3])
            yield np.stack([block, -block], 1).astype(np.float32)

    pool = Pool(KNOWN.take(np.array(indices)), None, Workers(), Clock(), None, None)
    key = pool.examples.content_hash + family
    return cached_by_row(Config(cache_dir=str(cache)), pool, "lengths", key, family, compute)


@settings(max_examples=40)
@given(st.lists(st.tuples(POOLS, st.integers(1, 8)), min_size=1, max_size=4))
def test_any_series_of_pools_and_stops_gets_the_right_rows(tmp_path_factory, series):
    cache, append, seen = tmp_path_factory.mktemp("cache"), RowCache.append, set()
    for indices, stops_after in series:
        blocks, computed = [], []

        def append_and_stop(*arguments, blocks=blocks, stops_after=stops_after):
            blocks.append(append(*arguments))
            if len(blocks) == stops_after:
                raise KeyboardInterrupt

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(row_reuse, "_BLOCK_ELEMENTS", 8)
            patch.setattr(RowCache, "append", append_and_stop)
            try:
                found = lengths_of(indices, cache, computed)
                assert len(computed) == len(set(computed))
            except KeyboardInterrupt:
                found = lengths_of(indices, cache, computed)

        lengths = KNOWN.lengths[indices].tolist()
        assert found.tolist() == [[length, -length] for length in lengths]
        assert set(computed) == set(lengths) - seen
        seen.update(lengths)


def test_another_family_and_a_damaged_entry_give_no_rows(tmp_path):
    lengths_of([0, 1, 2, 3, 4, 5], tmp_path, [])
    (file,) = tmp_path.rglob("*.npy")
    file.write_bytes(file.read_bytes()[:-1] + b"\x01")  # in the second of its two blocks

    lengths_of([5, 0], tmp_path, computed := [])
    assert computed == [KNOWN.lengths[5]]
    lengths_of([5, 0], tmp_path, computed := [], family="other")
    assert len(computed) == 2


def test_a_stored_list_of_rows_lends_them(tmp_path):
    shutil.copytree(CHECKOUT / "tests/stored/rows_v1", tmp_path, dirs_exist_ok=True)

    assert lengths_of([2, 7, 0], tmp_path, computed := [])[:, 0].tolist() == [5, 10, 3]
    assert computed == [10]


@pytest.mark.parametrize("embedding", ["gradient", "tokens", "hidden"])
def test_after_appending_only_new_rows_are_embedded_and_the_plan_is_a_fresh_ones(
    model_dir, tmp_path, log, embedding
):
    def select(rows, cache):
        file = tiny.write_rows(tmp_path / "rows.jsonl", rows)
        own = [f"selection.embedding={embedding}", f"cache_dir={tmp_path / cache}"]
        return cluster_ds.select(file, model_dir, budget=0.5, k=3, overrides=own)

    rows = [*ROWS[:45], *ROWS[:5]]
    select(rows, "cache")
    grown, fresh = (select([*rows, *ROWS[45:50]], cache) for cache in ("cache", "empty"))

    assert "of 50 rows from other data, and 5 rows are new" in log.text
    assert grown.digest() == fresh.digest()
    assert grown.distances == pytest.approx(fresh.distances, rel=1e-3)


@pytest.mark.parametrize("stage", some(3))
def test_two_workers_embed_only_the_new_rows_and_the_summary_says_so(model_dir, tmp_path, stage):
    for name, count in ("first", 50), ("grown", 55):
        tiny.write_rows(tmp_path / f"{name}.jsonl", ROWS[:count])
    keys = [f"model.name={model_dir}", "data.holdout=0", "cache_dir=cache", f"zero.stage={stage}"]
    sweep = ["data.path=first.jsonl,grown.jsonl", "selection.r=0.5,1", "output_dir=out"]
    forked.train(2, "--select-only", "--multirun", *keys, *sweep, cwd=tmp_path)

    summaries = [json.loads((tmp_path / f"out/{n}/summary.json").read_text()) for n in range(4)]
    assert [summary["embedded_rows"] for summary in summaries] == [50, 0, 5, 0]


@pytest.mark.parametrize("recipe", ["best", "balanced"])
def test_a_large_pools_token_counts_are_not_stored_and_give_the_same_plan(
    model_dir, data_file, tmp_path, monkeypatch, recipe
):
    def select(cache):
        keys = [f"recipe={recipe}", f"cache_dir={tmp_path / cache}"]
        return cluster_ds.select(data_file, model_dir, budget=0.5, overrides=keys)

    stored = select("small")
    monkeypatch.setattr(embeddings, "_MOST_STORED_COUNTS", 10)
    computed = select("large")

    assert computed.digest() == stored.digest()
    assert np.array_equal(computed.distances, stored.distances, equal_nan=True)
    assert [path.parent.name for path in tmp_path.glob("*/token_counts")] == ["small"]
