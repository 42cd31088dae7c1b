import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.data.examples import Example, Examples
from cluster_ds.models.packed.workload import Workload, computed_share, pack, split_by_tokens
from tests.support import reference, tiny

LENGTHS = st.lists(st.integers(2, 300), min_size=1, max_size=60).map(np.array)


@given(LENGTHS, st.integers(1, 600))
def test_batches_hold_every_row_once_within_the_budget(lengths, budget):
    batches = pack(np.arange(len(lengths)), lengths, budget)

    assert sorted(np.concatenate(batches)) == list(range(len(lengths)))
    assert all(lengths[batch].sum() <= budget or len(batch) == 1 for batch in batches)
    assert sum(lengths[batch].sum() <= budget / 2 for batch in batches) <= 1


@given(LENGTHS, st.integers(1, 9))
def test_workers_differ_by_at_most_one_row_of_tokens(lengths, workers):
    shares = split_by_tokens(np.arange(len(lengths)), lengths, workers)
    loads = [lengths[share].sum() for share in shares]

    assert sorted(np.concatenate(shares)) == list(range(len(lengths)))
    assert max(loads) - min(loads) <= lengths.max()


def questions(documents, per_document, system=100, document=200, own=10, response=5):
    """Returns rows of a system prompt, a document and a question. Row i has document i mod n."""
    generator = np.random.default_rng(0)

    def tokens(first, length):
        return [first, *generator.integers(1000, size=length - 1)]

    start, texts = tokens(0, system), [tokens(n, document) for n in range(documents)]
    rows = [start + texts[n % documents] + tokens(n, own) for n in range(documents * per_document)]
    trained = np.arange(len(rows[0])) >= len(rows[0]) - response
    return Examples.of([Example(n, np.int32(ids), trained) for n, ids in enumerate(rows)])


@given(st.integers(1, 40), st.integers(0, 999), st.integers(1, 80), st.integers(1, 5))
def test_shared_rows_are_placed_once_and_the_budget_bounds_their_trie(n, seed, budget, workers):
    examples = tiny.forked_examples(n, seed)
    work = Workload.of(examples, budget, head_cost=0.5, shares=True)
    shares = work.split(np.arange(n), workers)
    batches = [batch for share in shares for batch in work.pack(share)]

    assert len(shares) == workers and sorted(np.concatenate(batches)) == list(range(n))
    for batch in batches if work.prefixes else ():
        nodes = reference.distinct_prefixes(row.input_ids for row in examples.take(batch))
        first = examples.lengths[batch[0]]
        assert work.tokens(batch) == nodes <= (budget if first <= budget else first + budget)


def test_a_prefix_longer_than_the_budget_is_still_shared():
    rows = questions(documents=2, per_document=12, system=1, document=999, own=10)
    work = Workload.of(rows, 200, head_cost=0, shares=True)

    assert [work.tokens(batch) for batch in work.pack(np.arange(24))] == [1000 + 12 * 10] * 2


def test_so_is_one_within_a_row_of_several_sequences():
    rows = questions(documents=1, per_document=30, system=1, document=999, own=10)
    cuts = tuple(range(1010, 30 * 1010, 1010))
    conversation = Example(0, rows.input_ids, np.tile(rows[0].trained, 30), cuts)
    work = Workload.of(Examples.of([conversation]), 200, head_cost=0, shares=True)

    assert [len(piece.sequences) for (piece,) in work.passes(np.array([0]))] == [21, 9]


def test_the_questions_on_a_document_stay_on_one_worker_and_in_one_batch():
    work = Workload.of(questions(documents=8, per_document=4), 600, head_cost=0, shares=True)
    batches = [batch for share in work.split(np.arange(32), 2) for batch in work.pack(share)]

    assert sorted(map(len, batches)) == [8] * 4
    assert all(len(set(batch % 8)) == 2 for batch in batches)


def test_a_response_token_counts_for_its_cost_in_the_head():
    ids = np.arange(400, dtype=np.int32).reshape(4, 100)
    trained = [np.arange(100) >= 100 - n for n in (99, 1, 1, 1)]
    examples = Examples.of(list(map(Example, range(4), ids, trained)))

    shares = Workload.of(examples, 2048, head_cost=2, shares=True).split(np.arange(4), 2)

    assert sorted(map(list, shares)) == [[0], [1, 2, 3]]


def test_the_estimated_share_counts_a_prefix_once_on_each_worker():
    examples = questions(documents=1, per_document=64)

    for workers in 1, 2:
        assert computed_share(examples, 16, workers, 2048) == (300 * workers + 160) / (16 * 310)
    assert computed_share(tiny.random_examples([50] * 64), 16, 1, 2048) == 1
