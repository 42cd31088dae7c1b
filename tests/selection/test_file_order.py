"""No method may favour a part of the file, whatever ties among its rows."""

import json
import random
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2_contingency, chisquare, spearmanr

import cluster_ds
from cluster_ds.data.examples import Examples
from cluster_ds.selection import ranking
from cluster_ds.selection.kmeans.bounded import bounded_kmeans
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.methods.ifd import keep_hardest
from cluster_ds.selection.ranking import break_ties, herd, rank_by_herding
from cluster_ds.training.sampler import ClusterBalancedSampler
from tests.api.jobs import Notes
from tests.support import tiny
from tests.support.extent import slow

CPU, CHANCE = torch.device("cpu"), 1e-4
TOPICS = ["astronomy", "botany", "cooking", "dancing"]


def yes_no_rows(count):
    """Returns rows in four consecutive topics, of which two in three say yes."""
    generator, rows = random.Random(0), []
    for topic in np.repeat(TOPICS, count // 4).tolist():
        word = "".join(generator.choices("abcdefghijklmnopqrstuvwxyz", k=16))
        answer = generator.choice(["yes", "yes", "no"])
        rows.append({"instruction": f"{topic}: {word}?", "output": answer, "category": topic})
    return rows


def topics_trained(rows, model_dir, keys):
    """Returns the topic of each row that two epochs train on, in their order."""
    plan = cluster_ds.select(rows, model_dir, overrides=["selection.budget=0.3", *keys.split()])
    steps = ClusterBalancedSampler(plan, 8, epochs=2, max_steps=None, seed=0)
    trained = np.concatenate([np.concatenate(step) for step in steps])
    return np.array([TOPICS.index(rows[row]["category"]) for row in plan.rows[trained]])


TOKENS = "selection.embedding=tokens"


@pytest.mark.parametrize(
    "keys",
    [
        "recipe=best",
        "recipe=balanced",
        pytest.param("recipe=best selection.budget=1", marks=slow),
        "recipe=best selection.k=3",
        f"{TOKENS} selection.k=4 selection.alpha=1 selection.resample=true",
        f"{TOKENS} selection.k=1 selection.pick=core",
        f"{TOKENS} selection=balanced selection.k=1 selection.budget=0.15",
        f"{TOKENS} selection=uniform selection.k=4 selection.alpha=1 train.order=matched",
        f"{TOKENS} selection=random train.order=matched",
        pytest.param(f"{TOKENS} selection=full train.order=matched", marks=slow),
        pytest.param("selection.k=1", marks=slow),
        pytest.param("selection.k=2", marks=slow),
        pytest.param("selection.k=2 selection.pick=matched train.order=matched", marks=slow),
        pytest.param("selection=ifd", marks=slow),
        pytest.param("selection=less selection.less.epochs=1 selection.target_path=", marks=slow),
        pytest.param("selection=s2l", marks=slow),
    ],
)
@pytest.mark.filterwarnings("ignore:Number of distinct clusters")
def test_a_sorted_file_is_trained_like_a_shuffled_one(model_dir, tmp_path, keys):
    rows = yes_no_rows(400)
    target = tiny.write_rows(tmp_path / "target.jsonl", rows[::50])
    keys = keys.replace("target_path=", f"target_path={target}")
    in_order, shuffled = (
        np.array_split(topics_trained(each, model_dir, keys), 4)
        for each in (rows, random.Random(1).sample(rows, len(rows)))
    )

    for halves in zip(in_order, shuffled, strict=True):  # of each epoch
        counts = [np.bincount(half, minlength=4) + 1 for half in halves]
        assert chi2_contingency(counts).pvalue > CHANCE, counts


def test_the_seed_decides_between_rows_with_the_same_answer(model_dir):
    rows = yes_no_rows(200)
    first, again, other = (
        cluster_ds.select(rows, model_dir, budget=0.3, overrides=["recipe=best", f"seed={seed}"])
        for seed in (0, 0, 1)
    )

    assert first.digest() == again.digest()
    assert len(np.intersect1d(first.kept_rows, other.kept_rows)) < 35  # 18 by chance, of 60


@settings(max_examples=50)
@given(st.lists(st.sampled_from([-1.0, 0.0, 2.0, np.nan]), min_size=1, max_size=30), st.integers(0))
def test_breaking_ties_reorders_neither_unequal_rows_nor_copies(priority, seed):
    priority, distinct = np.array(priority), tiny.random_examples([9] * len(priority))
    copies = Examples.of(distinct[0] for _ in priority)
    untied = break_ties(priority, distinct, seed)

    assert len(set(untied)) == len(untied)
    np.testing.assert_equal(priority[untied.argsort()], np.sort(priority))
    assert (break_ties(priority, copies, seed).argsort() == priority.argsort(kind="stable")).all()


def assert_from_the_whole_file(rows, n_rows):
    assert chisquare(np.bincount(4 * rows // n_rows, minlength=4)).pvalue > CHANCE


def test_near_duplicates_survive_in_every_topic(model_dir):
    questions = yes_no_rows(100)
    rows = [
        {**row, "instruction": f"{topic}: {row['instruction'][-17:]}"}
        for topic in TOPICS
        for row in questions
    ]
    kept = cluster_ds.select(rows, model_dir, method="full", deduplicate=True).kept_rows

    assert len(kept) < 200
    assert_from_the_whole_file(kept, 400)


def forget_ties(run):
    stored = json.loads((run / "selection/plan.json").read_text())
    del stored["origin"]["ties"]
    (run / "selection/plan.json").write_text(json.dumps(stored))


def stop_before_a_checkpoint(run):
    shutil.rmtree(run / "model")
    summary = run / "summary.json"
    summary.write_text(summary.read_text().replace('"finished"', '"running"'))


@slow
def test_a_plan_of_an_earlier_release_is_made_again_or_warned_of(model_dir, tmp_path, log):
    file = tiny.write_rows(tmp_path / "rows.jsonl", yes_no_rows(100))
    earlier = tmp_path / "earlier"

    def train(name, *keys):
        log.clear()
        keys = ["recipe=best", "selection.budget=0.3", "train.max_steps=1", *keys]
        cluster_ds.finetune(file, model_dir, output_dir=tmp_path / name, overrides=keys)
        return log.text

    train("earlier")
    assert "file's order" not in train("sound", f"selection.plan={earlier}")

    forget_ties(earlier)
    assert "in the file's order" in train("given", f"selection.plan={earlier}")

    stop_before_a_checkpoint(earlier)
    assert "The plan comes from" not in train("earlier")


@slow
def test_a_stopped_run_of_an_earlier_release_keeps_its_plan(model_dir, tmp_path, log):
    file = tiny.write_rows(tmp_path / "rows.jsonl", yes_no_rows(100))

    def train(name, *keys, **keywords):
        log.clear()
        keys = ["selection.budget=0.3", "train.global_batch=8", "train.max_steps=3", *keys]
        cluster_ds.finetune(file, model_dir, output_dir=tmp_path / name, overrides=keys, **keywords)
        return log.text

    def interrupt():
        raise KeyboardInterrupt

    train("paper")
    forget_ties(tmp_path / "paper")
    stop_before_a_checkpoint(tmp_path / "paper")
    text = train("paper")
    assert "The plan comes from" in text and "file's order" not in text

    with pytest.raises(KeyboardInterrupt):
        train("best", "recipe=best", "train.save_every=1", callbacks=[Notes(2, interrupt)])
    forget_ties(tmp_path / "best")
    text = train("best", "recipe=best", "train.save_every=1")
    assert "Resuming after step" in text and "in the file's order" in text


@pytest.mark.parametrize("score", [0.5, np.nan])
def test_ifd_takes_equal_scores_from_the_whole_file(score):
    examples = tiny.random_examples([9] * 400)
    kept = keep_hardest(np.full(400, score), examples, 0, lambda top_n: top_n(100))

    assert_from_the_whole_file(kept, 400)


def test_herding_takes_distinct_rows_of_equal_cost_in_no_order():
    order = herd(torch.eye(256), np.random.default_rng(0))

    assert spearmanr(order, np.arange(256)).pvalue > CHANCE


def test_a_budget_below_the_number_of_blocks_draws_from_the_whole_file(monkeypatch):
    monkeypatch.setattr(ranking, "BLOCK_ROWS", 4)
    vectors = np.random.default_rng(0).normal(size=(1600, 3)).astype(np.float32)
    found = rank_by_herding(Points.of(vectors, CPU), np.zeros(1600, dtype=int), seed=0)

    assert_from_the_whole_file(found.priority.argsort(kind="stable")[:100], 1600)


@pytest.mark.parametrize("n_rows", [400, 9000])
def test_a_bound_divides_equal_points_at_random(n_rows):
    is_rare = np.arange(n_rows) % 10 == 0
    vectors = np.stack([is_rare, ~is_rare], 1).astype(np.float32)
    clusters = bounded_kmeans(vectors, 2, 1, n_rows // 2, 1, 0, CPU, shuffle=True).clusters

    assert len(set(clusters[is_rare])) == 1
    assert_from_the_whole_file(np.flatnonzero(clusters == clusters[0]), n_rows)
