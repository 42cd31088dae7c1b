"""Runs `cluster-ds evaluate`, and writes the small tasks that it is run on."""

import json

import torch
import yaml
from transformers import AutoTokenizer

from tests.support import reference, tiny
from tests.support.commands import in_process


def evaluate(*arguments, cwd):
    return in_process("evaluate", *arguments, cwd=cwd)


def suites_in(folder, name="scores.json"):
    return json.loads((folder / name).read_text())["suites"]


class Chooser:
    """Finds the choice that a model gives the highest likelihood, without using the harness."""

    def __init__(self, model, folder):
        self._model, self._tokenizer = model.eval(), AutoTokenizer.from_pretrained(folder)

    @torch.no_grad()
    def __call__(self, prompt, choices):
        given, costs = len(self._tokenizer(prompt).input_ids), []
        for choice in choices:
            ids = self._tokenizer(f"{prompt} {choice}").input_ids
            loss = reference.row_loss(self._model, ids, [-100] * given + ids[given:])
            costs.append(loss.item() * (len(ids) - given))
        return costs.index(min(costs))


def write_task(folder, name, docs, **settings):
    """Writes a harness task whose data is a local file, and returns its path."""
    folder.mkdir(exist_ok=True)
    data = str(tiny.write_rows(folder / f"{name}.jsonl", docs))
    files = dict.fromkeys(("train", "validation", "test", "dev"), data)
    task = {"task": name, "dataset_path": "json", "dataset_name": None, **settings}
    task["dataset_kwargs"] = {"data_files": files, "cache_dir": str(folder / "cache")}
    (folder / f"{name}.yaml").write_text(yaml.safe_dump(task))
    return folder / f"{name}.yaml"
