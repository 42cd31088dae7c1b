"""report.html in a real browser, and the table that compares runs."""

import csv
import json
import shutil
import statistics

import pytest
import yaml
from plotly.graph_objects import Figure
from selenium.webdriver import ActionChains

from tests.reporting.report_html.browser import chromium, open_page
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, Run, in_process

MARKUP = "</script><script>window.ran=1</script><img src=x onerror=window.ran=1><a href=x>{{7*7}}"
ROWS = [
    {"instruction": f"{MARKUP} {n}", "output": f"=SUM(A{n}) <b>{row['output']}", "category": MARKUP}
    for n, row in enumerate(tiny.ROWS[:30])
]


@pytest.fixture(scope="module")
def out(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("pages")
    tiny.write_rows(folder / "rows.jsonl", ROWS)
    job = [f"model.name={model_dir}", "data.path=rows.jsonl", "data.holdout=0.2", "selection.k=2"]
    job += ["train.global_batch=4", "optimizer.lr=0.01", "output_dir='<i>out'"]
    forked.train(
        1, "-m", *job, "selection=cluster,random", "selection.r=1,0.5", "seed=0,1", cwd=folder
    )
    for command in ("evaluate", "analyze"):
        assert in_process(command, "run='<i>out/2'", cwd=folder) is None
    return folder / "<i>out"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


def text_of(browser, selector):
    return browser.find_element("css selector", selector).text


def test_a_runs_page_starts_with_its_verdict(out, browser):
    run = Run(out / "2")
    open_page(browser, out / "2/report.html")
    verdict, summary = text_of(browser, "section"), run.summary
    estimate = summary["seconds"]["train"] * sum(run.rows["tokens"]) / summary["tokens_trained"]

    assert (
        f"{len(run.kept)} of {len(run.rows['row'])}" in verdict
        and f"{summary['eval_loss']:.3f}" in verdict
    )
    assert f"the estimated {estimate:.1f} s on all rows" in verdict
    sections = [s.get_attribute("id") for s in browser.find_elements("tag name", "section")]
    assert sections == ["verdict", "samples", "map", "clusters", "curves", "analysis", "scores"]
    for data in browser.find_elements("css selector", "script.figure"):
        Figure(json.loads(data.get_attribute("textContent")))  # raises on an invalid property


def test_the_verdict_speaks_of_quality_and_the_samples_stay_text(out, browser):
    open_page(browser, out / "2/report.html")
    before, after = (Run(out / "2").summary[key] for key in ("eval_loss_before", "eval_loss"))

    assert f"its held-out loss fell from {before:.3f} to {after:.3f}." in text_of(
        browser, "#quality"
    )
    assert text_of(browser, "#samples").count(MARKUP) == 3
    assert text_of(browser, "#samples").count("<b>") >= 3
    assert browser.execute_script("return window.ran") is None


def test_the_map_marks_the_kept_rows_and_shows_their_text_as_text(out, browser):
    open_page(browser, out / "2/report.html")
    traces = browser.execute_script("return document.querySelector('#map .plot').data")
    filled = [
        t for trace in traces if trace["marker"]["symbol"] == "circle" for t in trace["hovertext"]
    ]
    point = browser.find_elements("css selector", "#map .scatterlayer .point")[-1]
    browser.execute_script("arguments[0].scrollIntoView({block: 'center'})", point)
    ActionChains(browser).move_to_element(point).pause(0.3).perform()
    hover = text_of(browser, ".hovertext")

    assert sorted(int(text.split()[1].rstrip(":")) for text in filled) == Run(out / "2").kept
    assert "</script><script>" in hover and "=SUM(A" in hover and "### " not in hover
    assert MARKUP in text_of(browser, "#clusters") and MARKUP[:60] in text_of(browser, "#scores")
    assert browser.execute_script(
        "return [window.ran, document.querySelector('main img, .hovertext a')]"
    ) == [None, None]


def table_in(folder):
    with (folder / "report.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_sweeps_table_has_the_mean_and_deviation_over_seeds(out, browser):
    open_page(browser, out / "report.html")
    rows = table_in(out)

    assert text_of(browser, "h1") == "<i>out"
    assert [(row["budget"], row["method"]) for row in rows] == [
        (f"r = {r}", method) for r in (1, 0.5) for method in ("cluster", "random")
    ]
    for row, job in zip(rows, (0, 4, 2, 6), strict=True):
        summaries = [Run(out / str(job + seed)).summary for seed in (0, 1)]
        losses = [summary["eval_loss"] for summary in summaries]
        mean, deviation = statistics.fmean(losses), statistics.stdev(losses)
        total = statistics.fmean(s["selection_seconds"] + s["seconds"]["train"] for s in summaries)
        found = [
            row[name] for name in ("held-out loss mean", "held-out loss sd", "total seconds mean")
        ]
        assert list(map(float, found)) == pytest.approx([mean, deviation, total])
        assert f"{mean:.3f} ± {deviation:.3f}" in text_of(browser, "#table")
    assert "Held-out loss by r" in text_of(browser, "#sensitivity")
    browser.find_element("link text", "5").click()
    assert "selection=random" in text_of(browser, "header")


def planted(out, folder, runs):
    """Fakes a sweep from (seed, selection settings, held-out loss), and returns its CSV rows."""
    stored = Run(out / "0")
    for job, (seed, selection, loss) in enumerate(runs):
        (folder / str(job)).mkdir()
        config = yaml.safe_load((out / "0/config.yaml").read_text())
        config["selection"] |= selection
        config["data"]["drop"] = config["selection"].pop("drop", None)
        (folder / f"{job}/config.yaml").write_text(yaml.safe_dump({**config, "seed": seed}))
        (folder / f"{job}/summary.json").write_text(
            json.dumps({**stored.summary, "eval_loss": loss})
        )
    assert in_process("report", folder, cwd=folder) is None
    return table_in(folder)


def test_a_difference_within_the_seeds_spread_is_called_that(out, tmp_path):
    losses = {
        "random": (2.0, 2.1),
        "cluster": (1.95, 2.0),
        "ifd": (3.0, 3.1),
        "less": (1.0, 1.1),
        "s2l": (1.0,),
    }
    runs = [
        (seed, {"method": m}, loss) for m, own in losses.items() for seed, loss in enumerate(own)
    ]
    verdicts = [row["held-out loss verdict"] for row in planted(out, tmp_path, runs)]

    assert verdicts == [
        "",
        "within the seeds' spread: -0.075 from random",
        "worse: +1.000 from random",
        "better: -1.000 from random",
        "one seed cannot tell: -1.050 from random",
    ]


@pytest.mark.parametrize("unset", [None, []])
def test_dropping_is_judged_against_the_random_subset_that_drops_nothing(out, tmp_path, unset):
    entries = [("random", "auto", 1), ("random", unset, 2), ("cluster", "auto", 4)]
    runs = [
        (seed, {"method": method, "drop": drop}, loss + seed / 10)
        for method, drop, loss in entries
        for seed in (0, 1)
    ]
    verdicts = [row["held-out loss verdict"] for row in planted(out, tmp_path, runs)]

    assert verdicts[0].startswith("better: -1.000 from random data.drop=")
    assert verdicts[1:] == ["", "worse: +3.000 from random data.drop=auto"]


def test_alpha_and_k_get_a_plot_each_and_no_cell_is_a_formula(out, tmp_path):
    runs = [(0, {"alpha": a, "k": k}, a * k) for a in (1.0, 2.0) for k in (2, 4)]
    rows = planted(out, tmp_path, [*runs, (0, {"method": "=cmd()"}, 1.0)])
    page = (tmp_path / "report.html").read_text()

    assert "loss by α" in page and "loss by K" in page and "loss by r" not in page
    assert rows[-1]["method"] == "'=cmd()" and rows[0]["settings"] == "alpha=1.0 k=2"


def test_the_command_takes_several_folders_and_spares_other_files(out, tmp_path):
    for job in "01":
        shutil.copytree(out / job, tmp_path / job)
    assert in_process("report", "0", "1", cwd=tmp_path) is None
    assert [row["seeds"] for row in table_in(tmp_path / "0")] == ["2"]

    (tmp_path / "1/report.html").write_text("mine")
    assert "Move it away" in in_process("report", "1", cwd=tmp_path)
    assert (tmp_path / "1/report.html").read_text() == "mine"
    assert "is not a run's folder" in in_process("report", "2", cwd=tmp_path)


def test_a_run_advises_a_comparison(out):
    assert "<code>cluster-ds compare</code>" in (out / "2/report.html").read_text()


@pytest.mark.parametrize("name", ["finished", "stopped"])
def test_a_stored_run_gets_a_report(tmp_path, browser, name):
    shutil.copytree(CHECKOUT / "tests/stored/v1" / name, tmp_path / name)
    assert in_process("report", name, cwd=tmp_path) is None
    open_page(browser, tmp_path / name / "report.html")

    assert "14 of 23" in text_of(browser, "#verdict")
    assert ("not finished" in text_of(browser, "#verdict")) == (name == "stopped")
