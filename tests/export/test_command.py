"""An export is one plain model, with the outputs of what was trained."""

import json
import shutil

import pytest
import torch
from huggingface_hub import ModelCard
from markdown_it import MarkdownIt
from transformers import AutoTokenizer

from cluster_ds.config import ExportConfig
from cluster_ds.config.command_settings import parse_settings
from cluster_ds.errors import UserError
from cluster_ds.export.command import export
from tests.support import reference, tiny
from tests.support.commands import Run, cluster_ds, sweep
from tests.support.extent import some
from tests.training.test_equivalence import LORA, TOLERANCE, on_stages

NAME = "<img src=x onerror=alert(1)> `a|b` *c*.jsonl"
CASES = {
    **on_stages({"full": {}}, some(1, 3, of=(0, 1, 3))),
    **on_stages({"lora": LORA}, some(2, 3, of=(0, 2, 3))),
    "dora": {**LORA, "peft.method": "dora"},
    "qlora": {**LORA, "peft.method": "qlora"},
    "lora_on_tied_head": {**LORA, "peft.target_modules": "[q_proj,lm_head]"},
}
TEXT = torch.tensor([[0, 9, 40, 300, 17, 123]])


@pytest.fixture(scope="module")
def runs(model_dir, tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    tiny.write_rows(folder / NAME, tiny.ROWS)
    shared = {"model.name": model_dir, "data.path": f'"{NAME}"', "selection.budget": 0.3}
    shared |= {"optimizer.name": "sgd", "optimizer.lr": 0.1, "schedule.name": "constant"}
    shared |= {"train.global_batch": 4, "train.max_steps": 2, "train.save_every": 1}
    return sweep(2, CASES, shared, folder)


def exported(run, target, **settings):
    export(ExportConfig(run=str(run), output_dir=str(target), **settings))
    assert not (target / "adapter_config.json").exists()
    return reference.load(target)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("checkpoint", [None, "2"])
def test_it_has_the_outputs_of_the_tuned_model(runs, tmp_path, case, checkpoint):
    run = runs[case]
    model = exported(run.folder, tmp_path / "out", checkpoint=checkpoint)
    tuned = reference.load_tuned(run)(TEXT).logits
    untuned = reference.load_base(run.config)(TEXT).logits

    assert not getattr(model, "is_quantized", False)
    assert (model(TEXT).logits - tuned).norm() < 1e-3 * (untuned - tuned).norm()
    assert AutoTokenizer.from_pretrained(tmp_path / "out").eos_token == "</s>"


def test_an_earlier_checkpoint_has_the_weights_of_its_step(runs, tmp_path):
    exported(runs["full_z3"].folder / "checkpoints/step-000001", tmp_path / "model")
    run = Run(runs["full_z3"].folder)
    run.folder, run.metrics = tmp_path, run.metrics[:1]

    assert reference.Replay(run, tiny.ROWS).error < TOLERANCE
    assert "checkpoint after step 1." in (tmp_path / "model/README.md").read_text()


def test_the_command_writes_a_card_in_which_names_stay_text(runs):
    run = runs["lora_z2"]
    stdout = cluster_ds("export", "run=.", cwd=run.folder).stdout
    card = ModelCard.load(run.folder / "export/README.md")
    page = MarkdownIt("commonmark").enable("table").render(card.text)

    assert stdout == f"Exported to {run.folder / 'export'}\n"
    assert card.data.library_name == "transformers"
    assert "<img" not in page
    assert "<td><code>&lt;img src=x onerror=alert(1)&gt; `a|b` *c*.jsonl</code></td>" in page
    assert f"| 1 | {run.plan['sizes'][1]} | 9 | {run.plan['weights'][1]:.3f} |" in card.text
    assert "### Instruction:\n{instruction}\n\n### Response:\n" in card.text
    for fact in "18 of 59 rows", "budget: 0.3", "lr: 0.1", f"to {run.summary['eval_loss']:.3f}":
        assert fact in card.text


def test_an_unfinished_run_gives_its_last_checkpoint(runs, tmp_path):
    folder = shutil.copytree(runs["full_z1"].folder, tmp_path / "run")
    summary = {**runs["full_z1"].summary, "status": "interrupted"}
    (folder / "summary.json").write_text(json.dumps(summary))
    export(ExportConfig(run=str(folder)))

    assert (folder / "export-step-000002/model.safetensors").exists()


def test_an_adapter_is_merged_only_into_the_weights_it_was_trained_on(runs, model_dir, tmp_path):
    other = tiny.save_model(tmp_path / "other", seed=1)
    with pytest.raises(UserError, match="no longer has the weights"):
        exported(runs["lora_z2"].folder, tmp_path / "out", base=str(other))
    assert not (tmp_path / "out").exists()

    moved = shutil.copytree(model_dir, tmp_path / "moved")
    assert exported(runs["lora_z2"].folder, tmp_path / "out", base=str(moved))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "export run=DIR"),
        (["run=absent"], "is not a run's folder"),
        (["run=.."], "is a sweep"),
        (["run=.", "checkpoint=7"], "Give latest, or one of 1, 2"),
        (["run=.", "output_dir=model"], "is not empty"),
        (["run=.", "output_dir=config.yaml/out"], "cannot be written"),
        (["run=.", "seed=1"], "seed is not a key"),
        (["run=.", "verbose=perhaps"], "verbose=perhaps cannot be used"),
    ],
)
def test_what_cannot_be_exported_says_why(runs, monkeypatch, arguments, message):
    monkeypatch.chdir(runs["full_z1"].folder)

    with pytest.raises(UserError, match=message):
        export(parse_settings(ExportConfig, "export", arguments)[0])
