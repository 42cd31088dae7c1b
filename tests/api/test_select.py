"""The public Python API, and the examples that document it."""

import shutil
from collections import Counter

import datasets
import hydra
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import cluster_ds
from tests.support import forked, reference, tiny
from tests.support.commands import CHECKOUT, Run

EXAMPLES = CHECKOUT / "examples"
SETTINGS = ["data.holdout=0", "selection.k=3", "selection.budget=0.5", "train.global_batch=12"]
SETTINGS += ["optimizer.lr=3e-4", "optimizer.eps=1e-6", "schedule=constant"]


@pytest.fixture(scope="module")
def run(model_dir, data_file, tmp_path_factory):
    """What the examples do, as a command."""
    folder = tmp_path_factory.mktemp("api")
    job = [f"model.name={model_dir}", f"data.path={data_file}", "output_dir=out"]
    forked.train(1, *job, *SETTINGS, cwd=folder)
    return Run(folder / "out")


@pytest.mark.parametrize("example", ["deepspeed_loop.py", "hf_trainer.py"])
def test_an_example_takes_the_update_of_the_formula(run, model_dir, data_file, tmp_path, example):
    plan = [run.folder] if example == "hf_trainer.py" else []
    options = {"program": EXAMPLES / example, "env": {"GLOO_SOCKET_IFNAME": "lo"}}
    forked.train(2, model_dir, data_file, *plan, "out", cwd=tmp_path, **options)
    theirs = Run(run.folder)
    theirs.folder = tmp_path / "out"

    assert [len(step["rows"]) for step in run.metrics] == [12, 12, 6]
    assert reference.Replay(theirs, tiny.ROWS).error < 1e-4


@pytest.mark.parametrize("form", [list, iter, datasets.Dataset.from_list])
def test_select_keeps_what_the_command_keeps(run, model_dir, form):
    plan = cluster_ds.select(form(tiny.ROWS), model_dir, k=3, budget=0.5)

    assert plan.kept_rows.tolist() == run.kept
    assert plan.weights.tolist() == run.plan["weights"]


def test_a_plan_from_python_can_be_loaded_and_trained_from(model_dir, data_file, tmp_path):
    state = torch.get_rng_state()
    with hydra.initialize(version_base=None):  # the caller's own Hydra is left as it was
        plan = cluster_ds.select(
            data_file, model_dir, method="random", budget=0.2, output_dir=tmp_path / "plan"
        )
        assert hydra.compose(overrides=["+a=1"]).a == 1
    assert torch.get_rng_state().equal(state)

    assert cluster_ds.load_plan(tmp_path / "plan").kept_rows.tolist() == plan.kept_rows.tolist()
    job = [f"model.name={model_dir}", f"data.path={data_file}", "selection.plan=plan"]
    forked.train(1, *job, "output_dir=out", cwd=tmp_path)
    assert sorted(Run(tmp_path / "out").metrics[0]["rows"]) == plan.kept_rows.tolist()


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (tiny.ROWS, {"budgett": 0.5}, "Did you mean selection.budget"),
        (tiny.ROWS, {"r": 2}, "selection.r=2.0 cannot be used"),
        ("absent.jsonl", {}, "absent.jsonl"),
        ({"train": tiny.ROWS}, {}, "one split of a data set"),
        ([], {}, "has no rows"),
    ],
)
def test_bad_arguments_raise_the_public_error(model_dir, data, settings, message):
    with pytest.raises(cluster_ds.UserError, match=message):
        cluster_ds.select(data, model_dir, **settings)


def test_select_does_not_replace_the_plan_of_a_run(run, model_dir, tmp_path):
    folder = shutil.copytree(run.folder, tmp_path / "run")

    with pytest.raises(cluster_ds.UserError, match="holds a run"):
        cluster_ds.select(tiny.ROWS, model_dir, output_dir=folder)


@given(*(st.integers(1, top) for top in (5, 9, 6, 9)), st.none() | st.integers(1, 4))
def test_averaged_micro_batches_weigh_each_row_as_the_formula_does(k, kept, share, workers, limit):
    index = np.arange(k * (kept + 1))
    weights = 1 + np.arange(k) / 10
    plan = cluster_ds.Plan("cluster", 2 * index, index % k, index * 0.0, index < k * kept, weights)
    sampler = cluster_ds.MicroBatchSampler(plan, k * share, workers=workers, max_rows=limit)
    slots, seen = sampler.accumulation_steps * workers, []

    assert len(sampler) == sampler.steps * slots
    for step in range(sampler.steps):
        factors = Counter()
        for batch in sampler[step * slots : (step + 1) * slots]:
            assert 0 < len(batch.rows) <= (limit or share)
            for row in batch.rows if batch.scale else ():
                factors[row] += batch.weight * batch.scale / len(batch.rows) / slots
        drawn = min(share, kept - step * share)
        assert factors == pytest.approx({row: weights[row // 2 % k] / k / drawn for row in factors})
        seen += factors
    assert sorted(seen) == list(range(0, 2 * k * kept, 2))


def test_the_docs_describe_every_public_name():
    page = (CHECKOUT / "docs/api.md").read_text(encoding="utf-8")

    for name in cluster_ds.__all__:
        assert getattr(cluster_ds, name).__name__ == name
        assert f"`{name}" in page


def test_rows_in_memory_that_have_splits_are_refused_unless_all_are_taken(model_dir):
    rows = [{**row, "split": "train" if n % 3 else "test"} for n, row in enumerate(tiny.ROWS)]
    with pytest.raises(cluster_ds.UserError, match=r"data\.split=all"):
        cluster_ds.select(rows, model_dir, method="random", budget=0.5)
    plan = cluster_ds.select(rows, model_dir, method="full", overrides=["data.split=all"])

    assert plan.kept_rows.tolist() == list(range(len(rows)))
