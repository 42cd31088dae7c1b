"""Each source has its own entry in the token cache, and together they equal one that has all."""

import json
import resource
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import xxhash
from transformers import AutoTokenizer

from cluster_ds.config import PeftConfig
from cluster_ds.data import token_keys
from cluster_ds.data.shard_encoder import ShardEncoder
from cluster_ds.data.token_cache import StoredEntry, TokenisedRows
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models import lora
from tests.data.reading import expected, tokens
from tests.support import tiny
from tests.support.commands import CHECKOUT, read_lines

STORED = CHECKOUT / "tests/stored"
A, B, C = tiny.ROWS[:20], tiny.ROWS[20:50], tiny.ROWS[50:]


@pytest.fixture
def cost(load, monkeypatch):
    """Loads, and returns the data with the number of rows that were tokenised for it."""
    encode, rows = ShardEncoder.__call__, []

    def counting(self, shard):
        rows.append(len(shard.columns))
        return encode(self, shard)

    def run(**settings):
        rows.clear()
        return load(processes=1, **settings), sum(rows)

    monkeypatch.setattr(ShardEncoder, "__call__", counting)
    return run


def write(**files):
    for name, rows in files.items():
        path = Path(name.replace("_", "/") + ".jsonl")
        path.parent.mkdir(exist_ok=True)
        tiny.write_rows(path, rows)


def test_adding_moving_or_reweighting_a_source_costs_only_that_one(cost):
    write(a=A, b=B, c=C, whole=C + A + B)
    assert cost(path=["a.jsonl", "b.jsonl"])[1] == 50
    assert cost(path=["b.jsonl", "a.jsonl"], weights=[0.2, 0.8])[1] == 0
    data, tokenised = cost(path=["c.jsonl", "a.jsonl", "b.jsonl"])

    assert tokenised == 10 and tokens(data) == expected(C + A + B)
    assert data.pool.rows.tolist() == list(range(60))
    assert data.origins["source_row"].to_pylist() == [*range(10), *range(20), *range(30)]
    assert [source["entry"] for source in data.report.sources] == [0, 1, 2]
    whole, _ = cost(path="whole.jsonl")
    assert (data.report.digest, data.report.counts) == (whole.report.digest, whole.report.counts)


def test_a_bad_source_does_not_cost_the_ones_before_it(cost):
    write(a=A, b=[{"colour": "red", "size": 1}])
    with pytest.raises(UserError, match=r"b\.jsonl"):
        cost(path=["a.jsonl", "b.jsonl"])
    write(b=B)

    assert cost(path=["a.jsonl", "b.jsonl"])[1] == len(B)


def test_the_hash_of_the_rows_runs_on_from_source_to_source_as_plans_stored_it(load):
    write(a=[{"text": "é"}, {}], b=[{"text": "red"}])
    digest = ""
    for content in "é", None, "red":
        digest = xxhash.xxh3_128_hexdigest((digest + json.dumps(content)).encode())

    assert load(path=["a.jsonl", "b.jsonl"]).report.digest == digest


def test_a_new_file_among_very_many_costs_few_and_needs_few_open_files(cost, monkeypatch):
    monkeypatch.setattr(token_keys, "_MOST_ENTRIES", 16)
    rows = [{"instruction": f"Say {n}.", "output": str(n)} for n in range(101)]
    write(**{f"all_{n:03}": [row] for n, row in enumerate(rows) if n != 50})
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    in_use = max(int(path.name) for path in Path("/proc/self/fd").iterdir())
    resource.setrlimit(resource.RLIMIT_NOFILE, (in_use + 64, hard))
    try:
        assert cost(path="all")[1] == 100
        write(all_050=[rows[50]])
        data, tokenised = cost(path="all")
    finally:
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))

    assert tokens(data) == expected(rows) and tokenised < 40


def test_files_that_a_split_column_ties_together_share_an_entry(cost):
    write(parts_1=[row | {"split": "dev"} for row in A])
    assert tokens(cost(path="parts")[0]) == expected(A)  # it is the only split

    write(parts_2=[row | {"split": "train"} for row in B], c=C)
    assert tokens(cost(path="parts")[0]) == expected(B)
    data, tokenised = cost(path=["c.jsonl", "parts"])

    assert tokens(data) == expected(C + B) and tokenised == 10
    assert sum("leaving out 20 dev" in notice for notice in data.report.notices) == 1


def test_a_cached_source_that_lacks_the_split_is_still_refused_by_itself(load):
    write(a=A, b=[row | {"split": "extra"} for row in B])
    assert tokens(load(path=["a.jsonl", "b.jsonl"], split="extra")) == expected(A + B)

    with pytest.raises(UserError, match=r"a\.jsonl has no such split"):
        load(path="a.jsonl", split="extra")


def test_a_source_that_is_listed_twice_is_read_once_and_counts_twice(cost):
    write(a=A)
    data, tokenised = cost(path=["a.jsonl", "a.jsonl"])

    assert tokens(data) == expected(A + A) and tokenised == 20


def test_an_entry_of_format_3_for_the_same_sources_is_used_as_it_is(cost, tmp_path, monkeypatch):
    (stored,) = (STORED / "tokens_v3/tokens").glob("*/")
    folder = shutil.copytree(stored, tmp_path / "cache/tokens" / stored.name)
    # Its name depends on the libraries' versions too.
    monkeypatch.setattr(token_keys.EntryKeys, "folder_of_format_3", folder)
    write(rows=read_lines(STORED / "v1/rows.jsonl")[:2])
    backend = AutoTokenizer.from_pretrained(STORED / "v1/model")
    earlier, tokenised = cost(path="rows.jsonl", backend=backend)
    shutil.rmtree(folder)
    fresh, _ = cost(path="rows.jsonl", backend=backend)

    assert tokenised == 0 and tokens(earlier) == tokens(fresh)
    assert earlier.report.digest == fresh.report.digest


def test_stored_entries_of_format_4_open_side_by_side():
    entries = sorted(
        map(StoredEntry.read, (STORED / "tokens_v4/tokens").glob("*/")),
        key=lambda entry: entry.report.sources[0]["name"],
    )
    rows = TokenisedRows.of(entries, entries[0].report, contents=None)
    tokenizer = AutoTokenizer.from_pretrained(STORED / "v1/model")

    answers = [tokenizer.decode(row.input_ids[row.trained]) for row in rows.examples]
    assert answers == [row["output"] + "</s>" for row in read_lines(STORED / "v1/rows.jsonl")[:3]]
    assert rows.index["source"].to_pylist() == ["a.jsonl", "a.jsonl", "b.jsonl"]
    assert [len(list(entry.content_lines())) for entry in entries] == [2, 1]


def test_the_zeros_between_two_sources_are_no_token_of_theirs(load, monkeypatch):
    write(a=A, b=B)
    pool = load(path=["a.jsonl", "b.jsonl"], backend=tiny.make_tokenizer(bos=False)).pool
    monkeypatch.setattr(lora, "embedding_and_head", lambda _: (None, None))
    monkeypatch.setattr(lora, "_is_adapted", lambda *_: False)
    monkeypatch.setattr(lora, "find_untrained_tokens", lambda _, ids, *rest: [int(ids.min()), 2])
    model = SimpleNamespace(transformer=None, has_new_embeddings=False, vocabulary=320)
    tokenizer = Tokenizer(tiny.make_tokenizer(), None)

    assert pool.input_ids.min() == 0 < min(row.input_ids.min() for row in pool)
    assert lora.untrained_tokens(model, PeftConfig(method="lora"), pool, tokenizer, Workers()) == [
        2
    ]
