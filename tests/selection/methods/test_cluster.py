import re

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from cluster_ds.config import SelectionConfig
from cluster_ds.data.examples import Examples
from cluster_ds.errors import UserError
from cluster_ds.selection.budget import rows_per_group, size_cap
from cluster_ds.selection.clustering import pick_priority
from cluster_ds.selection.kmeans.bounded import Clustering
from cluster_ds.selection.methods.cluster import plan_from_clusters
from cluster_ds.selection.ranking import Ranking


def plan_for(sizes, seed=0, **settings):
    generator = np.random.default_rng(0)
    clusters = generator.permutation(np.repeat(np.arange(len(sizes)), sizes))
    clustering = Clustering(clusters, generator.random(len(clusters)))
    settings, rows = SelectionConfig(**settings), np.arange(len(clusters))
    ranking = Ranking.by(pick_priority(settings.pick, clustering.distances, seed))
    examples = Examples(rows, rows, rows, np.ones_like(rows), rows)
    return plan_from_clusters(clustering, ranking, examples, settings)


@pytest.mark.parametrize(("r", "percent"), [(1, 79), (0.75, 59), (0.5, 40)])
def test_the_papers_worked_example(r, percent):
    plan = plan_for([18_216, 21_283, 14_901, 20_797], r=r)

    assert plan.weights.round(3).tolist() == [0.969, 1.132, 0.793, 1.106]
    assert round(100 * plan.selected.mean()) == percent
    assert len(set(plan.kept)) == 1


@pytest.mark.parametrize(("pick", "sign"), [("peripheral", 1), ("core", -1)])
def test_picks_are_the_farthest_or_the_nearest(pick, sign):
    plan = plan_for([10, 25, 40], r=0.5, pick=pick)

    for cluster in range(3):
        members = [row for row in range(75) if plan.clusters[row] == cluster]
        expected = sorted(members, key=lambda row: sign * plan.distances[row])[-5:]
        assert plan.kept_in(cluster).tolist() == sorted(expected)


def test_a_random_pick_is_uniform_and_follows_the_seed():
    draws = np.stack([plan_for([4, 8], seed, r=0.5, pick="random").selected for seed in range(600)])
    again = plan_for([4, 8], seed=0, r=0.5, pick="random")

    assert (again.selected == draws[0]).all()
    assert draws.mean(0) == pytest.approx(np.where(again.clusters == 0, 2 / 4, 2 / 8), abs=0.07)


def test_without_weighting_every_weight_is_one():
    assert plan_for([10, 30], r=1, weighting=False).weights.tolist() == [1, 1]


def test_shares_are_taken_as_typed():
    assert plan_for([100, 100], r=0.29).kept.tolist() == [29, 29]
    assert size_cap(1.15, 400, 4) == 115


@pytest.mark.parametrize(("alpha", "n", "k", "cap"), [(1.5, 10, 4, 3), (1, 10, 4, 3), (2, 9, 2, 9)])
def test_the_cap_rounds_down_but_leaves_room_for_every_row(alpha, n, k, cap):
    assert size_cap(alpha, n, k) == cap


@given(st.floats(0.001, 1), st.integers(1, 10**6), st.integers(1, 64))
def test_a_budget_is_met_to_within_k_rows(budget, n, k):
    assume(budget * n >= k)
    kept = k * rows_per_group(budget, n, k)

    assert abs(kept - budget * n) < k
    assert kept <= n


@given(st.integers(2, 900))
def test_the_r_that_the_error_suggests_works(smallest):
    with pytest.raises(UserError, match=f"the smallest of 2 clusters has {smallest}") as error:
        plan_for([smallest, 900], r=0.001)
    suggested = float(re.search(r"Raise selection.r to ([\d.]+)", str(error.value))[1])

    assert plan_for([smallest, 900], r=suggested).kept.tolist() == [1, 1]


def test_a_budget_that_keeps_nothing_names_one_that_does():
    with pytest.raises(UserError, match=r"Raise it to 0\.04, or lower selection\.k"):
        plan_for([25] * 4, budget=0.01)


def test_an_r_that_keeps_little_is_explained(log):
    plan_for([90, 100], r=0.1)
    assert not log.text

    plan_for([10, 90, 100], r=0.5)
    assert "keeps only 7.5%" in log.text
    assert "has 10 of 200" in log.text
    assert "selection.budget=0.5" in log.text
