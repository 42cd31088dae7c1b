"""A run that is stopped and started again ends where an undisturbed one does."""

import json
import shutil

import pytest
import torch

from tests.support import forked, reference, tiny
from tests.support.commands import Run, sweep, write_cases
from tests.support.extent import some
from tests.training.test_equivalence import ADAMW, LORA, TOLERANCE, on_stages

SHARED = {
    **ADAMW,
    "data.holdout": 0.1,
    "data.holdout_by": "position",  # exactly 6 rows
    "selection.budget": 0.3,  # K is left to follow the workers: 8 rows in each of 2 clusters
    "train.global_batch": 6,
    "train.epochs": 2,
    "train.save_every": 2,
    "train.keep_checkpoints": 3,
    "optimizer.weight_decay": 0.5,
    "schedule.name": "cosine",
    "schedule.warmup": 1,
}
DROPOUT = {"model.name": "gpt2"}
SGD = {"optimizer.name": "sgd", "optimizer.lr": 0.05, "optimizer.weight_decay": 0}
SAME_WORKERS = {
    **on_stages({"dropout": DROPOUT}),
    **on_stages({"lora": {**DROPOUT, **LORA, "peft.dropout": 0.1}}, some(3)),
    **on_stages({"float16": {"model.dtype": "float16"}}, some(0, of=(0, 2))),
    **on_stages({"bfloat16": {"model.dtype": "bfloat16"}}, some(3, of=(0, 3))),
    **on_stages({"offload": {"zero.offload": "cpu"}}, (3,)),
    "adafactor": {"optimizer.name": "adafactor"},
    "magicoder": {"optimizer.name": "adafactor", "model.dtype": "bfloat16"}
    | {"optimizer.master_weights": False},
    "8bit": {"optimizer.name": "adamw_8bit", "model.dtype": "bfloat16", "train.epochs": 1.7}
    | {"schedule.min_lr_ratio": 0.2},
    "whole": {**LORA, "peft.modules_to_save": "[embed_tokens,lm_head]", "zero.stage": 2},
    "qlora": {**LORA, "peft.method": "qlora", "zero.stage": 2},
    "balanced": {"selection.method": "balanced", "selection.resample": True, "selection.k": 3}
    | {"selection.embedding": "tokens", "train.loss": "token"},
    "resampled_in_order": {"selection.resample": True, "train.order": "matched"}
    | {"selection.budget": "null", "selection.budget_tokens": 700, "selection.pool": 2.5},
}
# Each worker draws its own dropout, so these have none.
OTHER_WORKERS = {
    **on_stages({"adamw": {}}, some(0, 3)),
    **on_stages({"adamw_lora": LORA, "sgd": SGD}, some(2, of=(2, 3))),
}
# Characters that DeepSpeed would take for a glob or a regular expression.
AWKWARD = "a+b [1] (é)"


def cases_in(cases, folder):
    return {
        name: {**case, "model.name": folder / "gpt2"} if "model.name" in case else case
        for name, case in cases.items()
    }


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("resume")
    tiny.save_model(folder / "gpt2", "gpt2", resid_pdrop=0.1, embd_pdrop=0.1, attn_pdrop=0.1)
    return folder


@pytest.fixture(scope="module")
def shared(model_dir, data_file):
    return {**SHARED, "model.name": model_dir, "data.path": data_file}


@pytest.fixture(scope="module")
def undisturbed(home, shared):
    return sweep(2, cases_in(SAME_WORKERS | OTHER_WORKERS, home), shared, home)


def stopped_copy(run, folder, step):
    """The run as a kill would have left it, some way past its checkpoint of `step`."""
    shutil.copytree(run.folder, folder)
    shutil.rmtree(folder / "model")
    for checkpoint in (folder / "checkpoints").iterdir():
        if int(checkpoint.name.removeprefix("step-")) > step:
            shutil.rmtree(checkpoint)
    summary = {**run.summary, "status": "running", "has_model": False}
    (folder / "summary.json").write_text(json.dumps(summary))
    (folder / "metrics.jsonl").write_bytes((run.folder / "metrics.jsonl").read_bytes()[:-20])
    return folder


@pytest.fixture(scope="module")
def resumed(home, shared, undisturbed):
    launched = {}

    def on(workers):
        if workers not in launched:
            launched[workers] = None
            cases = SAME_WORKERS if workers == 2 else OTHER_WORKERS
            folder = home / f"on{workers}"
            for job, name in enumerate(cases):
                stopped_copy(undisturbed[name], folder / AWKWARD / str(job), step=2)
            *arguments, _ = write_cases(cases_in(cases, home), shared, folder)
            result = forked.train(workers, *arguments, f"output_dir='{AWKWARD}'", cwd=folder)
            assert result.stderr.count("Resuming after step 2,") == len(cases)
            launched[workers] = {
                name: Run(folder / AWKWARD / str(job)) for job, name in enumerate(cases)
            }
        return launched[workers]

    return on


def weights_file(run):
    (file,) = (run.folder / "model").glob("*.safetensors")
    return file.read_bytes()


def without_times(run):
    return [{**step, "time": None} for step in run.metrics]


@pytest.mark.parametrize("case", SAME_WORKERS)
def test_on_the_same_workers_the_weights_are_the_same_to_the_bit(undisturbed, resumed, case):
    expected, run = undisturbed[case], resumed(2)[case]

    assert weights_file(run) == weights_file(expected)
    assert [step["step"] for step in run.metrics] == [1, 2, 3, 4, 5, 6]
    assert without_times(run) == without_times(expected)
    assert run.metrics[:2] == expected.metrics[:2]  # taken once
    for key in "id", "rows_trained", "tokens_trained", "eval_loss_before", "eval_loss":
        assert run.summary[key] == expected.summary[key]
    assert run.summary["seconds"]["train"] > expected.summary["seconds"]["train"]


@pytest.mark.parametrize("case", OTHER_WORKERS)
@pytest.mark.parametrize("workers", some(3, of=(1, 3)))
def test_on_other_workers_the_weights_follow_the_replay(undisturbed, resumed, workers, case):
    run = resumed(workers)[case]

    assert (run.config.workers, run.config.selection.k) == (workers, 2)
    assert [s["rows"] for s in run.metrics] == [s["rows"] for s in undisturbed[case].metrics]
    assert reference.Replay(run, tiny.ROWS).error < TOLERANCE
    names = sorted(path.name for path in (run.folder / "checkpoints").iterdir())
    assert names == ["step-000002", "step-000004", "step-000006"]


@pytest.fixture
def again(shared, undisturbed, tmp_path):
    """Starts a stopped copy of one run again, with more overrides."""
    stopped_copy(undisturbed["adamw_z0"], tmp_path / "out", step=4)

    def start(*overrides, fails=False):
        job = [f"{key}={value}" for key, value in shared.items()]
        return forked.train(1, *job, "output_dir=out", *overrides, cwd=tmp_path, fails=fails).stderr

    return start


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_changed_settings_are_refused_by_name_and_nothing_is_touched(again, tmp_path):
    before = contents(tmp_path / "out")
    stderr = again("optimizer.lr=0.5", "seed=3", "train.save_every=1", fails=True)

    assert "optimizer.lr was 0.01, and is now 0.5" in stderr
    assert "seed was 0, and is now 3" in stderr
    assert "save_every" not in stderr
    assert contents(tmp_path / "out") == before


def test_changed_rows_or_weights_are_refused_and_nothing_is_touched(again, tmp_path):
    before = contents(tmp_path / "out")
    tiny.write_rows(tmp_path / "edited.jsonl", [{**row, "output": "no"} for row in tiny.ROWS])
    tiny.save_model(tmp_path / "other", seed=1)
    stderr = again("data.path=edited.jsonl", "model.name=other", fails=True)

    assert "data.path gives other rows" in stderr
    assert "model.name gives other weights" in stderr
    assert contents(tmp_path / "out") == before


def test_moved_files_less_memory_and_a_damaged_checkpoint_do_not_stop_it(
    again, model_dir, data_file, tmp_path
):
    shutil.copytree(model_dir, tmp_path / "moved")
    shutil.copy(data_file, tmp_path / "moved.jsonl")
    (latest,) = (tmp_path / "out/checkpoints/step-000004").rglob("*.pt")
    latest.write_bytes(latest.read_bytes()[:-1])
    (tmp_path / "out/summary.json").write_text("{")  # K must still be that of two workers
    memory = ["train.micro_batch_tokens=50", "train.gradient_checkpointing=true"]
    stderr = again("model.name=moved", "data.path=moved.jsonl", *memory, "train.keep_checkpoints=1")

    assert "step-000004 is damaged, so step-000002 is used" in stderr
    assert "Embedding" not in stderr
    run = Run(tmp_path / "out")
    run.config.model.name = str(model_dir)
    assert reference.Replay(run, tiny.ROWS).error < TOLERANCE
    assert [path.name for path in (run.folder / "checkpoints").iterdir()] == ["step-000006"]


class Trap:
    def __reduce__(self):
        return open, ("sprung", "w")


def test_a_checkpoint_cannot_run_code(again, tmp_path):
    folder = tmp_path / "out/checkpoints/step-000004"
    (file,) = folder.rglob("*.pt")
    torch.save(Trap(), file)
    manifest = json.loads((folder / "checkpoint.json").read_text())
    manifest["files"][str(file.relative_to(folder))] = file.stat().st_size
    (folder / "checkpoint.json").write_text(json.dumps(manifest))

    assert "holds objects that a checkpoint has no use for" in again(fails=True)
    assert not (tmp_path / "sprung").exists()


def test_a_sweep_skips_its_finished_jobs(home, shared, undisturbed):
    before = contents(home / "out")
    arguments = write_cases(cases_in(SAME_WORKERS | OTHER_WORKERS, home), shared, home)
    stderr = forked.train(1, *arguments, cwd=home).stderr

    assert stderr.count("finished already") == len(undisturbed)
    assert contents(home / "out") == before
