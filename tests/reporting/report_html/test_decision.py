"""A sweep's choice, on planted losses whose truth is known."""

import json
import re

import numpy as np
import pytest

from cluster_ds.reporting.report_html.comparison import entries_of
from cluster_ds.reporting.report_html.decision import Decision
from cluster_ds.run_dir.run import Run
from tests.reporting.planted import plant, report

ROWS = 200


def sweep(folder, settings, seeds=3, luck=0.003, seed=0):
    """`settings` has the method, the budget and the true loss of each, as a factor."""
    generator = np.random.default_rng(seed)
    difficulty, number = generator.gamma(4, 0.5, ROWS), 0
    for method, budget, factor in settings:
        for run_seed in range(seeds):
            noise = generator.normal(0, luck) + generator.normal(0, 0.03, ROWS)
            losses = difficulty * factor * (1 + noise)
            keys = [f"selection.method={method}", f"selection.budget={budget}", f"seed={run_seed}"]
            summary = {"tokens_trained": int(budget * 1e5), "eval_loss": losses.mean()}
            run = plant(folder / str(number), keys, **summary, eval_loss_before=9.0)
            stored = {"rows": list(range(ROWS)), "digests": list(range(ROWS))}
            stored |= {"format_version": 1, "losses": losses.tolist()}
            (run / "row_losses.json").write_text(json.dumps(stored))
            number += 1
    return folder


def test_it_chooses_the_cheapest_that_is_as_good_and_gives_its_gaps(tmp_path):
    settings = [("full", 1, 1), ("cluster", 0.6, 1), ("cluster", 0.4, 1), ("cluster", 0.2, 1.1)]
    page, rows = report(sweep(tmp_path, [*settings, ("random", 0.4, 1.2), ("random", 0.2, 1.3)]))

    choice = page.partition("Quality against cost")[0]
    assert "Choose cluster (budget = 0.4): the cheapest of the 3 settings, among 6" in choice
    assert "Against all rows: unclear, loss " in choice
    gap = re.search(r"random \(budget = 0.4\): better, loss (\S+)%", choice)
    assert float(gap[1]) == pytest.approx(100 * (1 / 1.2 - 1), abs=1)
    assert f"cluster-ds train {tmp_path / '6/config.yaml'} " in choice
    assert [row["against the best"].startswith("chosen") for row in rows].count(True) == 1


def test_when_all_rows_are_chosen_it_says_what_the_best_subset_loses(tmp_path):
    page, _ = report(sweep(tmp_path, [("full", 1, 1), ("cluster", 0.5, 1.1), ("random", 0.5, 1.3)]))

    assert "Choose full (all rows)" in page
    gap = re.search(r"the best subset, cluster \(budget = 0.5\): better, loss (\S+)%", page)
    assert float(gap[1]) == pytest.approx(100 * (1 / 1.1 - 1), abs=1)


def test_the_luckiest_of_many_equal_settings_is_rarely_taken_for_the_best(tmp_path):
    folder = sweep(tmp_path, [("cluster", 0.05 * n, 1) for n in range(1, 13)], seeds=2)
    entries, generator, told_apart = entries_of(Run.all_in(folder)), np.random.default_rng(1), 0
    for _ in range(100):
        for run in (run for entry in entries for run in entry.runs):
            losses = 2 + generator.normal(0, 0.02) + generator.normal(0, 0.1, 30)
            vars(run)["row_losses"] = dict(enumerate(losses))
        told_apart += not Decision.of(entries).lines()[0].startswith("Nothing can be told apart")

    assert told_apart <= 10


def test_one_seed_and_missing_controls_are_admitted(tmp_path):
    page, _ = report(sweep(tmp_path, [("cluster", 0.5, 1), ("cluster", 0.3, 1.5)], seeds=1))

    assert "Choose cluster (budget = 0.5): the best of 2" in page
    assert "Against all rows: unknown" in page
    assert "Against random rows: unknown" in page
    assert "With one seed each" in page


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (
            {"eval_loss_by_token_before": 3.11, "eval_loss_by_token": 3.5},
            "by token it rose from 3.110",
        ),
        ({"code": 3.3}, 'the category "code", 40% of the pool, from 3.000 to 3.300'),
        ({"rare": 3.3}, None),
    ],
)
def test_a_runs_headline_says_when_the_result_is_mixed(changes, said, tmp_path):
    def labels(code=2.0, rare=2.0, **_):
        each = [("code", 9, 0.4, code), ("rare", 1, 0.01, rare)]
        return {
            "category": [
                dict(zip(("name", "rows", "share_of_pool", "loss"), e, strict=True)) for e in each
            ]
        }

    summary = {key: value for key, value in changes.items() if key.startswith("eval")}
    summary |= {
        "eval_loss_by_label_before": labels(3.0, 3.0),
        "eval_loss_by_label": labels(**changes),
    }
    page, _ = report(plant(tmp_path / "run", eval_loss_before=4.0, eval_loss=3.0, **summary))

    assert ("fits the data better" in page) == (said is None)
    assert said is None or said in page.partition("The result is mixed.")[2]
    assert "Held-out loss by category" in page
