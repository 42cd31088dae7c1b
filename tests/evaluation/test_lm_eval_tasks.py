"""PubMedQA through the real harness, from a stand-in for the Hub that has the real one's layout."""

import hashlib
import io
from pathlib import Path
from unittest import mock

import lm_eval
import pyarrow as pa
import pyarrow.parquet as pq
from huggingface_hub import constants
from lm_eval.tasks._yaml_loader import load_yaml

from cluster_ds.evaluation import lm_eval_tasks
from cluster_ds.evaluation.lm_eval_tasks.pubmedqa import load_splits
from tests.evaluation.scoring import Chooser, evaluate, suites_in
from tests.support import hub, reference
from tests.support.commands import SCRIPTS, execute

HARNESS_TASK = Path(lm_eval.__file__).parent / "tasks/pubmedqa/pubmedqa.yaml"
COMMIT = "13a7d15476092370cbabb6475390e7e69b74d2f2"  # of the branch refs/convert/parquet
CHOICES = ["yes", "no", "maybe"]


class Files(hub.Handler):
    """Serves the server's state, a dict from a path to its bytes."""

    def do_GET(self):
        content = self.server.state.get(self.route)
        if content is None:
            return self.reply(404, b"", {"X-Error-Code": "EntryNotFound"})
        headers = {"X-Repo-Commit": COMMIT, "ETag": hashlib.sha256(content).hexdigest()}
        return self.reply(200, content, headers)

    do_HEAD = do_GET


def hub_files(splits):
    """Lays out the splits as the Hub's Parquet copy of the harness's data set."""
    task, files = load_yaml(HARNESS_TASK, resolve_func=False), {}
    folder = f"/datasets/{task['dataset_path']}/resolve/{COMMIT}/{task['dataset_name']}"
    for split, rows in splits.items():
        pq.write_table(pa.Table.from_pylist(rows), content := io.BytesIO())
        files[f"{folder}/{split}/0000.parquet"] = content.getvalue()
    return files


def test_the_task_is_the_harnesss_own_apart_from_its_source():
    ours, theirs = (
        load_yaml(path)
        for path in (Path(lm_eval_tasks.__file__).with_name("pubmedqa.yaml"), HARNESS_TASK)
    )
    doc = {"QUESTION": "Why?", "CONTEXTS": ["So.", "Thus."]}
    del ours["custom_dataset"], theirs["dataset_path"], theirs["dataset_name"]

    assert ours.pop("doc_to_text")(doc) == theirs.pop("doc_to_text")(doc)
    assert ours == theirs


def test_the_test_split_is_scored_and_then_needs_no_network(model_dir, tmp_path):
    best = Chooser(reference.load(model_dir), model_dir)(
        "Abstract: So.\nThus.\nQuestion: Why?\nAnswer:", CHOICES
    )
    right, wrong = (
        {"QUESTION": "Why?", "CONTEXTS": ["So.", "Thus."], "final_decision": CHOICES[n]}
        for n in (best, best - 1)
    )
    files = hub_files({"train": [wrong] * 2, "validation": [wrong], "test": [right] * 3 + [wrong]})
    asked = ["evaluate", f"model.name={model_dir}", "suite=pubmedqa", "output_dir=out"]
    with hub.serving(Files, tmp_path / "home", files) as env:
        execute(SCRIPTS / "cluster-ds", *asked, cwd=tmp_path, env=env)
    entry = suites_in(tmp_path / "out")["pubmedqa"]

    assert (entry["rows"], entry["scores"]["acc"]) == (4, 0.75)
    with mock.patch.object(constants, "HF_HUB_CACHE", str(tmp_path / "home/hub")):
        assert constants.HF_HUB_OFFLINE
        assert load_splits()["test"].to_list() == [right] * 3 + [wrong]


def test_a_task_that_needs_a_loading_script_says_what_to_do(model_dir, tmp_path):
    (tmp_path / "old.py").write_text("")
    (tmp_path / "task.yaml").write_text("task: old\ndataset_path: old.py\n")
    message = evaluate(f"model.name={model_dir}", "suite=task.yaml", "output_dir=out", cwd=tmp_path)

    assert "needs a loading script" in message and "include_path" in message
