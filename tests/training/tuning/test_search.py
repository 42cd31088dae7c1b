"""Which rates are tried, and which one the job takes, on curves whose shape is known."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.config import Config, with_overrides
from cluster_ds.errors import UserError
from cluster_ds.training.tuning.search import next_rate, rate_for_job, usual_rate
from cluster_ds.training.tuning.trials import trial_size

USUAL, UNTRAINED = 3e-4, 3.0


def search(loss_at):
    losses = {}
    while rate := next_rate(losses, USUAL, UNTRAINED):
        assert rate not in losses
        losses[rate] = loss_at(rate)
    return losses


def valley(best, diverges=math.inf):
    """The loss of a quadratic after one step, which is flat far below `best` and steep above."""
    return lambda rate: math.inf if rate > diverges * best else 1 + 2 * (1 - rate / best) ** 2


@given(st.floats(-6, -1), st.sampled_from([4, math.inf]))
def test_a_sharp_best_rate_is_found_however_far_it_is_from_the_usual_one(exponent, diverges):
    best = 10**exponent
    losses = search(valley(best, diverges))

    assert best / 2.5 < rate_for_job(losses, USUAL, UNTRAINED, share_of_job=1) < 1.6 * best


def test_three_trials_suffice_near_the_usual_rate():
    assert list(search(valley(1e-4))) == [3e-4, 1e-4, 3.3e-5]


def test_noise_among_ruined_models_does_not_pass_for_a_best_rate():
    losses = search(lambda rate: 9 + math.sin(1 / rate) if rate > 1e-5 else valley(2e-6)(rate))

    assert rate_for_job(losses, USUAL, UNTRAINED, 1) < 4e-6


def test_on_a_wide_plateau_the_job_takes_the_usual_rate_and_not_the_luckiest():
    losses = {3.3e-5: 1.01, 1e-4: 1.02, 3e-4: 1.02, 9e-4: 1.01, 2.7e-3: 1.0, 8.1e-3: 1.5}

    assert rate_for_job(losses, USUAL, UNTRAINED, 1) == USUAL


@given(st.floats(-6, -2), st.floats(0.002, 0.1))
def test_the_rate_keeps_most_of_the_gain_even_where_there_is_little_to_learn(exponent, gain):
    """The valley's floor is so near the untrained loss that a fixed margin would reach past it."""
    best = 10**exponent

    def loss_at(rate):
        return UNTRAINED * (1 - gain + gain * (1 - rate / best) ** 2)

    losses = {best * factor: loss_at(best * factor) for factor in (1 / 9, 1 / 3, 1, 3, 9)}

    assert loss_at(rate_for_job(losses, USUAL, UNTRAINED, 1)) < UNTRAINED * (1 - gain / 2)


def test_where_no_trial_gains_the_job_takes_the_least_harmful_rate():
    losses = {3.3e-5: 3.02, 1e-4: 3.01, 3e-4: 3.06}

    assert rate_for_job(losses, USUAL, UNTRAINED, 1) == 1e-4


def test_a_longer_job_takes_a_lower_rate():
    losses = search(valley(1e-4))
    rates = [rate_for_job(losses, USUAL, UNTRAINED, share) for share in (1, 0.1, 0.01)]

    assert rates[0] > rates[1] > rates[2] > rates[0] / 3


def test_with_nothing_to_learn_a_job_drifts_no_further_than_its_trial():
    losses = {3.3e-5: 3.02, 1e-4: UNTRAINED, 3e-4: 3.06}
    trial_steps, job_steps = 5, 500
    rate = rate_for_job(losses, USUAL, UNTRAINED, trial_steps / job_steps)

    assert rate * math.sqrt(job_steps) == pytest.approx(1e-4 * math.sqrt(trial_steps))


@pytest.mark.parametrize("loss", [UNTRAINED, math.inf])
def test_a_search_that_finds_nothing_says_so(loss):
    with pytest.raises(UserError, match=r"found no best rate between .* or give a number"):
        search(lambda rate: loss)


def test_the_search_starts_higher_for_an_adapter_and_lower_for_a_wide_model_or_a_long_job():
    full, lora = Config(), with_overrides(Config(), {"peft.method": "lora"})

    assert usual_rate(lora, 768, 200) > usual_rate(full, 768, 200) == usual_rate(full, 128, 10)
    assert usual_rate(full, 4096, 9000) < usual_rate(full, 4096, 200) < usual_rate(full, 768, 200)


@given(st.integers(2, 10**5), st.integers(1, 5), st.integers(1, 1024))
def test_a_trial_and_the_rows_that_score_it_fit_into_one_epoch(per_epoch, epochs, batch):
    trained, scored = trial_size(per_epoch * epochs, per_epoch, batch)

    assert min(trained, scored) >= 1
    assert trained + scored <= per_epoch
    assert trained <= max(5, per_epoch * epochs / 35)
