"""Every name in `peft.target_modules` gets an adapter, or is named in an error."""

import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import GptOssConfig, GptOssForCausalLM

from cluster_ds.config import Config, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_lora
from cluster_ds.models.lora_targets import check_targets
from cluster_ds.models.saved_adapter import SavedAdapter
from tests.models.test_token_rows import TEXT, with_untrained_eos
from tests.support import forked, reference, tiny
from tests.support.commands import in_process, sweep
from tests.support.extent import slow, some
from tests.training import test_equivalence as equivalence

EXPERTS = ["gate_up_proj", "down_proj"]
USUAL = ["q_proj", "gate_proj", "up_proj", "down_proj"]
FUSED = {"model.name": "gpt_oss", "peft.target_modules": "[q_proj,gate_up_proj,down_proj]"}
JOBS = {
    **equivalence.on_stages({"experts": FUSED}, some(3)),
    "embedding": {"model.name": "untrained", "peft.target_modules": "[q_proj,embed_tokens]"},
    "rows": {"model.name": "untrained"},
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("targets")
    for name in "llama", "mixtral", "qwen3_moe", "qwen3_5_moe", "llama4_text":
        tiny.save_model(folder / name, name)
    sizes = {"hidden_size": 32, "intermediate_size": 24, "head_dim": 8, "num_local_experts": 4}
    sizes |= {"num_hidden_layers": 2, "num_attention_heads": 4, "num_key_value_heads": 2}
    settings = GptOssConfig(vocab_size=tiny.VOCABULARY, initializer_range=0.2, **sizes)
    torch.manual_seed(0)
    own = {"gpt_oss": GptOssForCausalLM(settings), "untrained": with_untrained_eos("llama")}
    for name, model in own.items():
        model.save_pretrained(folder / name)
        tiny.make_tokenizer().save_pretrained(folder / name)
    return folder


def adapted(folder, targets):
    model = load_model(Config(model=ModelConfig(name=str(folder), dtype="float32")), Workers())
    config = PeftConfig(method="lora", r=2, target_modules=targets)
    check_targets(model, config)
    add_lora(model, config, seed=0)
    return model.causal_lm


@pytest.mark.parametrize(
    ("name", "targets", "weights"),
    [
        *(
            (name, ["q_proj", *EXPERTS], EXPERTS)
            for name in ("gpt_oss", "mixtral", "qwen3_moe", "qwen3_5_moe", "llama4_text")
        ),
        ("gpt_oss", ["experts.down_proj"], ["down_proj"]),
        ("qwen3_moe", USUAL, EXPERTS),
        ("mixtral", ["w1", "w2", "w3", "gate"], [*EXPERTS, "weight"]),
    ],
)
def test_named_experts_are_adapted_and_can_be_gone_on_from(home, tmp_path, name, targets, weights):
    model = adapted(home / name, targets)
    model.save_pretrained(tmp_path)
    saved = SavedAdapter.read(tmp_path)

    assert {key.rpartition(".")[2] for key in model.targeted_parameter_names} == set(weights)
    assert saved.continued(PeftConfig(method="lora", target_modules=targets)).r == 2
    for other in [*targets, "v_proj"], targets[:-1] or ["gate_up_proj"]:
        with pytest.raises(UserError, match="but the adapter"):
            saved.continued(PeftConfig(method="lora", target_modules=other))


@pytest.mark.parametrize(
    ("name", "targets", "message"),
    [
        ("llama", ["q_proj", "v_prj", "c_attn"], "no layer is called c_attn or v_prj. .* v_proj"),
        ("gpt_oss", USUAL, "no layer is called gate_proj or up_proj. .* gate_up_proj"),
        ("mixtral", USUAL, "no layer is called gate_proj or up_proj. .* gate_up_proj"),
        ("qwen3_moe", ["q_proj", "up_proj"], "fused into gate_up_proj"),
    ],
)
def test_a_target_that_matches_nothing_is_named(home, name, targets, message):
    with pytest.raises(UserError, match=message):
        adapted(home / name, targets)


@pytest.mark.parametrize("name", ["gpt_oss", "mixtral", "llama"])
def test_the_job_says_if_the_default_targets_leave_the_experts_out(home, name, log):
    adapted(home / name, None)

    assert ("experts get no adapter" in log.text) == (name == "gpt_oss")


@pytest.fixture(scope="module")
def runs(home, data_file):
    shared = {**equivalence.SHARED, **equivalence.LORA, "data.path": data_file, "train.epochs": 1}
    return sweep(2, JOBS, {**shared, "selection.method": "random"}, home)


@pytest.mark.parametrize("job", [job for job in JOBS if job != "rows"])
def test_a_job_makes_pefts_update_and_exports_it(home, runs, tmp_path, job):
    targets = {"target_modules": ["q_proj"], "target_parameters": EXPERTS}
    if job == "embedding":
        targets = {"target_modules": ["q_proj", "embed_tokens"]}
    base = reference.load(home / JOBS[job]["model.name"])
    torch.manual_seed(0)
    model = get_peft_model(base, LoraConfig(r=4, lora_alpha=8, **targets))

    assert reference.Replay(runs[job], tiny.ROWS, model=model).error < equivalence.TOLERANCE
    arguments = f"run={runs[job].folder}", f"output_dir={tmp_path}/out"
    assert in_process("export", *arguments, cwd=home) is None
    logits = reference.load(tmp_path / "out")(TEXT).logits
    torch.testing.assert_close(logits, model(TEXT).logits, atol=2e-4, rtol=0)


def test_only_an_adapter_that_vllm_refuses_comes_with_the_command_that_exports_it(home, runs):
    (line,) = (line for line in runs["rows"].result.stderr.splitlines() if "vLLM" in line)

    assert in_process(*line.partition("cluster-ds ")[2].split(), cwd=home) is None
    assert (runs["rows"].folder / "export/model.safetensors").exists()


def test_an_adapter_on_the_embedding_alone_warns_of_an_untrained_head(runs):
    warnings = runs["embedding"].summary["warnings"]

    assert any("the embedding and not the head" in warning for warning in warnings)
    assert not any("never learn" in warning for warning in runs["rows"].summary["warnings"])


@slow
def test_a_job_with_a_misspelt_target_fails(home, data_file, tmp_path):
    job = f"model.name={home}/llama", f"data.path={data_file}", "peft=lora"
    result = forked.train(1, *job, "peft.target_modules=[q_proj,v_prj]", cwd=tmp_path, fails=True)

    assert "no layer is called v_prj" in result.stderr
