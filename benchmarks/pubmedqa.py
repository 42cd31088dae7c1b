"""Tunes a model on PubMedQA, and scores it with both `cluster-ds evaluate` and `lm_eval`.

python -m benchmarks.pubmedqa ori_pqal.json test_ground_truth.json

With --check-hub, it only compares the questions that `suite=medical` downloads with these files.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import lm_eval
import yaml

from cluster_ds.evaluation.lm_eval_tasks.pubmedqa import load_splits

COLUMNS = ("QUESTION", "CONTEXTS", "final_decision")


def write_lines(path: Path, rows: list[dict[str, Any]]) -> None:
    path.write_text("".join(json.dumps(row) + "\n" for row in rows))


def prepare(labelled: dict[str, Any], test_ids: set[str], folder: Path) -> None:
    """Writes the test split, a harness task that reads it, and the other rows for training.

    The training rows use the same prompt as the harness's PubMedQA task.
    """
    rows = {key: {name: row[name] for name in COLUMNS} for key, row in labelled.items()}
    write_lines(folder / "test.jsonl", [row for key, row in rows.items() if key in test_ids])
    train_rows = [
        {
            "prompt": "Abstract: {}\nQuestion: {}\nAnswer:".format(
                "\n".join(row["CONTEXTS"]), row["QUESTION"]
            ),
            "completion": f" {row['final_decision']}",
        }
        for key, row in rows.items()
        if key not in test_ids
    ]
    write_lines(folder / "train.jsonl", train_rows)
    task = {
        "include": str(Path(lm_eval.__file__).parent / "tasks/pubmedqa/pubmedqa.yaml"),
        **{"task": "pubmedqa", "dataset_path": "json", "dataset_name": None},
        **{"training_split": None, "validation_split": None},
        "dataset_kwargs": {"data_files": {"test": str(folder / "test.jsonl")}},
    }
    (folder / "tasks").mkdir()
    (folder / "tasks/pubmedqa.yaml").write_text(yaml.safe_dump(task))


def check_hub(labelled: dict[str, Any], test_ids: set[str]) -> bool:
    """Returns whether the Hub's test split has exactly the authors' test questions."""
    hub, authors = (
        Counter(json.dumps([row[name] for name in COLUMNS]) for row in rows)
        for rows in (load_splits()["test"], (labelled[key] for key in test_ids))
    )
    print(f"The Hub has {hub.total()} test questions, and the authors have {authors.total()}.")
    print(f"{(hub & authors).total()} are the same in question, abstract and answer.")
    return hub == authors


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("labelled", type=Path, help="the 1,000 labelled questions, by PubMed id")
    parser.add_argument("test", type=Path, help="the test split's answers, by PubMed id")
    parser.add_argument("overrides", nargs="*", help="for training, such as model.name=…")
    parser.add_argument("--check-hub", action="store_true", help="only compare the questions")
    arguments = parser.parse_args()
    labelled, answers = (json.loads(p.read_bytes()) for p in (arguments.labelled, arguments.test))
    if arguments.check_hub:
        sys.exit(not check_hub(labelled, set(answers)))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        prepare(labelled, set(answers), folder)
        job = [f"data.path={folder}/train.jsonl", "data.template=none", "selection.budget=0.3"]
        job += [f"output_dir={folder}/run", "wandb.mode=disabled", *arguments.overrides]
        scoring = [f"run={folder}/run", "suite=pubmedqa", f"include_path={folder}/tasks"]
        harness_args = ["--model", "hf", "--model_args", f"pretrained={folder}/run/model"]
        harness_args += ["--tasks", "pubmedqa", "--include_path", f"{folder}/tasks"]
        for command in (
            ["cluster_ds", "train", *job],
            ["cluster_ds", "evaluate", *scoring],
            ["lm_eval", *harness_args, "--device", _device(), "--output_path", f"{folder}/own"],
        ):
            subprocess.run([sys.executable, "-m", *command], check=True)
        ours = json.loads((folder / "run/scores.json").read_text())["suites"]["pubmedqa"]
        (results,) = folder.glob("own/**/results*.json")
        theirs = json.loads(results.read_text())["results"]["pubmedqa"]["acc,none"]

    answer, count = Counter(answers.values()).most_common(1)[0]
    print(f"\n{ours['rows']} questions; always answering {answer} gets {count / len(answers):.3f}")
    print(f"cluster-ds evaluate: {ours['scores']['acc']:.3f}\nlm_eval: {theirs:.3f}")
    sys.exit(ours["scores"]["acc"] != theirs)


def _device() -> str:
    import torch

    return "cuda" if torch.cuda.is_available() else "cpu"


if __name__ == "__main__":
    main()
