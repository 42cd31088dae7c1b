"""Runs whose adapters an earlier release built by other rules still open and resume."""

import shutil

import pytest
import torch
from peft import PeftModel
from safetensors.torch import load_file

import cluster_ds
from cluster_ds.run_dir.folder import RunFolder
from tests.support import forked, reference
from tests.support.commands import CHECKOUT, in_process
from tests.support.extent import slow

# Commit ea45008 ran these on one worker, each to its end and with a stop after its second step.
# The model is a gpt-oss with a head of its own.
SHARED = ["data.path=rows.jsonl", "selection=full", "peft=lora", "train.max_steps=4"]
SHARED += ["train.global_batch=4", "optimizer.lr=0.01", "optimizer.eps=1e-5", "zero.stage=1"]
SHARED += ["train.sample_answers=0", "cache_dir=cache"]
TARGETS = "peft.target_modules=[q_proj,c_attn,gate_up_proj,down_proj]"
JOBS = {
    "experts": ["model.name=model", "peft.r=2", TARGETS],  # it adapted only q_proj
    # This adapter has rows of the embedding alone. The run tuned the head's too, with dropout 0.1.
    "rows": ["model.name=rows/adapter", "peft.dropout=0"],
    "alora": ["model.name=alora/adapter"],
}


@pytest.fixture
def stored(tmp_path, monkeypatch):
    folder = shutil.copytree(CHECKOUT / "tests/stored/ea45008", tmp_path / "stored")
    shutil.copy(CHECKOUT / "tests/stored/v1/rows.jsonl", folder)
    monkeypatch.chdir(folder)
    return folder


def start_again(name, cwd, **options):
    return forked.train(1, *SHARED, *JOBS[name], f"output_dir={name}/stopped", cwd=cwd, **options)


@pytest.mark.parametrize("name", ["experts", "rows"])
def test_a_stopped_run_resumes_to_the_releases_weights(stored, name):
    result = start_again(name, stored)
    files = (f"{name}/{run}/model/adapter_model.safetensors" for run in ("stopped", "finished"))

    assert cluster_ds.load_run(f"{name}/stopped").summary.starts == 2
    # Another CPU rounds differently, so this cannot ask for the same bits.
    torch.testing.assert_close(*map(load_file, files), atol=2e-5, rtol=0)
    assert ("peft.dropout=0.0 has no effect" in result.stdout + result.stderr) == (name == "rows")


@pytest.mark.parametrize("name", JOBS)
def test_a_stopped_run_loads_with_the_weights_of_its_checkpoint(stored, name):
    file = RunFolder(stored / name / "stopped").checkpoints.latest().path / "deepspeed"
    saved = torch.load(file / "mp_rank_00_model_states.pt", weights_only=False)["module"]
    model, _ = cluster_ds.load_run(f"{name}/stopped").load_model()

    loaded = {f"causal_lm.{key}": p for key, p in model.named_parameters() if ".lora_" in key}
    torch.testing.assert_close(loaded, {key: t for key, t in saved.items() if ".lora_" in key})


@pytest.mark.parametrize("name", JOBS)
def test_a_finished_run_loads_as_peft_loads_it(stored, name, log):
    ids = torch.arange(1, 12)[None]
    model, _ = cluster_ds.load_run(f"{name}/finished").load_model()
    expected = PeftModel.from_pretrained(reference.load("model"), f"{name}/finished/model")

    torch.testing.assert_close(model(input_ids=ids).logits, expected(input_ids=ids).logits)
    assert ("may have trained wrongly" in log.text) == (name == "alora")


def test_an_adapter_that_peft_cannot_merge_is_refused_an_export(stored):
    error = in_process("export", "run=alora/finished", cwd=stored)

    assert "cannot be merged into its base, because it has alora_invocation_tokens" in error


@slow
@pytest.mark.parametrize("name", ["rows", "alora"])
def test_a_finished_job_of_a_sweep_stays_done(stored, name):
    shutil.copytree(f"{name}/finished", "sweep/0")
    result = forked.train(1, "-m", *SHARED, *JOBS[name], "output_dir=sweep", cwd=stored)

    assert "It is finished already" in result.stdout + result.stderr


@slow
def test_a_run_with_a_refused_option_says_how_to_get_at_it_and_stays_as_it_was(stored):
    def files():
        return {path: path.read_bytes() for path in stored.glob("alora/**/*") if path.is_file()}

    before, result = files(), start_again("alora", stored, fails=True)

    assert "An earlier release began the run" in result.stderr
    assert before.items() <= files().items()
