"""The paired interval, on simulated runs whose true difference is known."""

import numpy as np
import pytest
from scipy import stats

from cluster_ds.reporting.paired_interval import on_log_scale, paired_difference
from tests.support.extent import some

(TRIALS,) = some(600, of=[4000])


def simulate(generator, runs, rows, by_run, by_row=0.0, gap=0.0):
    """Returns two arms. The rows' own difficulty dwarfs all else, and pairing must cancel it."""
    difficulty = generator.exponential(30, rows)
    first, second = (
        difficulty + generator.normal(size=(k, rows)) + generator.normal(0, spread, (k, 1))
        for k, spread in zip(runs, np.broadcast_to(by_run, 2), strict=True)
    )
    return first + gap + generator.normal(0, by_row, rows), second


def share_decided(*arguments, **options):
    generator = np.random.default_rng(0)
    pairs = (simulate(generator, *arguments, **options) for _ in range(TRIALS))
    return np.mean([paired_difference(*pair).sign != 0 for pair in pairs])


@pytest.mark.parametrize(
    ("runs", "rows", "by_run", "by_row"),
    [
        ((3, 3), 30, 0.3, 0),
        ((3, 5), 500, 0.5, 0),
        ((3, 5), 30, 0.3, 0),
        ((3, 3), 30, (2, 0), 0),
        ((3, 3), 30, 0, 3),
        ((1, 3), 500, 0.5, 0),
        ((1, 3), 30, 0.3, 0),
        ((2, 3), 100, 0.2, 1),
        ((8, 8), 100, 0.2, 1),
    ],
)
def test_equal_arms_are_told_apart_about_once_in_twenty(runs, rows, by_run, by_row):
    assert 0.015 <= share_decided(runs, rows, by_run, by_row) <= 0.075


def test_equal_arms_of_skewed_losses_are_told_apart_about_once_in_twenty():
    generator, signs = np.random.default_rng(0), []
    for _ in range(TRIALS):
        losses = generator.exponential(1, 60) * generator.lognormal(0, 0.5, (8, 60))
        losses *= generator.lognormal(0, 0.3, (8, 1))
        signs.append(paired_difference(on_log_scale(losses[:3]), on_log_scale(losses[3:])).sign)

    assert 0.015 <= np.count_nonzero(signs) / TRIALS <= 0.075


def test_a_third_of_the_loss_shows_beside_runs_that_differ_widely():
    rows = np.linspace(0.5, 1.5, 30)
    steady, spread = np.outer([0.8] * 3, rows), np.outer([2.4, 1.8, 3.6], rows)

    found = paired_difference(on_log_scale(steady), on_log_scale(spread))

    assert (found.sign, np.exp(found.mean)) == (-1, pytest.approx(0.8 / 2.6))


def test_an_interval_over_rows_alone_would_be_wrong_most_of_the_time():
    generator = np.random.default_rng(0)
    pairs = (simulate(generator, (3, 3), 500, 0.5) for _ in range(100))

    assert np.mean([stats.ttest_rel(a.mean(0), b.mean(0)).pvalue < 0.05 for a, b in pairs]) > 0.6


def test_a_large_gap_shows_on_few_rows_about_as_often_as_by_welchs_test_over_seeds():
    generator = np.random.default_rng(0)
    pairs = (simulate(generator, (3, 3), 30, 0.3, gap=1.5) for _ in range(TRIALS))
    means = np.array([[arm.mean(1) for arm in pair] for pair in pairs])
    tests = stats.ttest_ind(means[:, 0], means[:, 1], axis=1, equal_var=False)

    expected = np.mean(tests.pvalue < 0.05)
    assert share_decided((3, 3), 30, 0.3, gap=1.5) == pytest.approx(expected, abs=0.05)


def test_runs_that_do_not_differ_give_the_paired_t_interval():
    first, second = np.random.default_rng(0).normal(size=(2, 25))

    found = paired_difference(np.tile(first, (3, 1)), np.tile(second, (3, 1)))

    expected = stats.ttest_rel(first, second).confidence_interval()
    assert (found.mean - found.margin, found.mean + found.margin) == pytest.approx(expected)


def test_rows_that_do_not_differ_give_welchs_interval():
    first, second = np.array([1.0, 1.4, 2.1]), np.array([0.3, 0.4, 0.2, 0.5])

    found = paired_difference(np.tile(first, (9, 1)).T, np.tile(second, (9, 1)).T)

    expected = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    assert (found.mean - found.margin, found.mean + found.margin) == pytest.approx(expected)


def test_two_single_runs_borrow_the_spread_of_a_third_arm():
    lender = np.tile([0.0, 1.0, 2.0], (9, 1)).T

    found = paired_difference(np.ones((1, 9)), np.zeros((1, 9)), [lender])

    assert found.margin == pytest.approx(stats.t.ppf(0.975, 2) * np.sqrt(2))


def test_equal_scores_are_not_told_apart():
    assert paired_difference(np.zeros((3, 4)), np.zeros((3, 4))).sign == 0


def test_the_predicted_margin_is_that_of_the_larger_experiment():
    generator = np.random.default_rng(0)

    def differences(runs, rows):
        return [paired_difference(*simulate(generator, runs, rows, 0.3, 1)) for _ in range(100)]

    predicted = np.mean([each.margin_with(8, 120) for each in differences((3, 3), 40)])

    actual = np.mean([each.margin for each in differences((8, 8), 120)])
    assert predicted == pytest.approx(actual, rel=0.15)
