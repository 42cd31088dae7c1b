"""`finetune` is the command's own job, and `Run` gives what it stored."""

import json
import os
import signal
import threading

import datasets
import pandas as pd
import pytest
import torch
from peft import AutoPeftModelForCausalLM
from transformers import AutoModelForCausalLM, TrainerCallback

import cluster_ds
from tests.api.jobs import SETTINGS, STEPS, Notes, weights
from tests.support import reference, tiny
from tests.support.commands import Run, in_process


@pytest.fixture
def finetune(model_dir, data_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def call(*overrides, data=data_file, model=model_dir, output_dir="out", **arguments):
        overrides = [*SETTINGS, *overrides]
        return cluster_ds.finetune(
            data, model, output_dir=output_dir, overrides=overrides, **arguments
        )

    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    yield call
    signal.signal(signal.SIGINT, earlier)


def with_gaps(rows):
    """As pandas reads a file in which most rows have no input."""
    return pd.DataFrame([{k: v for k, v in row.items() if v} for row in rows], index=[7] * 60)


@pytest.mark.parametrize("form", [None, list, iter, with_gaps, datasets.Dataset.from_list])
def test_each_form_of_data_gives_the_commands_weights(finetune, command_run, data_file, form):
    run = finetune(data=form(tiny.ROWS) if form else data_file)

    assert weights(run.path) == weights(command_run)
    assert run.summary.eval_loss == Run(command_run).summary["eval_loss"]


def test_the_keywords_are_the_commands_keys(model_dir, tmp_path):
    keys = {"budget": 0.5, "lr": 0.02, "epochs": 3, "max_steps": 2, "global_batch": 4, "seed": 5}
    run = cluster_ds.finetune(
        tiny.ROWS[:40],
        model_dir,
        eval_data=pd.DataFrame(tiny.ROWS[40:]),
        output_dir=tmp_path / "a b, c=é",
        overrides={"optimizer.eps": 1e-5, "train.sample_answers": 0},
        selection="random",
        peft="lora",
        **keys,
    )
    stored = Run(tmp_path / "a b, c=é")
    config, train = stored.config, stored.config.train

    assert (config.selection.method, config.peft.method) == ("random", "lora")
    assert [config.selection.budget, config.optimizer.lr, train.epochs] == [0.5, 0.02, 3]
    assert [train.max_steps, train.global_batch, config.seed] == [2, 4, 5]
    assert (run.summary.rows_kept, run.summary.data["held_out"]) == (20, 20)
    # The rows were only in memory, and later commands can still read them.
    assert in_process("evaluate", f"run='{run.path}'", cwd=tmp_path) is None


def test_callbacks_see_the_steps_the_evaluations_and_the_end(finetune):
    run = Run(finetune(callbacks=[notes := Notes()]).path)
    steps = [("step", step["step"], step["loss"]) for step in run.metrics]

    assert notes.events == [
        *[("start", 0), ("plan", len(run.kept)), ("train",)],
        ("evaluate", 0, run.summary["eval_loss_before"]),
        *steps[:2],
        ("evaluate", 2, run.metrics[1]["eval_loss"]),
        *steps[2:],
        ("evaluate", STEPS, run.summary["eval_loss"]),
        ("end", "finished"),
    ]


def test_returning_true_ends_training_and_saves_the_model_of_that_step(finetune):
    run = finetune("schedule=constant", "optimizer.eps=1e-5", callbacks=[Notes(at=3)])

    assert (run.summary.status, run.summary.steps) == ("finished", 3)
    assert reference.Replay(Run(run.path), tiny.ROWS).error < 1e-4


def test_a_stop_before_training_still_gives_a_run_with_a_model(finetune):
    class GoodEnough(cluster_ds.Callback):
        def on_evaluate(self, step, loss):
            return True

    run = finetune(callbacks=[GoodEnough()])

    assert run.summary.steps == 1
    assert run.load_model()[0].config.model_type == "llama"


def test_the_step_that_a_callback_ends_on_can_be_the_best(finetune):
    run = finetune("train.keep_best=true", callbacks=[notes := Notes(at=3)])
    losses = {event[1]: event[2] for event in notes.events if event[0] == "evaluate"}

    assert losses[3] < losses[2]
    assert (run.summary.best_step, run.summary.eval_loss) == (3, losses[3])


def ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def ctrl_c_twice():
    ctrl_c()
    ctrl_c()


@pytest.mark.parametrize(
    ("then", "error", "status", "saved"),
    [
        (ctrl_c, KeyboardInterrupt, "interrupted", 3),
        (ctrl_c_twice, KeyboardInterrupt, "interrupted", 0),
        (lambda: 1 / 0, ZeroDivisionError, "failed", 3),
    ],
    ids=["Ctrl-C", "Ctrl-C twice", "an error in a callback"],
)
def test_a_stopped_job_resumes_to_the_same_weights(
    finetune, command_run, then, error, status, saved
):
    with pytest.raises(error):
        finetune(data=tiny.ROWS, callbacks=[first := Notes(3, then)])
    assert cluster_ds.load_run("out").summary.status == status
    run = finetune(data=tiny.ROWS, callbacks=[second := Notes()])

    assert (first.events[-1], second.events[0]) == (("end", status), ("start", saved))
    assert (run.summary.starts, weights(run.path)) == (2, weights(command_run))


def test_the_callers_own_handler_gets_sigterm_once_the_checkpoint_is_saved(finetune, tmp_path):
    seen = []
    earlier = signal.signal(signal.SIGTERM, lambda *_: seen.extend(tmp_path.glob("out/*/step-*")))
    try:
        with pytest.raises(KeyboardInterrupt):
            finetune(callbacks=[Notes(2, lambda: os.kill(os.getpid(), signal.SIGTERM))])
    finally:
        signal.signal(signal.SIGTERM, earlier)

    assert [path.name for path in seen] == ["step-000002"]


def test_it_runs_in_a_thread(finetune, command_run, tmp_path):
    thread = threading.Thread(target=finetune)
    thread.start()
    thread.join()

    assert weights(tmp_path / "out") == weights(command_run)


@pytest.mark.parametrize(
    "overrides",
    [["selection.budgett=0.5"], ["optimizer.beta1=2", "train.epochs=-1"], ["report_to=comet"]],
)
def test_a_bad_key_raises_the_commands_message(finetune, tmp_path, overrides):
    printed = in_process("train", *SETTINGS, *overrides, cwd=tmp_path)

    with pytest.raises(cluster_ds.UserError) as raised:
        finetune(*overrides)
    assert f"Error: {raised.value}" == printed
    assert not (tmp_path / "out").exists()


def test_a_misspelt_method_of_a_callback_is_named(finetune, log):
    class Misspelt(cluster_ds.Callback):
        def on_step_end(self, metrics):
            pass

    finetune(callbacks=[Misspelt()], max_steps=1)

    assert "Misspelt.on_step_end is never called" in log.text


@pytest.mark.parametrize(
    ("overrides", "arguments", "message"),
    [
        ([], {"data": "absent.jsonl"}, "absent.jsonl matches no file"),
        ([], {"data": []}, "data has no rows"),
        ([], {"data": None}, "data is of type NoneType"),
        ([], {"eval_data": datasets.DatasetDict()}, "eval_data is .* one split"),
        ([], {"data": pd.DataFrame([[1, 2]], columns=["a", "a"])}, "two columns named a"),
        ([], {"model": torch.nn.Linear(1, 1)}, "Give a hub id or a folder"),
        ([], {"lr": 0.1}, "overrides has optimizer.lr=0.01, which an argument sets too"),
        ([], {"callbacks": [TrainerCallback()]}, "instances of cluster_ds.Callback"),
        (["workers=2"], {}, "workers=2, but 1 were started"),
        (["dry_run=true"], {}, "cluster-ds train dry_run=true"),
    ],
)
def test_bad_arguments_name_the_cause(finetune, overrides, arguments, message):
    with pytest.raises(cluster_ds.UserError, match=message):
        finetune(*overrides, **arguments)


def test_a_failure_is_recorded_and_frees_the_folder_and_a_finished_run_is_kept(finetune):
    with pytest.raises(cluster_ds.UserError, match="not finite") as raised:
        finetune("optimizer=sgd", "optimizer.lr=1e38")
    summary = cluster_ds.load_run("out").summary
    assert (summary.status, summary.error) == ("failed", str(raised.value))

    finetune()
    with pytest.raises(cluster_ds.UserError, match="holds a finished run"):
        finetune()


def test_the_summary_has_every_key_of_its_file(command_run):
    summary = cluster_ds.load_run(command_run).summary
    stored = json.loads((command_run / "summary.json").read_text())

    assert {key: getattr(summary, key) for key in stored} == stored


@pytest.mark.parametrize(
    ("peft", "theirs"), [("none", AutoModelForCausalLM), ("lora", AutoPeftModelForCausalLM)]
)
def test_the_loaded_model_is_the_one_that_the_libraries_load(finetune, peft, theirs):
    run = finetune(peft=peft)
    state = torch.get_rng_state()
    model, tokenizer = run.load_model()
    assert torch.get_rng_state().equal(state)
    expected = theirs.from_pretrained(run.path / "model")
    question = [{"role": "user", "content": "Shout."}]
    prompt = tokenizer.apply_chat_template(
        question, add_generation_prompt=True, return_tensors="pt"
    )

    assert (type(model), model.training) == (type(expected), False)
    torch.testing.assert_close(model(**prompt).logits, expected(**prompt).logits)
    answers = [each.generate(**prompt, max_new_tokens=5).tolist() for each in (model, expected)]
    assert answers[0] == answers[1]


def test_a_loaded_model_answers_and_stops_at_its_templates_token(chatbot_run):
    model, tokenizer = cluster_ds.load_run(chatbot_run.folder).load_model()
    question = [{"role": "user", "content": "Say red."}]
    prompt = tokenizer.apply_chat_template(
        question, add_generation_prompt=True, return_tensors="pt"
    )
    tokens = model.generate(**prompt, max_new_tokens=12)[0, prompt.input_ids.shape[1] :]

    assert tokenizer.decode(tokens) == "red<|im_end|>"


def test_a_folder_that_is_no_run_is_refused(tmp_path):
    with pytest.raises(cluster_ds.UserError, match="is not a run's folder"):
        cluster_ds.load_run(tmp_path)
