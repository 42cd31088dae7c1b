"""`cluster-ds cache` lists and prunes what jobs stored, and nothing else."""

import os
import shutil
import sys
import time

import numpy as np
import pytest

import cluster_ds
from cluster_ds.config import Config, DataConfig
from cluster_ds.data.tokenising import tokenise
from cluster_ds.distributed.workers import Workers
from cluster_ds.files import file_lock
from cluster_ds.selection.cache import RowCache
from tests.support import tiny
from tests.support.commands import CHECKOUT, execute, in_process

KEY = "0" * 32


@pytest.fixture
def cache(tmp_path, capfd):
    def run(*keys):
        assert in_process("cache", "cache_dir=cache", *keys, cwd=tmp_path) is None
        return capfd.readouterr().out

    return run


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def store(folder, key, days_ago):
    entry = RowCache(folder / "cache/embeddings", key * 32, 1000)
    with entry.claimed("storing"):
        entry.append(np.zeros((1000, 250)))  # 1 MB
    for file in entry.path.parent.glob(f"{entry.path.stem}*"):
        os.utime(file, (time.time() - days_ago * 86400,) * 2)


def stored_keys(folder):
    return sorted(path.stem[-1] for path in folder.rglob("*.npy"))


def test_it_says_what_a_jobs_entries_are_of_and_prunes_them(model_dir, data_file, tmp_path, cache):
    for rows in data_file, tiny.ROWS:
        cluster_ds.select(rows, model_dir, k=2, overrides=[f"cache_dir={tmp_path / 'cache'}"])
    lines = [line for line in cache().splitlines() if f"{data_file}, for {model_dir}" in line]

    kinds = sorted(line.split()[0] for line in lines)
    assert kinds == ["audits", "clusters", "embeddings", "tokens"]
    assert "only copy" in cache("prune_all=true")
    assert [name.split("/")[0] for name in files_in(tmp_path / "cache")] == ["rows"]


def test_it_lists_the_entries_of_releases_without_torch_and_changes_nothing(tmp_path):
    for release in "b50fc9c/cache", "dece820/cache", "tokens_v3":
        shutil.copytree(CHECKOUT / "tests/stored" / release, tmp_path, dirs_exist_ok=True)
    before = files_in(tmp_path)
    program = (
        "import sys; from cluster_ds.cli import main; main(); assert 'torch' not in sys.modules"
    )
    output = execute(sys.executable, "-c", program, "cache", "cache_dir=.", cwd=tmp_path).stdout

    assert f"holds {len(stored_keys(tmp_path)) + 3} entries" in output
    assert output.count("rows.jsonl") == 3 and "rows.jsonl, for model" in output
    assert files_in(tmp_path) == before


def test_pruning_goes_by_the_last_use(tmp_path, cache):
    for key, days_ago in ("a", 50), ("b", 40), ("c", 20), ("d", 10):
        store(tmp_path, key, days_ago)
    assert RowCache(tmp_path / "cache/embeddings", "a" * 32, 1000).peek() is not None

    assert "Removed 1 entry, 1.0 MB" in cache("prune_after_days=30")
    assert stored_keys(tmp_path) == ["a", "c", "d"]
    cache("prune_to_gb=0.0025")
    assert stored_keys(tmp_path) == ["a", "d"]


def test_what_a_job_writes_or_reads_is_kept_until_it_lets_go(tmp_path, cache, data_file, tokenizer):
    config = Config(data=DataConfig(path=str(data_file)), cache_dir=str(tmp_path / "cache"))
    examples = tokenise(config, tokenizer, Workers()).examples.take(slice(5))
    entry = RowCache(tmp_path / "cache/embeddings", KEY, 2)
    with entry.claimed("storing"), file_lock(tmp_path / f"cache/tokens/v2-{KEY}.lock"):
        entry.append(np.ones((1, 3)))
        assert "Removed 0 entries" in cache("prune_all=true")
        entry.append(np.ones((1, 3)))
    column = entry.read()[:, 0]
    del entry
    assert "Removed 1 entry" in cache("prune_all=true")  # the lock of an earlier release's job

    assert column.tolist() == [1, 1]
    del column, examples
    assert "Removed 2 entries" in cache("prune_all=true")
    assert files_in(tmp_path / "cache") == set()


def test_a_killed_jobs_draft_is_pruned_and_no_file_of_anyone_else(tmp_path, cache):
    others = ["notes.txt", "tokens/mine/report.json", f"tokens/v2-{KEY}/thesis.tex"]
    others += [f"embeddings/v1-{KEY}.npy.bak", f"mine/v1-{KEY}.npy", "../linked/report.json"]
    draft = tmp_path / f"cache/tokens/.draft-0123abcd-v3-{KEY}/input_ids.bin"
    for path in (draft, *(tmp_path / "cache" / name for name in others)):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("x")
    (tmp_path / f"cache/tokens/v1-{KEY}").symlink_to(tmp_path / "linked")
    before = files_in(tmp_path)
    cache("prune_all=true")

    assert before - files_in(tmp_path) == {str(draft.relative_to(tmp_path))}


@pytest.mark.parametrize("key", ["prune_after_days=-1", "prune_to_gb=nan", "cache_dir=missing"])
def test_a_wrong_value_removes_nothing(tmp_path, key):
    store(tmp_path, "a", 1)

    assert key.split("=")[0] in in_process("cache", "cache_dir=cache", key, cwd=tmp_path)
    assert stored_keys(tmp_path) == ["a"]
