"""`cluster-ds audit` shows each finding with the right rows, and leaves the user's files alone."""

import json
import shlex
import shutil
from html.parser import HTMLParser
from unittest import mock

import pytest

from cluster_ds.audit.findings import Audit, Finding
from cluster_ds.config.choices import FINDING_KINDS
from tests.reporting.report_html.browser import chromium, open_page
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, Run, in_process, read_lines
from tests.support.extent import slow

ROWS = [{"instruction": f"Add {n} and 7.", "output": f"It is {n + 7}."} for n in range(12)]
NOTES = {kind: f"A note on {kind}." for kind in FINDING_KINDS}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.boxes, self.text = [], [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        if tag == "input":
            self.boxes.append((dict(attributes)["name"], int(dict(attributes)["value"])))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def audit(model_dir, tmp_path):
    """Runs the command on a model without weights. `findings` replace those of the checks."""
    shutil.copytree(model_dir, tmp_path / "model", ignore=shutil.ignore_patterns("*.safetensors"))
    (tmp_path / "data").mkdir()
    tiny.write_rows(tmp_path / "data/rows.jsonl", [*ROWS, ROWS[3]])

    def run(*keys, findings=None):
        job = ["model.name=model", "data.path=data/rows.jsonl", "data.holdout=0", "output_dir=out"]
        if findings is None:
            return in_process("audit", *job, *keys, cwd=tmp_path)
        result = Audit(13, findings, NOTES, ["Labels are easy."], ["The mix differs."])
        with mock.patch("cluster_ds.audit.cache.cached_audit", return_value=result):
            return in_process("audit", *job, *keys, cwd=tmp_path)

    return run


def test_a_copy_is_listed_in_a_new_folder_with_the_row_that_it_repeats(audit, tmp_path, capfd):
    assert audit("output_dir=null") is None
    (folder,) = (tmp_path / "runs").iterdir()
    (line,) = read_lines(folder / "audit.jsonl")

    assert (line["row"], line["kind"], line["other_row"]) == (12, "copy", 3)
    assert line["prompt"] == line["other"]["prompt"] == "Add 3 and 7."
    assert json.loads((folder / "audit.json").read_text())["counts"]["copy"]["findings"] == 1
    assert f"runs/{folder.name}/audit.html" in capfd.readouterr().out
    assert (folder / "audit.html").stat().st_size < 20_000


def test_findings_lead_back_to_their_files_past_skipped_rows(audit, tmp_path):
    said = ["Hello", "Hi there, friend.", "And now?", "Goodbye."]
    messages = [{"role": ("user", "assistant")[n % 2], "content": t} for n, t in enumerate(said)]
    tiny.write_rows(tmp_path / "a.jsonl", [ROWS[0], {}, *ROWS[1:]])
    tiny.write_rows(tmp_path / "b.jsonl", [{"messages": messages[:2]}, {"messages": messages}])
    tiny.write_rows(tmp_path / "c.jsonl", ROWS[::-1])
    findings = [
        Finding(14, "conflict", "Why.", 0.9, False, other_row=13, turn=1),
        Finding(14, "refusal", "Why.", 0.8, False, turn=0),
        Finding(2, "leak", "Why.", 0.7, True, other_row=10),
    ]
    keys = ["data.path=[a.jsonl,b.jsonl]", "data.eval_path=c.jsonl"]
    assert audit(*keys, findings=findings) is None
    conflict, refusal, leak = read_lines(tmp_path / "out/audit.jsonl")

    def place(row):
        return row["source"], row["source_row"], row["prompt"], row["answer"]

    assert place(conflict) == ("b.jsonl", 1, *said[2:])
    assert conflict["earlier"].splitlines() == said[:2]
    assert place(conflict["other"]) == ("b.jsonl", 0, *said[:2])
    assert place(refusal) == ("b.jsonl", 1, *said[:2])
    assert place(leak) == ("a.jsonl", 2, *ROWS[1].values())
    assert place(leak["other"]) == ("c.jsonl", 10, *ROWS[1].values())
    assert not leak["held_out"]


def test_users_text_stays_text_and_a_long_one_keeps_its_end(audit, tmp_path):
    markup = "</pre><script>alert(1)</script><img src=x>{{ 7*7 }}"
    row = {"instruction": f"{markup} \x1b[2J\u202e\u2028\x85.", "output": "river " * 120 + "the en"}
    tiny.write_rows(tmp_path / "<b>.jsonl", [row, *ROWS])
    finding = Finding(0, "cut_off", markup, 1, True, likelier=markup)
    assert audit("data.path='<b>.jsonl'", findings=[finding]) is None
    page = Page(tmp_path / "out/audit.html")
    (line,) = (tmp_path / "out/audit.jsonl").read_text(encoding="utf-8").splitlines()

    assert json.loads(line)["prompt"] == row["instruction"]
    assert page.tags.count("script") == 1
    assert "img" not in page.tags
    assert page.text.count(markup) == 3
    assert r"\x1b[2J\u202e\u2028\x85." in page.text
    assert "river the en" in page.text
    assert row["output"] not in page.text


def test_many_rows_with_one_answer_do_not_bury_another(audit, tmp_path):
    rows = [{"instruction": str(n), "output": "No." if n < 300 else "Never."} for n in range(301)]
    tiny.write_rows(tmp_path / "data/rows.jsonl", rows)
    findings = [Finding(n, "refusal", "Why.", 1 - n / 400, n < 300) for n in range(301)]
    assert audit(findings=findings) is None
    page = Page(tmp_path / "out/audit.html")

    assert [line["row"] for line in read_lines(tmp_path / "out/audit.jsonl")] == list(range(301))
    assert page.boxes[2:5] == [("keep_rows", 2), ("drop_rows", 300), ("keep_rows", 3)]
    assert f"leaves out the other {301 - len(page.boxes)}." in page.text


def test_no_findings_do_not_read_as_clean_data(audit, tmp_path, capfd):
    assert audit(findings=[]) is None

    assert (tmp_path / "out/audit.jsonl").read_bytes() == b""
    for text in (capfd.readouterr().out, Page(tmp_path / "out/audit.html").text):
        assert "That does not show that the data is clean." in text
        assert all(note in text for note in (*NOTES.values(), "are easy.", "The mix differs."))


@pytest.mark.parametrize(
    ("path", "output_dir", "is_refused"),
    [
        ("data", "data", True),
        ("data", "data/out", True),
        ("data/*.jsonl", "data", True),
        ("data/**/*.jsonl", "data/a/b", True),
        ("data/*.jsonl", "data/out", False),
        ("data/*", "data/out", False),
        ("data/*", "data", True),
        ("dat*", "data/out", True),
        ("data/rows.jsonl", "data", False),
    ],
)
def test_the_findings_never_become_rows_of_the_data(audit, tmp_path, path, output_dir, is_refused):
    error = audit(f"data.path='{path}'", f"output_dir={output_dir}", findings=[])

    assert ("Set output_dir to a folder elsewhere" in str(error)) == is_refused
    assert (tmp_path / output_dir / "audit.jsonl").exists() != is_refused


@pytest.mark.parametrize("name", ["audit.jsonl", "audit.json", "audit.html"])
def test_an_audit_replaces_its_own_files_but_not_the_users(audit, tmp_path, name):
    assert audit(findings=[]) is None
    assert audit(findings=[Finding(1, "refusal", "Why.", 1, True)]) is None
    (tmp_path / "out" / name).write_text('{"row": 5}\n')

    assert "is not as cluster_ds wrote it" in audit(findings=[])
    assert (tmp_path / "out" / name).read_text() == '{"row": 5}\n'


def test_a_sweep_and_a_folder_that_is_a_file_are_refused(audit):
    assert "takes one job" in audit("-m", "seed=0,1")
    assert "Choose another output_dir" in audit("output_dir=model/config.json")


def test_the_findings_that_a_job_drops_by_are_not_replaced(audit):
    assert audit(findings=[]) is None

    assert "where data.drop_rows=out/audit.jsonl" in audit("data.drop_rows=out/audit.jsonl")


def test_the_keys_from_the_pages_ticks_overrule_those_rows(audit, tmp_path, capfd):
    findings = [Finding(row, "refusal", "Why.", 1, row < 3) for row in range(1, 5)]
    findings.append(Finding(2, "copy", "Why.", 1, False, other_row=0))
    assert audit(findings=findings) is None
    with chromium() as browser:
        open_page(browser, tmp_path / "out/audit.html")
        boxes = browser.find_elements("css selector", "input")
        for box in boxes[1], boxes[3]:
            box.send_keys(" ")
        assert [box.is_selected() for box in boxes] == [False, True, False, True, True]
        keys = shlex.split(browser.find_element("css selector", "#keys code").text)
    assert keys == ["data.drop=auto", "data.keep_rows=[2]", "data.drop_rows=[4]"]
    assert audit(*keys, findings=findings) is None
    boxes = Page(tmp_path / "out/audit.html").boxes

    assert "a job drops 2 of the pool's 13 rows" in capfd.readouterr().out
    assert [row for key, row in boxes if key == "keep_rows"] == [1, 4]


def test_labels_that_are_not_read_are_named_with_keys_that_read_them(audit, tmp_path, capfd):
    (tmp_path / "news.csv").write_text("text,label\nRain today.,weather\nRain today.,sport\n")
    assert audit("data.path=news.csv") is None
    assert "news.csv is read as plain text, without label." in capfd.readouterr().out
    keys = ["data.columns.prompt=text", "data.columns.response=label"]
    assert audit("data.path=news.csv", *keys) is None

    assert "plain text" not in Page(tmp_path / "out/audit.html").text
    assert "conflict" in {line["kind"] for line in read_lines(tmp_path / "out/audit.jsonl")}


def test_a_stored_audit_lists_rows_to_drop_and_can_be_replaced(audit, tmp_path, capfd):
    # `cluster-ds audit model.name=../v1/model data.path=rows.jsonl data.holdout=0 output_dir=.`
    shutil.copytree(CHECKOUT / "tests/stored/audit_v1", tmp_path / "old")

    assert audit("data.path=old/rows.jsonl", "data.drop_rows=old/audit.jsonl") is None
    assert "a job drops 2 of the pool's 5 rows" in capfd.readouterr().out
    assert audit("output_dir=old") is None
    assert [line["row"] for line in read_lines(tmp_path / "old/audit.jsonl")] == [12]


@slow
def test_a_job_and_its_audit_share_their_keys_and_folder(audit, model_dir, tmp_path):
    keys = [f"model.name={model_dir}", "data.path=data/rows.jsonl", "data.holdout=0"]
    keys += ["output_dir=out", "data.drop=[copy]", "selection=full", "train.global_batch=4"]
    assert audit(*keys) is None
    written = (tmp_path / "out/audit.jsonl").read_bytes()
    forked.train(1, *keys, cwd=tmp_path)

    assert (tmp_path / "out/audit.jsonl").read_bytes() == written
    assert Run(tmp_path / "out").kept == list(range(12))
    assert audit(*keys) is None
