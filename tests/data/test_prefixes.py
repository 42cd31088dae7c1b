import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.prefixes import Prefixes
from tests.support import reference

# Few different tokens make many forks. 256 and 1 differ in order as bytes and as numbers.
SEQUENCES = st.lists(st.sampled_from([0, 1, 256, 70_000]), min_size=2, max_size=8)


def examples_of(rows):
    """Each row is a list of sequences."""
    examples = []
    for number, row in enumerate(rows):
        trained = np.concatenate([np.arange(len(ids)) > 0 for ids in row])
        cuts = tuple(np.cumsum([len(ids) for ids in row[:-1]], dtype=int).tolist())
        examples.append(Example(number, np.concatenate(row).astype(np.int32), trained, cuts))
    return Examples.of(examples)


@given(st.lists(SEQUENCES, min_size=1, max_size=30), st.data())
def test_any_rows_compute_as_many_tokens_as_their_trie_has_nodes(sequences, data):
    prefixes = Prefixes.of(examples_of([[ids] for ids in sequences]))
    rows = data.draw(st.lists(st.sampled_from(range(len(sequences))), unique=True))

    assert prefixes.total == reference.distinct_prefixes(sequences)
    assert prefixes.tokens(np.array(rows, dtype=int)) == reference.distinct_prefixes(
        sequences[row] for row in rows
    )


@given(st.lists(st.lists(SEQUENCES, min_size=1, max_size=3), min_size=1, max_size=10))
def test_rows_of_several_sequences_are_never_counted_too_low(rows):
    sequences = [ids for row in rows for ids in row]
    total = Prefixes.of(examples_of(rows)).total

    assert reference.distinct_prefixes(sequences) <= total <= sum(map(len, sequences))


def test_the_sequences_of_a_conversation_cost_little_more_than_its_last():
    history = list(range(10, 110))
    turns = [[*history[: 20 * turn], 1, 2] for turn in range(1, 6)]

    assert Prefixes.of(examples_of([turns])).total == 100 + 5 * 2
