"""Closed answers. All faults here are planted."""

import random

import numpy as np
import pytest
from scipy import sparse
from sklearn.kernel_ridge import KernelRidge

from cluster_ds.audit import label_model, labels
from cluster_ds.audit.label_model import LabelModel
from cluster_ds.audit.label_noise import Task
from cluster_ds.audit.texts import Texts
from cluster_ds.audit.words import Words
from tests.audit.rows import another_of, audit, descriptions, flagged, planted, tickets

CLEAN = tickets(600)


def coin_flips(count):
    generator = random.Random(1)
    return [(prompt, generator.choice(["yes", "no"])) for prompt, _ in descriptions(count)]


def test_a_row_is_scored_as_by_a_model_that_was_fitted_without_it():
    prompts, answers = map(list, zip(*tickets(40, range(3)), strict=True))
    texts = Texts(np.arange(40), 40, 40, prompts, answers, [], np.zeros(40, bool))
    fitted, given = np.arange(30), texts.answer_ids[:30]
    model = LabelModel(Words(texts), fitted, given)
    by_word, bigrams = model._features(np.arange(40))
    features = sparse.hstack([by_word @ model._spelling, bigrams], format="csr")
    kernel = (features @ features.T).toarray() + label_model._BIAS

    for row in 0, 17, 35:
        rest = fitted[fitted != row]
        ridge = KernelRidge(alpha=label_model._RIDGE, kernel="precomputed")
        ridge.fit(kernel[np.ix_(rest, rest)], np.eye(3)[given[rest]])
        expected = ridge.predict(kernel[[row]][:, rest])
        np.testing.assert_allclose(model.scores(np.array([row])), expected, atol=1e-4)


@pytest.mark.parametrize("noise", [0.02, 0.1, 0.3])
def test_the_fit_recovers_the_noise_that_labels_were_drawn_with(noise):
    generator = np.random.default_rng(0)
    scores = np.eye(8)[generator.integers(8, size=6000)] * generator.random((6000, 1))
    given = (10 * scores + generator.gumbel(size=scores.shape)).argmax(1)
    given = np.where(generator.random(6000) < noise, generator.integers(8, size=6000), given)

    task = Task.fit(np.ones(8, bool), scores, given, np.zeros(8, bool))

    assert task.noise == pytest.approx(noise, abs=0.02)
    assert task.sharpness == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("fitted_rows", [8192, 400])
def test_wrong_labels_are_found_with_the_right_one(monkeypatch, fitted_rows):
    monkeypatch.setattr(labels, "FITTED_ROWS", fitted_rows)
    rows, wrong = planted(CLEAN, 0.1, another_of(CLEAN))
    result = audit(rows)

    assert len(flagged(result, "wrong_label") & wrong) >= 0.9 * len(wrong)
    assert len(flagged(result) - wrong) <= 0.03 * len(rows)
    safe = [each for each in result.findings if each.safe]
    assert len(safe) > len(wrong) / 2
    assert sum(each.likelier == CLEAN[each.row][1] for each in safe) >= 0.9 * len(safe)


def test_clean_labels_are_said_to_be_predictable_and_are_not_dropped():
    result = audit(CLEAN)

    assert not flagged(result, safe=True) and len(result.findings) <= 6
    assert "9 more labels" in result.labels[0] and "wrong by chance" in result.labels[0]


def test_labels_that_cannot_be_predicted_are_not_judged():
    result = audit(coin_flips(400))

    assert result.findings == []
    assert "not judged" in " ".join(result.labels) or "too little" in " ".join(result.labels)


def test_a_task_that_cannot_be_judged_leaves_the_one_beside_it_as_it_was():
    rows, wrong = planted(CLEAN, 0.1, another_of(CLEAN))
    found = flagged(audit(rows + coin_flips(400)), "wrong_label")

    assert len(found & wrong) >= 0.9 * len(wrong)
    assert max(found) < len(rows)


@pytest.mark.parametrize("rows_each", [1, 4, 8])
def test_a_rare_label_is_not_a_wrong_one(rows_each):
    rows, _ = planted(CLEAN, 0.1, another_of(CLEAN))
    rare = [row for label in range(20, 25) for row in tickets(rows_each, [label], seed=label)]
    result = audit(rows + rare)

    assert max(flagged(result, safe=True)) < len(rows)
    assert sum(row >= len(rows) for row in flagged(result)) <= len(rare) // 10


def test_the_start_of_a_label_is_cut_off_even_where_it_recurs():
    rows, cut = planted(CLEAN, 0.12, lambda answer, _: answer[: len(answer) // 2])
    found = [each for each in audit(rows).findings if each.kind == "cut_off"]

    assert {each.row for each in found} <= cut and len(found) >= 0.9 * len(cut)
    assert all(each.likelier == CLEAN[each.row][1] for each in found)


def test_a_label_may_be_the_start_of_another():
    longer = [(prompt, f"{CLEAN[0][1]}_late") for prompt, _ in tickets(50, [20])]

    assert not flagged(audit(CLEAN + longer), "cut_off")


def test_a_label_in_a_rare_case_is_wrong():
    rows, shouted = planted(CLEAN, 0.02, lambda answer, _: answer.upper())
    found = [each for each in audit(rows).findings if each.row in shouted]

    assert {(each.row, each.likelier) for each in found} == {(n, CLEAN[n][1]) for n in shouted}


def test_held_out_rows_are_judged_but_neither_dropped_nor_learnt_from():
    rows, _ = planted(CLEAN, 0.1, another_of(CLEAN))
    right = tickets(60, seed=1)
    wrong, _ = planted(right, 1, another_of(CLEAN))
    with_right, with_wrong = (audit(rows, held_out=each) for each in (right, wrong))

    assert sum(row >= len(rows) for row in flagged(with_wrong)) >= 54
    assert flagged(with_wrong, safe=True) == flagged(with_right, safe=True)


def test_a_held_out_file_with_another_mix_of_labels_is_named():
    (warning,) = audit(CLEAN, tickets(200, [0, 0, 0, 0, *range(12)], seed=1)).warnings

    assert tickets(1, [0])[0][1] in warning and "mixed otherwise" in warning
    assert audit(CLEAN, tickets(200, seed=1)).warnings == []


def test_labels_that_are_swapped_with_one_other_are_listed():
    names = sorted({answer for _, answer in CLEAN})
    rows, swapped = planted(CLEAN, 0.15, lambda answer, _: names[names.index(answer) ^ 1])
    found = flagged(audit(rows), "wrong_label")

    assert len(found & swapped) >= 0.9 * len(swapped) and len(found - swapped) <= 0.03 * len(rows)
