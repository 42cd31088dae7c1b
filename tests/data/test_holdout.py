"""Whether a row is held out depends on that row alone."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tests.support import tiny

ROWS = [{"prompt": f"question {n}", "completion": f"answer {n}"} for n in range(2000)]


def held_out(data, rows):
    return {rows[row]["prompt"] for row in data.held_out.rows}


@given(st.lists(st.integers(0, 199), min_size=60, max_size=120, unique=True))
@settings(max_examples=10, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
def test_a_row_stays_on_its_side_in_any_file(load, numbers):
    rows = [ROWS[n] for n in numbers]
    everywhere = held_out(load(ROWS[:200], holdout=0.3), ROWS)

    assert held_out(load(rows, holdout=0.3), rows) == everywhere & {r["prompt"] for r in rows}


def test_the_format_the_template_and_the_tokenizer_do_not_matter(load):
    lines = "".join(f"{row['prompt']};{row['completion']}\n" for row in ROWS[:100])
    other = {"template": "alpaca", "backend": tiny.make_tokenizer(bos=False)}
    first = load(ROWS[:100], holdout=0.2)
    second = load(f"instruction;output\n{lines}", "rows.csv", holdout=0.2, **other)

    assert first.held_out.rows.tolist() == second.held_out.rows.tolist()


def test_the_share_is_met_and_seeds_draw_apart(load):
    first, second = (held_out(load(ROWS, holdout=0.25, holdout_seed=n), ROWS) for n in (0, 1))

    assert (len(first), len(second)) == pytest.approx((500, 500), abs=4 * 19.4)
    assert len(first & second) == pytest.approx(125, abs=4 * 10.8)


def test_the_draw_never_changes(load):
    assert load(ROWS[:40], holdout=0.2).held_out.rows.tolist() == [0, 17, 18, 22, 28, 34, 35, 39]


def test_copies_stay_together_and_neither_side_is_empty(load):
    assert load(ROWS[:30] * 3, holdout=0.3).held_out_in_pool == 0
    assert len(load(ROWS[:3], holdout=0.001).held_out) == 1
    assert len(load(ROWS[:3], holdout=0.999).pool) == 1
    assert len(load(ROWS[:1] * 3, holdout=0.5).pool) == 3


def test_by_position_it_is_the_draw_of_earlier_releases(load):
    expected = sorted(np.random.default_rng(3).permutation(50)[:10])
    data = load(ROWS[:50], holdout=0.2, holdout_seed=3, holdout_by="position")

    assert data.held_out.rows.tolist() == expected
