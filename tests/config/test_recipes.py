"""The paper's recipes and tables, run with only the model, the data and the size changed."""

import itertools
import shlex

import pytest
from transformers import AutoTokenizer

from cluster_ds.config.arguments import parse_arguments
from cluster_ds.config.compose import compose_jobs
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, Run, execute, read_lines

KEYS = ("optimizer.name", "optimizer.lr", "schedule.name", "schedule.warmup", "train.epochs")
KEYS += ("train.global_batch", "train.max_grad_norm", "zero.stage", "data.max_length")
PAPER = {
    "magicoder": ("adafactor", 5e-5, "linear", 15, 2, 512, 0, 0, 1214),
    "evol_instruct": ("adamw", 5e-5, "linear", 0.05, 2, 512, 1, 3, 2048),
    "medinstruct": ("adamw", 2e-5, "cosine", 0.03, 3, 128, 1, 3, 1024),
}
RECIPES = [*PAPER, "magicoder_13b", "medinstruct_13b"]
# Every recipe's columns at once; each must find its own.
ROWS = [
    {"problem": f"P{n}", "solution": "s" * (n % 5 + 1)}
    | {"instruction": f"I{n}", "input": "<noinput>", "output": row["output"]}
    for n, row in enumerate(tiny.ROWS[:24])
]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recipes")
    tiny.save_model(folder / "model")
    tiny.write_rows(folder / "rows.jsonl", ROWS)
    small = ["model.name=model", "data.path=rows.jsonl", "output_dir=out"]
    result = forked.train(2, "-m", f"recipe={','.join(RECIPES)}", *small, cwd=folder)
    return {name: Run(folder / f"out/{job}", result) for job, name in enumerate(RECIPES)}


@pytest.mark.parametrize("recipe", RECIPES)
def test_a_recipe_trains_with_the_papers_settings(runs, recipe):
    run, expected = runs[recipe], PAPER[recipe.removesuffix("_13b")]
    found = [run.config[section][name] for section, name in (key.split(".") for key in KEYS)]

    assert tuple(found) == expected
    assert (run.summary["status"], run.plan["k"], run.plan["n_rows"]) == ("finished", 4, 24)
    assert run.summary["rows_trained"] == len(run.kept) * run.config.train.epochs
    (shape,) = run.summary["data"]["sources"][0]["shapes"]
    assert ("prompt=problem" in shape) == recipe.startswith("magicoder")
    assert ("@@ Response" in run.summary["data"]["prompt"]) == recipe.startswith("magicoder")


def test_a_recipe_takes_data_with_other_columns(model_dir, data_file, tmp_path):
    job = ["recipe=magicoder", f"model.name={model_dir}", f"data.path={data_file}"]
    result = forked.train(
        1, "inspect", *job, "inspect.jsonl=true", cwd=tmp_path, program="cluster_ds"
    )
    (tmp_path / "lines").write_text(result.stdout)
    text = AutoTokenizer.from_pretrained(model_dir).decode(
        read_lines(tmp_path / "lines")[0]["input_ids"]
    )

    assert f"@@ Instruction\n{tiny.ROWS[0]['instruction']}" in text


def jobs_of(*arguments):
    printed = execute(
        CHECKOUT / "launch/paper.sh", *arguments, cwd=CHECKOUT, env={"LAUNCH": "echo"}
    )
    return [job.config for job in compose_jobs(parse_arguments("", shlex.split(printed.stdout)))]


def test_the_main_table_has_every_method_at_every_r():
    jobs = jobs_of("methods", "medinstruct", "seed=0")
    methods = ["cluster", "random", "uniform", "ifd", "less", "s2l"]

    found = [(job.selection.method, job.selection.r) for job in jobs]
    assert found == list(itertools.product(methods, [1, 0.75, 0.5]))
    assert {(job.model.name, job.evaluate.suite) for job in jobs} == {
        ("meta-llama/Llama-2-7b-hf", "medical")
    }


def test_a_table_has_three_seeds():
    jobs = jobs_of("batch", "magicoder_13b")

    found = [(job.train.global_batch, job.seed) for job in jobs]
    assert found == list(itertools.product([256, 512], [0, 1, 2]))
    assert (jobs[0].model.name, jobs[0].evaluate.suite) == (
        "codellama/CodeLlama-13b-Python-hf",
        "code",
    )


@pytest.mark.parametrize(
    ("table", "count"),
    [("full", 2), ("13b", 2), ("8gpus", 2), ("weighting", 2), ("pick", 3), ("k", 4), ("alpha", 4)],
)
def test_the_other_tables_compose(table, count):
    one_r = [] if table == "full" else ["selection.r=1"]

    assert len(set(map(repr, jobs_of(table, "magicoder", "seed=0", *one_r)))) == count
