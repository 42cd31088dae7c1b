"""Groups are found in the text of made-up tasks, and of the real rows that the package has."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from cluster_ds.data.examples import Example, Examples
from cluster_ds.selection.groups import features
from cluster_ds.selection.groups.advice import recipe_advice
from cluster_ds.selection.groups.finding import groups_by_text
from tests.support import reference, tiny

MIX = {"reverse": 300, "add": 60, "label": 20}


def pool_of(counts, system=""):
    rows = [row for task, count in counts.items() for row in tiny.task_rows(task, count)]
    examples = []
    for number, row in enumerate(rows):
        row = {**row, "instruction": system * (number % 10 > 0) + row["instruction"]}
        ids, labels = reference.tokens(tiny.make_tokenizer(), row)
        examples.append(Example(number, np.int32(ids), np.array(labels) != -100))
    return Examples.of(examples), [row["category"] for row in rows]


def test_the_tasks_of_an_imbalanced_mix_are_found_largest_first():
    assert groups_by_text(pool_of(MIX)[0]).tolist() == [0] * 300 + [1] * 60 + [2] * 20


def test_a_system_message_that_most_rows_share_hides_no_task():
    examples, tasks = pool_of(MIX, system="You are a helpful assistant, who answers briefly. " * 2)

    assert adjusted_rand_score(tasks, groups_by_text(examples)) > 0.95


def test_rows_beyond_the_sample_join_their_tasks(monkeypatch):
    monkeypatch.setattr(features, "SAMPLE_ROWS", 200)
    examples, tasks = pool_of(MIX)

    assert adjusted_rand_score(tasks, groups_by_text(examples)) == 1


@pytest.mark.parametrize("task", MIX)
def test_one_task_is_one_group(task):
    assert not groups_by_text(pool_of({task: 300})[0]).any()


@pytest.mark.parametrize("k", [1, 2, 5])
def test_a_given_k_is_kept(k):
    assert groups_by_text(pool_of(MIX)[0], k).max() == k - 1


@settings(max_examples=20)
@given(st.integers(1, 40), st.integers(0, 99), st.sampled_from([None, 1, 3]), st.booleans())
def test_any_rows_get_groups_without_gaps(n_rows, seed, k, are_copies):
    examples = tiny.forked_examples(n_rows, seed, run=seed % 5)
    groups = groups_by_text(examples.take(np.zeros(n_rows, int)) if are_copies else examples, k)

    assert len(groups) == n_rows and np.bincount(groups).all() and groups.max() < (k or n_rows)


@pytest.mark.parametrize(
    ("counts", "categories", "expected"),
    [
        (MIX, "a", "recipe=balanced, if every task counts: the text falls into 3 groups of 79%"),
        ({"add": 90, "reverse": 110}, "a", "recipe=best: the text falls into 2 groups"),
        ({"add": 100}, "a", "recipe=best: the text is of one kind"),
        ({"add": 100}, "aaab", "75% and 25% of the rows; if each counts alike, recipe=balanced"),
    ],
)
def test_the_advice_names_a_recipe_and_its_reason(counts, categories, expected):
    examples, _ = pool_of(counts)
    labels = np.resize(list(categories), len(examples))
    origins = pa.table({"source": ["one"] * len(examples), "category": labels})

    assert expected in recipe_advice(examples, origins)
