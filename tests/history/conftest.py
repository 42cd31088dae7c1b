"""Two weeks of one job on an export that grows, and jobs on several sources."""

import json
import random
from types import SimpleNamespace

import pytest

from tests.support import forked, tiny
from tests.support.commands import Run, in_process

SKIPPED, COPY, ORIGINAL, LISTED = 3, 9, 8, 5
KEYS = "selection.k=3 selection.budget=0.2 selection.resample=true train.epochs=3 data.holdout=0.15"
KEYS += f" selection.deduplicate=true train.sample_answers=0 data.drop_rows=[{LISTED}]"


def export(count):
    """The first rows are the same for any `count`."""
    tasks = [tiny.task_rows(task, 60) for task in ("add", "reverse", "label")]
    rows = [row for turn in zip(*tasks, strict=True) for row in turn][:count]
    rows[SKIPPED], rows[COPY] = {**rows[SKIPPED], "output": ""}, rows[ORIGINAL]
    return [{"ticket": f"T-{n:03}", **row} for n, row in enumerate(rows)]


@pytest.fixture(scope="session")
def weeks(model_dir, tmp_path_factory):
    """In the second week, rows were added, two were removed, and the file was shuffled."""
    folder = tmp_path_factory.mktemp("weeks")
    first, second = export(150), export(180)
    del second[20:22]
    random.Random(0).shuffle(second)
    runs = []
    for name, rows in ("first", first), ("second", second):
        tiny.write_rows(folder / "rows.jsonl", rows)
        keys = [f"model.name={model_dir}", f"data.path={folder / 'rows.jsonl'}", *KEYS.split()]
        forked.train(1, *keys, f"seed={len(runs)}", f"output_dir={name}", cwd=folder)
        run = Run(folder / name)
        run.data, run.trained = rows, {row for step in run.metrics for row in step["rows"]}
        run.held_out = json.loads((run.folder / "row_losses.json").read_text())["rows"]
        runs.append(run)
    tiny.write_rows(folder / "first.jsonl", first)
    return SimpleNamespace(folder=folder, first=runs[0], second=runs[1])


@pytest.fixture
def command(tmp_path, capfd):
    """Runs `cluster-ds`, and returns its error or else what it printed, on one line."""

    def run(*arguments):
        capfd.readouterr()
        error = in_process(*arguments, cwd=tmp_path)
        printed = capfd.readouterr()
        return error or " ".join(f"{printed.out} {printed.err}".split())

    return run
