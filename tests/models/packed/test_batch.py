import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.models.packed.batch import pack, split_by_tokens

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
