"""A config file gives the job that the same settings give on the command line."""

import json
import shutil

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from cluster_ds.config import ExportConfig, GenerateConfig, ScoringConfig, flatten
from cluster_ds.config.arguments import parse_arguments
from cluster_ds.config.command_settings import parse_settings
from cluster_ds.config.compose import compose_jobs, to_yaml
from cluster_ds.errors import UserError
from cluster_ds.run_dir.run import Run
from tests.config.composing import jobs, refusal, values
from tests.support.commands import CHECKOUT, in_process

FILE = "recipe: best\npeft: lora\nselection:\n  budget: 0.3\n  k: 2\noptimizer: {lr: 1e-3}\n"
SAME = ["recipe=best", "peft=lora", "selection.budget=0.3", "selection.k=2", "optimizer.lr=1e-3"]


@pytest.mark.parametrize(
    "argv",
    [
        ["conf/my.yaml"],
        ["--local_rank=0", "conf/my.yaml"],
        ["--config-path", "conf", "--config-name", "my"],
        ["-cp=conf", "-cn", "my.yaml"],
        ["--config-dir", "conf", "--config-name", "my"],
        ["--config-name", "conf/my.yaml"],
    ],
    ids=" ".join,
)
def test_a_file_applies_its_groups_under_its_own_values(write, argv):
    write(FILE, "conf/my.yaml")
    found = values(*argv, "output_dir=out")

    assert found == values(*SAME, "output_dir=out")
    assert (found["selection.pick"], found["selection.k"]) == ("matched", 2)


@pytest.mark.parametrize(
    ("text", "typed", "same"),
    [
        ("peft: lora", "peft=none", ""),
        ("peft: {method: dora, r: 4}", "peft=lora", "peft=lora peft.r=4"),
        ("recipe: best", "recipe=none", ""),
        ("recipe: best", "selection=random", "recipe=best selection=random"),
        ("selection: {k: 8, budget: 0.5}", "recipe=best", "recipe=best selection.budget=0.5"),
        ("optimizer: sgd", "recipe=magicoder", "recipe=magicoder"),
        ("recipe: magicoder\noptimizer: sgd", "", "recipe=magicoder optimizer=sgd"),
        ("optimizer: {lr: 0.1}", "optimizer.lr=0.2", "optimizer.lr=0.2"),
        ("peft: lora\npeft.r: 4\noptimizer.lr: 0.1", "", "peft=lora peft.r=4 optimizer.lr=0.1"),
        ("seed: 3\ntrain:\npeft:\nwandb: {name: 'a${seed}'}", "seed=4", "seed=4 wandb.name=a4"),
        ("seed: ???", "seed=4", "seed=4"),
        ("# nothing yet", "", ""),
        # These forms were needed before a file lay on top of the defaults.
        ("seed: 3", "+peft=lora +optimizer.lr=0.1", "seed=3 peft=lora optimizer.lr=0.1"),
        ("seed: 3", "~seed", ""),
        ("defaults: [config, _self_]\nseed: 3", "peft=lora", "seed=3 peft=lora"),
        ("defaults: [cluster_ds_schema, peft: lora, _self_]", "", "peft=lora"),
        ("defaults: [_self_, recipe: best]\nselection: {k: 3}", "", "recipe=best"),
        ("defaults: [recipe: best]\nselection: {k: 3}", "", "recipe=best selection.k=3"),
    ],
)
def test_the_command_line_wins_over_the_file(write, text, typed, same):
    assert values(write(text), *typed.split()) == values(*same.split())


def test_groups_count_in_included_files_and_experiments_too(write):
    write("peft: lora\nrecipe: best\nseed: 1", "base.yaml")
    write("# @package _global_\nschedule: cosine\npeft: {method: dora}", "experiment/a.yaml")
    name = write("defaults: [base]\npeft: {r: 4}")
    same = ["recipe=best", "seed=1", "peft.r=4", "peft=lora"]

    assert values(name) == values(*same)
    assert values(name, "+experiment=a") == values(*same, "schedule=cosine", "peft=dora")
    assert values(name, "+experiment=a", "peft=qlora")["peft.method"] == "qlora"
    assert values("base.yaml", write("seed: 2", "r=1/more.yml"))["seed"] == 2


def test_a_folder_beside_the_file_does_not_hide_a_key(write):
    write("", "output_dir/notes.txt")

    assert values(write("seed: 1"), "output_dir=x")["output_dir"] == "x"


KEYS = {
    "seed": st.integers(0, 99),
    "optimizer.lr": st.floats(1e-9, 1),
    "train.gradient_checkpointing": st.booleans(),
    "peft.target_modules": st.lists(st.sampled_from(["q", "k"]), min_size=1, max_size=2),
    "wandb.name": st.text("a b,=é:#'\"\\", min_size=1, max_size=6),
}


@settings(max_examples=8)
@given(st.fixed_dictionaries({}, optional=KEYS), st.fixed_dictionaries({}, optional=KEYS))
def test_each_key_has_the_value_of_the_last_layer_that_sets_it(tmp_path_factory, filed, typed):
    file = tmp_path_factory.mktemp("layers") / "my.yaml"
    file.write_text(yaml.safe_dump(filed))
    found = values(file, json.dumps(typed))

    assert {key: found[key] for key in filed | typed} == filed | typed


@pytest.mark.parametrize(
    "saved",
    [
        FILE.encode("utf-8-sig"),
        FILE.replace("\n", "\r\n").encode("utf-16"),
        FILE.encode("utf-32"),
        FILE.replace("\n", "\r").encode(),
        f"# réglages\n{FILE}".encode("cp1252"),
        f"```yaml\n{FILE}```\n".encode(),
        f"---\n{FILE}".replace("\n  ", "\n\xa0\xa0").encode(),
    ],
    ids=["BOM", "UTF-16", "UTF-32", "CR", "cp1252", "fence", "no-break spaces"],
)
def test_a_file_reads_alike_however_it_was_saved(write, saved):
    assert values(write(saved)) == values(write(FILE, "clean.yaml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("selection: {alpah: 2}\nlr: 1", "(?s)2 problems.*selection.alpha.*optimizer.lr"),
        ("train: {epochs: many}", "In my.yaml, train.epochs=many cannot be used"),
        ("peft: lorra", "peft=lorra is not known. Give one of dora, lora"),
        ("recipe: fast", "recipe=fast is not known"),
        ("model: gpt2", "model is a section, not a key. Set one of model.name"),
        ("peft: lora\npeft: {r: 4}", "line 2: .*name the option in it as method"),
        ("seed: 1\nseed: 2", "line 2: found duplicate key seed"),
        ("peft.r: 2\npeft: {r: 4}", "peft.r is set twice"),
        ("train:\n\tepochs: 2", "line 2: .*Indent with spaces"),
        ("seed: 1\n---\nseed: 2", "line 2"),
        ("- a\n- b", "holds no keys"),
        ("seed: ???", "leaves seed open"),
        ("seed: ${nowhere}", "nowhere"),
        ("defaults: [other]", "names other, which is not beside it"),
        ("output_dir: réglé".encode("cp1252"), "Save the file as UTF-8"),
    ],
)
def test_a_fault_in_a_file_is_named(write, text, message):
    with pytest.raises(UserError, match=message):
        jobs(write(text))


@pytest.mark.parametrize(
    "run", sorted(path.parent for path in CHECKOUT.glob("tests/stored/*/*/config.yaml")), ids=str
)
def test_a_stored_run_means_what_it_meant(run):
    (job,) = compose_jobs(parse_arguments("", ["--config-path", str(run)]))

    assert flatten(job.config) == flatten(Run.open(run).config)


def test_a_stored_recipe_is_a_record_and_is_not_applied_again(write, capsys):
    stored = yaml.safe_load(to_yaml(jobs("recipe=magicoder")[0].config))
    del stored["optimizer"]["master_weights"]  # the release that had no such key kept them
    stored["data"]["template"] = "${prompt} \\${x}"
    write(yaml.safe_dump(stored), "run/config.yaml")
    write("{}", "run/summary.json")
    found = values("run/config.yaml")

    assert found["recipe"] == "magicoder" and found["optimizer.master_weights"]
    assert found["data.template"] == "${prompt} \\${x}"
    assert values("run/config.yaml", "optimizer=sgd")["optimizer.name"] == "sgd"
    assert "another recipe cannot" in refusal("run/config.yaml", "recipe=best")

    edited = write(to_yaml(jobs()[0].config).replace("recipe: none", "recipe: best"))
    assert "recipe: best has no effect" in jobs(edited)[0].warnings[0]
    assert values(edited, "recipe=best") == values("recipe=best")


def test_the_other_commands_take_a_file_of_their_own_keys(write):
    name = write("run: runs/a\nsuite: [loss, answers]\nlimit: 5\ndata: {eval_path: t.jsonl}")
    own, shared = parse_settings(ScoringConfig, "evaluate", [name, "limit=7"], ["data."])
    assert (own.run, own.suite, own.limit) == ("runs/a", ["loss", "answers"], 7)
    assert shared == {"data.eval_path": "t.jsonl"}

    write("run: a\nprompt: 'What, then, is \"x=1\"?'")
    own, _ = parse_settings(GenerateConfig, "generate", ["-cp", ".", "-cn", "my"], texts=["prompt"])
    assert own.prompt == 'What, then, is "x=1"?'
    with pytest.raises(UserError, match="Did you mean dtype"):
        parse_settings(ExportConfig, "export", [write("run: a\ndtyp: float32")])


def test_the_other_commands_read_the_run_of_a_training_file(write, tmp_path):
    name = write("peft: lora\nmodel: {name: m}\nevaluate: {limit: 5}\noutput_dir: out")
    with pytest.raises(UserError, match="Train first"):
        parse_settings(ExportConfig, "export", [name])

    shutil.copytree(next(CHECKOUT.glob("tests/stored/v1/*/config.yaml")).parent, "out")
    own, shared = parse_settings(ScoringConfig, "evaluate", [name], ["data."])
    assert (own.run, own.limit, shared) == ("out", 5, {})
    assert parse_settings(ExportConfig, "export", [name, "run=b"])[0] == ExportConfig(run="b")
    assert in_process("report", name, cwd=tmp_path) is None
    assert (tmp_path / "out/report.html").exists()


EXAMPLES = {"chat_lora": 1, "full_8_gpus": 1, "tool_calls": 1, "sweep": 6, "optuna": 2}


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_example_composes(name, monkeypatch):
    monkeypatch.chdir(CHECKOUT)
    found = jobs(f"examples/{name}.yaml")

    assert [(job.problems, job.warnings) for job in found] == [((), ())] * EXAMPLES[name]
    assert {f.stem for f in CHECKOUT.glob("examples/*.yaml")} == {*EXAMPLES, "wandb_sweep"}
