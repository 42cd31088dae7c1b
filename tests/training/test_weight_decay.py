"""Weight decay acts on the matrices that transformers' Trainer decays, and on nothing else."""

import json
import shutil

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM, Trainer

from cluster_ds.config import OptimizerConfig
from cluster_ds.training.optimizer import build_optimizer
from tests.support import reference, tiny
from tests.support.commands import sweep
from tests.support.extent import slow

SETTINGS = {"cohere": {"use_qk_norm": True}, "gpt_oss": {}, "gpt2": {}, "qwen3_next": {}}
SETTINGS |= {"mamba2": {}, "gemma3_text": {}, "xlnet": {}, "stablelm": {"qk_layernorm": True}}
# Makes a job group its parameters, and write its checkpoints, as the first releases did.
EARLIER_RELEASE = """
from cluster_ds.training import optimizer
optimizer._is_bias_or_norm = lambda *_: False
"""


@pytest.mark.parametrize("kind", SETTINGS)
def test_no_bias_or_norm_is_decayed_whatever_its_shape(kind):
    with torch.device("meta"):
        model = AutoModelForCausalLM.from_config(AutoConfig.for_model(kind, **SETTINGS[kind]))
    groups = build_optimizer(model, OptimizerConfig(name="adafactor", lr=1, weight_decay=0.1))
    decayed = {id(p) for g in groups.param_groups if g["weight_decay"] for p in g["params"]}
    by_trainer = set(Trainer.get_decay_parameter_names(None, model))

    for name, parameter in model.named_parameters():
        assert (id(parameter) in decayed) == (name in by_trainer and parameter.dim() > 1), name


@pytest.fixture
def job(tmp_path, data_file):
    base = tiny.save_model(tmp_path / "base", "cohere", use_qk_norm=True)
    shared = {"model.name": base, "data.path": data_file, "selection.method": "full"}
    shared |= {"train.max_steps": 3, "train.save_every": 1, "train.keep_checkpoints": 3}
    shared |= {"optimizer.lr": 1e-6, "optimizer.weight_decay": 1e5, "schedule.warmup": 0}
    cases = {f"z{stage}": {"zero.stage": stage} for stage in range(4)}
    cases["adafactor"] = {"optimizer.name": "adafactor"}
    return lambda **options: sweep(2, cases, shared, tmp_path, **options)


@slow
def test_the_norms_of_each_head_stay_on_every_stage(job):
    for run in job().values():
        attention = reference.load(run.folder / "model").model.layers[0].self_attn
        assert attention.q_norm.weight.dim() == 2
        assert (attention.q_norm.weight - 1).abs().max() < 1e-4


@slow
def test_a_checkpoint_of_an_earlier_release_goes_on_with_its_groups(job):
    runs = job(prelude=EARLIER_RELEASE)
    wanted = {n: load_file(run.folder / "model/model.safetensors") for n, run in runs.items()}
    for run in runs.values():
        file = run.folder / "checkpoints/step-000001/checkpoint.json"
        manifest = json.loads(file.read_text())
        del manifest["run"]["decays_all_matrices"]
        file.write_text(json.dumps(manifest))

    for step in 1, 2:  # the second checkpoint is one that the resumed run wrote
        for run in runs.values():
            for later in range(step + 1, 4):
                shutil.rmtree(run.folder / f"checkpoints/step-{later:06}")
            shutil.rmtree(run.folder / "model")
            summary = {**run.summary, "status": "interrupted", "has_model": False}
            (run.folder / "summary.json").write_text(json.dumps(summary))
        for name, run in job().items():
            found = load_file(run.folder / "model/model.safetensors")
            assert run.summary["status"] == "finished"
            torch.testing.assert_close(found, wanted[name], atol=0, rtol=0)
