"""Runs are compared only if they can be, and every table says what is wrong with a result."""

import pytest

from tests.reporting.planted import page_text, plant, report, score

RANDOM = ["selection.method=random"]


@pytest.mark.parametrize(
    ("keys", "other", "warning"),
    [
        ([], {"digest": "edited"}, "The rows of data.path changed"),
        ([], {"inputs": {"data": "other"}}, "The template or the tokenizer changed"),
        ([], {"inputs": {"model": "other"}}, "The weights of model.name changed"),
        (["data.eval_path=e"], {"inputs": {"held_out": "other"}}, "data.eval_path changed"),
    ],
)
def test_runs_with_the_same_keys_and_other_inputs_are_both_shown_with_a_warning(
    tmp_path, capfd, keys, other, warning
):
    first = plant(tmp_path / "a", keys, eval_loss=1.0, inputs={"held_out": "e" if keys else ""})
    page, rows = report(first, plant(tmp_path / "b", keys, eval_loss=2.0, **other))

    assert [row["held-out loss mean"] for row in rows] == ["1.0", "2.0"]
    assert all(row["held-out loss verdict"].startswith("not comparable") for row in rows)
    for text in page, capfd.readouterr().err, *(row["warnings"] for row in rows):
        assert warning in text and "#1 is in a; " in text and "#2 is in ../b." in text


@pytest.mark.parametrize(
    ("keys", "other"),
    [
        (["seed=1"], {}),
        (["model.dtype=bfloat16"], {"inputs": {"model": "other"}}),
        (["model.name=other"], {"inputs": {"model": "other"}}),
        (["model.revision=abc"], {}),
        (["data.path=other"], {"digest": "other", "inputs": {"data": "other"}}),
        (["data.max_length=9"], {"inputs": {"data": "other"}}),
    ],
)
def test_inputs_that_differ_as_their_keys_do_raise_no_alarm(tmp_path, capfd, keys, other):
    same_rows = {"data": {"held_out_hash": "h"}, "eval_loss": 1.0}
    runs = plant(tmp_path / "a", **same_rows), plant(tmp_path / "b", keys, **same_rows, **other)
    page, rows = report(*runs)

    assert "warnings" not in rows[0] and "Warning" not in capfd.readouterr().err
    assert "not comparable" not in page and "#1" not in page


def test_a_repeated_run_is_named_and_the_first_keeps_a_page_of_its_own(tmp_path):
    report(plant(tmp_path / "a"))
    page, rows = report(tmp_path / "a", plant(tmp_path / "b"))

    assert [row["seeds"] for row in rows] == ["1"] and "It repeats a," in page
    assert 'href="././report.html"' in (tmp_path / "a/compared.html").read_text()
    assert "its held-out loss" in page_text(tmp_path / "a/report.html")


@pytest.mark.parametrize("key", ["limit", "fewshot", "max_new_tokens"])
def test_scores_that_were_asked_otherwise_are_not_ranked(tmp_path, key):
    plant(tmp_path / "0", RANDOM, scores=score("task", "acc", 0.2, **{key: 5}))
    plant(tmp_path / "1", scores=score("task", "acc", 0.9, **{key: 50}))
    page, rows = report(tmp_path)

    for text in page, rows[0]["warnings"]:
        assert f"The scores of task cannot be compared, because they differ in {key}." in text
    assert "+0.700" not in page


@pytest.mark.parametrize(
    ("suite", "name", "verdict"),
    [("mt", "ter", "worse"), ("mc", "a/brier_score", "worse"), ("glossary", "acc", "better")],
)
def test_a_stored_score_without_the_harness_results_has_its_metrics_direction(
    tmp_path, suite, name, verdict
):
    for job, value in enumerate([0.1, 0.11, 0.5, 0.51]):
        keys = [f"seed={job % 2}", *(RANDOM if job < 2 else [])]
        plant(tmp_path / str(job), keys, scores=score(suite, name, value))

    assert report(tmp_path)[1][1][f"{suite} {name} verdict"] == f"{verdict}: +0.400 from random"


def test_a_loss_that_is_not_finite_is_marked_and_never_the_best(tmp_path):
    shared = {"warnings": ["A key has no effect."], "eval_loss_before": 5.0}
    for job, loss in enumerate([0.1, None, 2.0, 2.1, 6.0, 6.1]):
        keys = [f"seed={job % 2}", f"optimizer.lr={job // 2 + 1}"]
        plant(tmp_path / str(job), keys, eval_loss=loss, **shared)
    page, rows = report(tmp_path)

    assert [row["held-out loss verdict"] for row in rows] == [
        "only 1 of 2 seeds have a value",
        "",
        "worse: +4.000 from cluster optimizer.lr=2",
    ]
    assert [row["warnings"] for row in rows] == [
        "held-out loss not finite in 1 of 2 seeds. A key has no effect.",
        "A key has no effect.",
        "held-out loss rose. A key has no effect.",
    ]
    assert "finished held-out loss not finite" in page and "A key has no effect." in page


def test_the_table_of_runs_has_all_that_tells_them_apart(tmp_path):
    for job, method in enumerate(["cluster", "random"]):
        role = {"group": "g", "varied": [f"selection={method}", "peft=lora"]}
        plant(tmp_path / f"sweep/{job}", [f"selection.method={method}", "seed=0"], role=role)
    page, _ = report(tmp_path / "sweep", plant(tmp_path / "other", ["seed=7"]))

    assert "0 selection=cluster peft=lora seed=0 " in page
    assert "1 selection=random peft=lora seed=0 " in page
    assert "../other selection=cluster seed=7 " in page


@pytest.mark.parametrize("stored", [[], ["1 of the 1 held-out rows also occur in training."]])
def test_a_runs_page_has_each_of_its_warnings_once(tmp_path, stored):
    warnings = ["<b>Mind</b> this.", *stored]
    page, _ = report(plant(tmp_path / "a", warnings=warnings, data={"held_out_in_training": 1}))

    assert page.count("<b>Mind</b> this.") == page.count("also occur in training") == 1
    assert "as good as one trained on all rows was not measured" in page


@pytest.mark.parametrize("after", [None, 1.0])
def test_a_loss_that_was_not_finite_is_not_taken_for_a_lack_of_rows(tmp_path, after):
    page, _ = report(plant(tmp_path / "a", eval_loss_before=None, eval_loss=after))

    assert "not finite before training" in page and "rows were held out" not in page
