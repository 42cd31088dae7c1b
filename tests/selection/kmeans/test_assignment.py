import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import linprog

from cluster_ds.selection.kmeans import assignment
from cluster_ds.selection.kmeans.assignment import assign_clusters, border_prices


def cheapest_by_linear_programming(costs, floor, cap):
    n, k = costs.shape
    per_row = sparse.kron(sparse.eye(n), np.ones((1, k)))
    per_cluster = sparse.kron(np.ones((1, n)), sparse.eye(k))
    solution = linprog(
        costs.ravel(),
        A_ub=sparse.vstack([per_cluster, -per_cluster]),
        b_ub=[*np.broadcast_to(cap, k), *-np.broadcast_to(floor, k)],
        A_eq=per_row,
        b_eq=np.ones(n),
    )
    assert solution.success
    return solution.fun


def assert_optimal(costs, floor, cap, prices=None):
    clusters, prices = assign_clusters(torch.from_numpy(costs), floor, cap, prices)
    sizes = np.bincount(clusters, minlength=costs.shape[1])
    assert (floor <= sizes).all() and (sizes <= cap).all()
    total = costs[np.arange(len(costs)), clusters].sum()
    assert total == pytest.approx(cheapest_by_linear_programming(costs, floor, cap), abs=1e-7)
    return prices


@st.composite
def problems(draw):
    k = draw(st.integers(1, 7))
    n = draw(st.integers(k, 60))
    generator = np.random.default_rng(draw(st.integers(0, 2**32)))
    costs = generator.random((n, k)) + generator.random(k) * draw(st.sampled_from([0, 1, 10]))
    if draw(st.booleans()):  # ties between clusters
        costs = (costs * 3).round()
    if draw(st.booleans()):  # duplicate rows
        costs = costs[generator.integers(draw(st.integers(1, n)), size=n)]
    return costs, draw(st.integers(0, n // k)), draw(st.integers(-(-n // k), n))


@settings(max_examples=300)
@given(problems())
def test_cost_equals_a_linear_programme(problem):
    assert_optimal(*problem)


@given(problems(), st.integers(0, 2**32))
def test_any_starting_prices_reach_the_optimum(problem, seed):
    costs, floor, cap = problem
    assert_optimal(costs, floor, cap, np.random.default_rng(seed).normal(size=costs.shape[1]))


@given(problems())
def test_the_borders_keep_every_row_on_its_own_side(problem):
    costs, floor, cap = problem
    costs = torch.from_numpy(costs + np.random.default_rng(0).random(costs.shape) / 1000)
    offers = costs + torch.from_numpy(border_prices(costs, max(1, floor), cap))

    assert torch.equal(offers.argmin(1), assign_clusters(costs, max(1, floor), cap)[0])


@pytest.mark.parametrize(("floor", "cap"), [(1, 150), (90, 150), (100, 100)])
def test_a_larger_problem_stays_exact_when_prices_carry_over(floor, cap):
    generator = np.random.default_rng(0)
    points, prices = generator.standard_exponential((1200, 3)), None
    for _ in range(2):
        centres = generator.standard_exponential((12, 3))
        costs = ((points[:, None] - centres) ** 2).sum(-1)
        prices = assert_optimal(costs, floor, cap, prices)


@given(problems(), st.data())
def test_each_cluster_may_have_bounds_of_its_own(problem, data):
    costs, _, _ = problem
    n, k = costs.shape
    generator = np.random.default_rng(data.draw(st.integers(0, 2**32)))
    sizes = generator.multinomial(n, generator.dirichlet(np.full(k, 0.3)))
    floor, cap = sizes - generator.integers(5, size=k), sizes + generator.integers(5, size=k)

    assert_optimal(costs, floor, cap, generator.normal(size=k))


@pytest.mark.parametrize(("floor", "cap"), [(1, 1100), (900, 1500), (1000, 1000)])
def test_after_a_small_change_only_rows_near_a_border_are_solved_for(monkeypatch, floor, cap):
    generator = np.random.default_rng(0)
    costs = generator.random((3000, 3)) + np.array([0, 0.2, 0.3])
    _, prices = assign_clusters(torch.from_numpy(costs), floor, cap)
    solve, sizes = assignment._assign_all, []
    monkeypatch.setattr(
        assignment, "_assign_all", lambda c, *rest: sizes.append(len(c)) or solve(c, *rest)
    )

    assert_optimal(costs + generator.normal(0, 0.005, 3), floor, cap, prices)
    assert 0 < max(sizes) <= 1500


def test_a_far_row_moves_when_no_near_one_can_take_its_place():
    costs = np.zeros((2000, 3))
    costs[:1000] = [0, 0.01, 9]  # near a border, but not the one that matters
    costs[1000:] = [5, 0, 1]

    assert_optimal(costs + np.random.default_rng(0).random(costs.shape) / 1000, 3, 2000)
