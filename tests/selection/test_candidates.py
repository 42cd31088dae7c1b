"""Near-duplicates, on rows that were built to be or not to be."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import cluster_ds
from cluster_ds.data.examples import Example, Examples
from cluster_ds.selection.candidates import near_duplicates
from cluster_ds.selection.ngrams import first_with_key
from tests.support import tiny


def examples_of(pairs):
    return Examples.of(
        Example(n, np.concatenate(pair), np.arange(sum(map(len, pair))) >= len(pair[0]))
        for n, pair in enumerate(pairs)
    )


@settings(max_examples=15)
@given(st.integers(0, 1000), st.integers(0, 300))
def test_an_edited_copy_is_found_and_a_row_that_shares_one_side_is_not(seed, system_tokens):
    generator = np.random.default_rng(seed)

    def text(length=30):
        return generator.integers(50_000, size=length)

    def edited(tokens):
        return np.concatenate([tokens[:9], text(1), tokens[10:]])

    own, label, system = [(text(), text()) for _ in range(40)], text(2), text(system_tokens)
    others = [(own[0][0], text()), (text(), own[1][1]), *((text(), label) for _ in range(30))]
    copies = [own[2], (edited(own[3][0]), edited(own[3][1])), (edited(own[3][0]), own[3][1])]
    rows = [(np.append(system, prompt), response) for prompt, response in own + others + copies]

    assert np.flatnonzero(near_duplicates(examples_of(rows)) >= 0).tolist() == [72, 73, 74]


def test_plain_text_and_a_single_row_have_no_prompt_to_go_by():
    first, second = (np.array([0]), np.arange(9)), (np.array([0]), np.arange(20, 29))

    assert near_duplicates(examples_of([first, second, first])).tolist() == [-1, -1, 0]
    assert near_duplicates(examples_of([first])).tolist() == [-1]


def test_copies_are_kept_only_where_the_budget_needs_them(model_dir):
    generator = np.random.default_rng(0)
    words = ["".join(generator.choice(list("abcdefghijklmnopq"), 30)) for _ in range(20)]
    rows = [{"instruction": word[::-1], "output": word} for word in words] * 3

    def kept(**settings):
        plan = cluster_ds.select(rows, model_dir, overrides=["recipe=best"], **settings)
        return plan.kept_rows.tolist()

    assert kept() == kept(method="full") == list(range(20))
    assert len(kept(budget=0.25)) == 15 and max(kept(budget=0.25)) < 20
    assert len(kept(budget=0.5)) == 30 and kept(budget=0.5)[:20] == list(range(20))
    assert kept(budget=1) == kept(budget_tokens=10**6) == list(range(60))
    assert len(cluster_ds.select(tiny.ROWS[:1], model_dir, overrides=["recipe=best"]).rows) == 1


@given(st.lists(st.integers(0, 5), max_size=200))
def test_each_row_finds_the_first_with_its_key(keys):
    assert first_with_key(np.array(keys, np.uint64)).tolist() == list(map(keys.index, keys))
