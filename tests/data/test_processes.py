"""Tokenising in several processes and on several nodes, and going on after a stop."""

import json
import os
import shutil
import signal
import time
from dataclasses import asdict
from pathlib import Path

import psutil
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from cluster_ds.config import DataConfig
from cluster_ds.data import rows_left, shards, token_draft
from cluster_ds.data.cache_entries import list_entries
from cluster_ds.data.shard_encoder import ShardEncoder
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.distributed import node_pools
from cluster_ds.distributed.processes import is_alive
from cluster_ds.errors import UserError
from tests.data.reading import expected, tokens
from tests.support import forked, tiny
from tests.support.commands import Run

SMALL_SHARDS = """
from cluster_ds.data import shards, token_draft
from cluster_ds.distributed import node_pools
shards._SHARD_ROWS, token_draft._SAVE_SECONDS = 7, 0
node_pools._POOL_SECONDS = node_pools._FORK_SECONDS = 0
"""
NOTES_WHO_WORKS = """
import os, time
from cluster_ds.data.shard_encoder import ShardEncoder
encode = ShardEncoder.__call__
def noted(self, shard):
    with open(NOTES, "a") as notes:
        print(RANK, os.getpid(), shard.first_row, file=notes)
    while shard.first_row >= WAITS_AT:
        time.sleep(1)
    return encode(self, shard)
ShardEncoder.__call__ = noted
"""


@pytest.fixture(autouse=True)
def _small_shards(monkeypatch):
    monkeypatch.setattr(shards, "_SHARD_ROWS", 7)
    monkeypatch.setattr(shards, "_INFERRED_ROWS", 10)
    monkeypatch.setattr(token_draft, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(node_pools, "_POOL_SECONDS", 0)
    monkeypatch.setattr(node_pools, "_FORK_SECONDS", 0)


def dirty_rows():
    """Each kind of trouble starts late, and recurs in other shards."""
    rows = [
        {**row, "category": f"kind {n // 25}" if n % 3 else None} for n, row in enumerate(tiny.ROWS)
    ]
    for n in 16, 40:
        rows[n] = {"instruction": "Empty.", "output": ""}
    for n in 23, 51:
        rows[n] = {**rows[n], "output": "It ends.<|im_end|>"}
    rows[30] = {**rows[30], "weight": 2}
    rows[44] = {"question": "Another schema?", "answer": "Yes.", "weight": 3}
    rows[45] = {"text": "red green " * 90}
    return [*rows, rows[2]]


def outcome(data):
    cuts = [example.cuts for example in data.pool]
    report = json.loads(json.dumps(asdict(data.report)))
    return tokens(data), cuts, data.pool.rows.tolist(), data.origins.to_pydict(), report


def test_the_rows_and_warnings_are_the_same_for_any_processes_and_shards(
    load, tmp_path, monkeypatch
):
    tiny.write_rows(Path("a.jsonl"), dirty_rows())
    tiny.write_rows(Path("b.jsonl"), dirty_rows()[::-1])

    def fresh(processes):
        shutil.rmtree(tmp_path / "cache", ignore_errors=True)
        return load(path=["a.jsonl", "b.jsonl"], max_length=100, processes=processes)

    several = [outcome(fresh(processes)) for processes in (1, 2, 3)]
    monkeypatch.setattr(shards, "_SHARD_ROWS", 1000)
    whole = fresh(1)

    assert several[0] == several[1] == several[2]
    assert several[0][:4] == outcome(whole)[:4]
    assert several[0][4] == outcome(whole)[4]
    assert tokens(whole)[:16] == expected(tiny.ROWS[:16])
    assert (whole.report.counts.skipped_empty, whole.report.counts.duplicates > 59) == (4, True)
    weights = [notice for notice in whole.report.notices if "column weight" in notice]
    assert [notice.partition(" is ")[0] for notice in weights] == [
        "a.jsonl, line 31",
        "b.jsonl, line 17",
    ]
    assert whole.report.notices[-1].startswith("a.jsonl, line 24 and 3 more: its answer ends with")


@pytest.mark.parametrize("processes", [1, 3])
def test_of_two_bad_rows_the_first_is_named_and_no_draft_is_left(load, tmp_path, processes):
    lines = list(map(json.dumps, tiny.ROWS))
    lines[20], lines[37] = json.dumps({**tiny.ROWS[0], "image": "a.png"}), '{"instruction": oops}'

    with pytest.raises(UserError, match="line 21: the column image"):
        load("\n".join(lines), "a.jsonl", processes=processes)
    assert not list(tmp_path.rglob("input_ids.bin"))


def test_a_process_that_dies_is_named_and_the_next_job_goes_on(load, monkeypatch, log, tmp_path):
    encode, seen, parent = ShardEncoder.__call__, [], os.getpid()

    def dies(self, shard):
        if shard.first_row == 49 and os.getpid() != parent:
            time.sleep(0.5)
            os.kill(os.getpid(), signal.SIGKILL)
        seen.append(shard.first_row)
        return encode(self, shard)

    monkeypatch.setattr(ShardEncoder, "__call__", dies)
    with pytest.raises(UserError, match=r"tokenising on .* was killed.*lower data\.processes"):
        load(dirty_rows(), processes=2)
    (draft,) = list_entries(tmp_path / "cache")
    assert draft.size > 1000 and "rows.json" in draft.about
    seen.clear()
    resumed = outcome(load(dirty_rows(), processes=1))

    assert seen == [49, 56] and "goes on after the 49 rows" in log.text
    shutil.rmtree(tmp_path / "cache")
    assert resumed == outcome(load(dirty_rows(), processes=1))


@pytest.mark.parametrize("name", ["input_ids.bin", "rows.bin", "progress.json"])
@pytest.mark.parametrize("damage", ["longer", "flipped"])
def test_a_draft_that_is_damaged_or_half_written_gives_no_wrong_token(
    load, monkeypatch, tmp_path, name, damage
):
    encode = ShardEncoder.__call__

    def stops(self, shard):
        if shard.first_row == 28:
            raise KeyboardInterrupt
        return encode(self, shard)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(ShardEncoder, "__call__", stops)
        load(tiny.ROWS, processes=1)
    (file,) = (tmp_path / "cache").rglob(name)
    good = file.read_bytes()
    file.write_bytes(good + b"abc" if damage == "longer" else bytes([good[0] ^ 1]) + good[1:])

    assert tokens(load(tiny.ROWS, processes=1)) == expected(tiny.ROWS)


@pytest.mark.parametrize("kind", ["jsonl", "parquet"])
def test_the_rows_left_are_estimated_from_the_share_that_is_read(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(rows_left, "_ESTIMATE_SECONDS", -1)
    rows = [{"instruction": f"{n:06}" * 100, "output": "b"} for n in range(20_000)]
    paths = [tmp_path / f"{name}.{kind}" for name in "ab"]
    for path in paths:
        if kind == "parquet":
            pq.write_table(pa.Table.from_pylist(rows), path)
        else:
            tiny.write_rows(path, rows)
    both = SourceRows(DataConfig(path=list(map(str, paths))))
    estimate, records = rows_left.RowsEstimate(both.sources, None), both.records()

    for _ in range(10_000):
        next(records)
    estimate.add(both.sources[0], 10_000)

    assert estimate.total == pytest.approx(40_000, rel=0.2)


def job_of(model_dir, data_file, tmp_path, workers, waits_at=10**9, more="", **options):
    prelude = f"NOTES, WAITS_AT = {str(tmp_path / 'notes')!r}, {waits_at}\n"
    keys = [f"model.name={model_dir}", f"data.path={data_file}", "data.processes=2"]
    keys += ["cache_dir=cache", f"output_dir={tmp_path}/out", "selection=full", "--select-only"]
    prelude += SMALL_SHARDS + NOTES_WHO_WORKS + more
    return forked.Job(workers, *keys, prelude=prelude, **{"cwd": tmp_path, **options})


def notes_in(folder):
    text = (folder / "notes").read_text() if (folder / "notes").exists() else ""
    return [tuple(map(int, line.split())) for line in text.split("\n")[:-1]]


def test_a_second_node_tokenises_too_and_maps_a_copy(model_dir, data_file, tmp_path, load):
    own_node = """
os.environ["LOCAL_RANK"] = "0"
from cluster_ds.data import source_rows, token_cache
if RANK == 1:
    token_cache.StoredEntry.is_visible, source_rows.find_sources = False, None
"""
    job_of(model_dir, data_file, tmp_path, 2, more=own_node).finish()
    notes, run = notes_in(tmp_path), Run(tmp_path / "out")

    assert sorted(row for _, _, row in notes) == list(range(0, 60, 7))
    assert {rank for rank, _, _ in notes} == {0, 1}
    assert not list((tmp_path / "cache").glob("*copies*"))
    shutil.rmtree(tmp_path / "cache")
    assert run.summary["inputs"]["data"] == load(tiny.ROWS, holdout=0.05).pool.content_hash


def test_a_killed_job_takes_its_processes_along_and_goes_on(model_dir, data_file, tmp_path):
    job = job_of(model_dir, data_file, tmp_path, 1, waits_at=35)
    job.wait_until(lambda: sum(row >= 35 for _, _, row in notes_in(tmp_path)) == 2)
    (progress,) = (tmp_path / "cache").rglob("progress.json")
    job.wait_until(lambda: json.loads(progress.read_text())["shards"] == 5)
    children = psutil.Process(job.workers[0].pid).children()
    job.workers[0].kill()
    job.finish(fails=True)
    (tmp_path / "notes").unlink()
    job_of(model_dir, data_file, tmp_path, 1).finish()

    assert len(children) >= 2 and not any(map(is_alive, children))
    assert sorted(row for _, _, row in notes_in(tmp_path)) == [35, 42, 49, 56]


@pytest.mark.parametrize(
    ("processes", "bound", "counts"),
    [
        ("auto", False, [8, 0, 8, 0]),
        ("auto", True, [4, 4, 4, 4]),
        (3, False, [3, 0, 3, 0]),
        (3, True, [2, 1, 2, 1]),
        (1, True, [1, 0, 1, 0]),
    ],
)
def test_each_node_gets_its_processes_however_its_ranks_are_bound(processes, bound, counts):
    cpus = [range(4), range(4, 8)] if bound else [range(8)] * 2
    places = [
        node_pools._Place((host, 0), frozenset(own), len(own)) for host in "ab" for own in cpus
    ]

    assert node_pools._processes_by_rank(places, processes) == counts
