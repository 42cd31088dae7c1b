"""The schema is the one place that declares a key, a selection method or an optimiser."""

import re
from pkgutil import resolve_name

import pytest
from transformers import AutoTokenizer

from cluster_ds.config import Config, flatten, with_overrides
from cluster_ds.config.choices import METHODS, OPTIMIZERS
from cluster_ds.config.diff import changed_settings
from cluster_ds.config.reference import with_current_tables
from tests.support import forked, reference, tiny
from tests.support.commands import CHECKOUT, Run


def page(name):
    return (CHECKOUT / "docs" / name).read_text(encoding="utf-8")


def test_the_tables_of_keys_are_current():
    for name in "configuration.md", "serving.md":
        assert with_current_tables(page(name)) == page(name), "make docs"


def test_a_stale_description_is_rewritten():
    stale = page("configuration.md").replace("LoRA's rank.", "Something else.")

    assert stale != page("configuration.md") == with_current_tables(stale)


@pytest.mark.parametrize(("group", "table"), [("selection", METHODS), ("optimizer", OPTIMIZERS)])
def test_every_choice_has_its_function_and_is_documented(group, table):
    (row,) = re.findall(rf"^\| `{group}=` \|(.*)", page("configuration.md"), re.M)

    assert set(re.findall(r"`(\w+)`", row)) == set(table)
    assert all(callable(resolve_name(entry.function)) for entry in table.values())


def test_a_methods_own_keys_exist():
    names = {key.split(".")[1] for key in flatten(Config()) if key.startswith("selection.")}

    assert {name for method in METHODS.values() for name in method.own_keys} <= names


def test_ignoring_a_key_does_not_ignore_those_that_start_like_it():
    changed = with_overrides(Config(), {"selection.r": 0.5, "selection.resample": True})

    assert changed_settings(Config(), changed, ignored=["selection.r"]) == [
        "selection.resample was false, and is now true"
    ]


def test_the_docs_example_of_a_new_method_works(model_dir, data_file, tmp_path):
    section = page("architecture.md").partition("### A selection method")[2]
    module, entry = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    (tmp_path / "hardest.py").write_text(module)
    add_both = (
        "import cluster_ds.selection.methods as methods\n"
        "from cluster_ds.config.choices import METHODS, Method\n"
        f"methods.__path__.append({str(tmp_path)!r})\n"
        f"METHODS.update({{{entry}}})\n"
    )
    job = [f"model.name={model_dir}", f"data.path={data_file}", "data.holdout=0", "output_dir=out"]
    forked.train(
        2, *job, "selection=hardest", "selection.budget=0.25", cwd=tmp_path, prelude=add_both
    )
    run, tokenizer = Run(tmp_path / "out"), AutoTokenizer.from_pretrained(model_dir)
    model = reference.load(model_dir)
    losses = [reference.row_loss(model, *reference.tokens(tokenizer, r)).item() for r in tiny.ROWS]

    assert sorted(losses[row] for row in run.kept) == pytest.approx(sorted(losses)[-15:])
    assert run.summary["steps"] == 1
    assert "selection=hardest" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
