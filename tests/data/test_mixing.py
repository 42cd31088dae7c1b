"""`data.weights` gives each source its share of the pool."""

from collections import Counter
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from cluster_ds.errors import UserError
from tests.support import tiny


def save(name, count):
    Path(name).parent.mkdir(exist_ok=True)
    tiny.write_rows(
        Path(name), [{"prompt": f"{name} {n}", "completion": "a"} for n in range(count)]
    )


def sources(table):
    return Counter(table["source"].to_pylist())


@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.tuples(st.integers(20, 80), st.integers(1, 9)), min_size=2, max_size=4))
def test_the_pool_is_the_largest_with_those_shares(load, sizes_and_weights):
    sizes, weights = zip(*sizes_and_weights, strict=True)
    paths = [f"{number}.jsonl" for number in range(len(sizes))]
    for path, size in zip(paths, sizes, strict=True):
        save(path, size)
    data = load(path=paths, weights=list(weights))
    taken = [sources(data.origins)[path] for path in paths]
    largest = min(size / weight for size, weight in sizes_and_weights)

    assert taken == pytest.approx([largest * weight for weight in weights], abs=0.51)
    assert any(count == size for count, size in zip(taken, sizes, strict=True))
    assert len(set(data.pool.rows.tolist())) == len(data.pool) == len(data.usable)


def test_a_folder_is_one_source_and_the_held_out_rows_have_the_same_shares(load, log):
    save("parts/a.jsonl", 100), save("parts/b.jsonl", 100), save("c.jsonl", 20), save("d.jsonl", 5)
    paths = ["parts", "c.jsonl", "d.jsonl"]
    data = load(path=paths, weights=[0.75, 0.25, 0], holdout=0.1, holdout_by="position")
    pool, held_out = sources(data.origins), sources(data.held_out_origins)

    assert (pool["parts/a.jsonl"] + pool["parts/b.jsonl"], pool["c.jsonl"], pool.total()) == (
        54,
        18,
        72,
    )
    assert min(pool["parts/a.jsonl"], pool["parts/b.jsonl"]) > 10
    assert (held_out["c.jsonl"], held_out.total()) == (2, 8)
    assert "takes 60 of the 200 usable rows of parts (75.0% of the mix)" in log.text


def test_a_source_with_a_share_but_no_rows_is_named(load):
    save("a.jsonl", 10), save("b.jsonl", 10)

    with pytest.raises(UserError, match=r"b\.jsonl has a share .* Raise data\.max_rows"):
        load(path=["a.jsonl", "b.jsonl"], weights=[1, 1], max_rows=10)
