"""Each option of a saved adapter gives peft's own loss and update, or is refused by its name."""

import dataclasses
import json
import shutil

import peft
import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file

from cluster_ds.config import Config, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.models import adapter_options
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_adapter, merge_adapter
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.saved_adapter import SavedAdapter
from cluster_ds.models.saving import save_model
from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process, sweep, write_cases
from tests.support.extent import slow, some
from tests.training import test_equivalence as equivalence
from tests.training.checkpoint.test_resume import stopped_copy

pytestmark = pytest.mark.filterwarnings("ignore:::peft")

ROWS = list(tiny.random_examples([12, 3, 20]))
TEXT = torch.tensor(ROWS[2].input_ids).long()[None]
A, B, C = (int(token) for token in ROWS[2].input_ids[[1, 2, 3]])
# The Llama ties its head to its embedding. The Phi does not, and all of its layers have biases.
BASES = ("llama", "phi", "gpt2", "mixtral")
GROWN = tiny.VOCABULARY + 2
EXPERTS = ["gate_up_proj", "down_proj"]
TIED = {"ensure_weight_tying": True}
BLOCKS = {"target_modules_bd_a": ["q_proj"], "target_modules_bd_b": ["v_proj"], "nblocks": 2}
TRAINED = {
    "plain": ("llama", {}),
    "rslora": ("llama", {"use_rslora": True}),
    "dora": ("llama", {"use_dora": True}),
    "qalora": ("llama", {"use_qalora": True, "qalora_group_size": 4}),
    "bdlora": ("llama", {"use_bdlora": BLOCKS}),
    "patterns": ("llama", {"rank_pattern": {"q_proj": 3}, "alpha_pattern": {"v_proj": 11}}),
    "one_layer": ("llama", {"layers_to_transform": [1], "layers_pattern": "layers"}),
    "excluded": ("llama", {"exclude_modules": ["layers.0.self_attn.q_proj"]}),
    "conv1d": ("gpt2", {"target_modules": ["c_attn", "c_proj"], "fan_in_fan_out": True}),
    "experts": ("mixtral", {"target_parameters": EXPERTS}),
    "lora_bias": ("phi", {"lora_bias": True}),
    "all_biases": ("phi", {"bias": "all"}),
    "own_biases": ("phi", {"bias": "lora_only"}),
    "embedding": ("llama", {"target_modules": ["q_proj", "embed_tokens"]}),
    "head": ("phi", {"target_modules": ["q_proj", "lm_head"]}),
    "whole_mlp": ("llama", {"modules_to_save": ["mlp"]}),
    "whole_attention": ("llama", {"modules_to_save": ["self_attn"], "target_modules": ["up_proj"]}),
    "whole_layer": ("llama", {"modules_to_save": ["layers.1"]}),
    "whole_norms": ("phi", {"modules_to_save": ["input_layernorm"]}),
    "whole_embedding": ("llama", {"modules_to_save": ["embed_tokens"]}),
    "whole_both": ("llama", {"modules_to_save": ["embed_tokens", "lm_head"]}),
    "whole_tied": ("llama", {"modules_to_save": ["embed_tokens"], **TIED}),
    "whole_tied_head": ("llama", {"modules_to_save": ["lm_head"], **TIED}),
    "grown": ("llama", {"modules_to_save": ["embed_tokens", "lm_head"]}),
    "nothing_to_tie": ("llama", TIED),
    "rows_tied": ("llama", {"trainable_token_indices": [B, A], **TIED}),
    "rows_untied": ("phi", {"trainable_token_indices": [B, A]}),
    "rows_of_head": ("phi", {"trainable_token_indices": {"lm_head": [B, A]}}),
    "rows_apart": ("phi", {"trainable_token_indices": {"embed_tokens": [A], "lm_head": [B, C]}}),
    "rows_whole_head": ("phi", {"trainable_token_indices": [A], "modules_to_save": ["lm_head"]}),
    **{
        name: ("llama", {"init_lora_weights": name})
        for name in ("gaussian", "eva", "orthogonal", "nora", "pissa", "olora", "mica")
    },
}
ONLY_MERGED = {
    "velora_config": {"num_groups": 2},
    "monteclora_config": {"num_samples": 2},
    "kasa_config": {"beta": 0.1},
}


def save_adapter(home, name, base, options):
    torch.manual_seed(0)
    settings = {"r": 2, "lora_alpha": 6, "target_modules": ["q_proj", "v_proj"], **options}
    model = reference.load(home / base)
    if name.startswith("grown"):
        model.resize_token_embeddings(GROWN)
    model = get_peft_model(model, LoraConfig(**settings))
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data.add_(0.05 * torch.randn_like(parameter))
    model.save_pretrained(home / name)
    return home / name


def edited(home, folder, **keys):
    """Returns a copy of a plain adapter, with `keys` written into its settings."""
    file = shutil.copytree(home / "plain", folder / "edited") / "adapter_config.json"
    file.write_text(json.dumps({**json.loads(file.read_text()), **keys}))
    return file.parent


def by_peft(folder):
    base = json.loads((folder / "adapter_config.json").read_text())["base_model_name_or_path"]
    model, tensors = reference.load(base), load_file(folder / "adapter_model.safetensors")
    if any(len(tensor) == GROWN for tensor in tensors.values()):
        model.resize_token_embeddings(GROWN)
    return PeftModel.from_pretrained(model, folder, is_trainable=True).eval()


def going_on_from(folder, method="lora", written=(), **keys):
    """Loads the adapter as a job does."""
    config = Config(model=ModelConfig(name=str(folder), dtype="float32"))
    if method != "none":
        requested = PeftConfig(method=method, **keys)
        config.peft = SavedAdapter.read(folder).continued(requested, written)
    model = load_model(config, Workers())
    add_adapter(model, config)
    return model


def descend(model, loss):
    loss.backward()
    for parameter in model.parameters():
        if parameter.grad is not None:
            parameter.data -= 0.1 * parameter.grad.to_dense()


def losses_alone(model):
    return torch.stack([reference.row_loss(model, row.input_ids, row.labels) for row in ROWS])


def losses_of_ours(model):
    batches = [ROWS] if model.uses_fast_path else [[row] for row in ROWS]
    losses = [model(PackedBatch.of(rows), 1.0) for rows in batches]
    return sum(loss.total for loss in losses), torch.cat([loss.rows for loss in losses])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("adapter_options")
    for base in BASES:
        tiny.save_model(folder / base, base)
    for name, (base, options) in TRAINED.items():
        save_adapter(folder, name, base, options)
    return folder


def test_every_field_of_the_installed_peft_has_been_looked_at():
    """A field that a later peft adds is refused until it is listed, and then it needs a case."""
    fields = {field.name for field in dataclasses.fields(LoraConfig)}
    tried = {key for _, options in TRAINED.values() for key in options}
    listed = adapter_options.TRAINED | adapter_options.WITHOUT_EFFECT

    assert fields <= listed | adapter_options.ONLY_MERGED.keys() | adapter_options.REFUSED.keys()
    assert adapter_options.TRAINED - tried == {"r", "lora_alpha", "lora_dropout"}
    assert adapter_options.ONLY_MERGED.keys() == ONLY_MERGED.keys()


@pytest.mark.parametrize("case", TRAINED)
def test_a_step_is_pefts_own_and_is_saved_and_merged(home, tmp_path, case):
    theirs = by_peft(home / case)
    ours = going_on_from(home / case, "dora" if case == "dora" else "lora").train()
    expected, (total, losses) = losses_alone(theirs), losses_of_ours(ours)
    start = reference.trainable(theirs)
    descend(theirs, expected.sum())
    descend(ours, total)
    tokenizer = load_tokenizer(ModelConfig(name=str(home / case)))
    save_model(ours, tokenizer, tmp_path / "saved", Workers())
    saved, end = by_peft(tmp_path / "saved"), reference.trainable(theirs)

    torch.testing.assert_close(losses, expected)
    assert ours.uses_fast_path == (case != "head")
    assert (reference.trainable(saved) - end).norm() < 1e-4 * (end - start).norm()
    merge_adapter(ours)
    logits = ours.unpacked()(TEXT).logits
    torch.testing.assert_close(logits, theirs(TEXT).logits, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    "case", some("whole_attention", "whole_tied", "kasa_config", of=[*TRAINED, *ONLY_MERGED])
)
def test_full_tuning_starts_from_what_peft_computes(home, case):
    if case in ONLY_MERGED:
        save_adapter(home, case, "llama", {case: ONLY_MERGED[case]})
        with pytest.raises(UserError, match=f"has {case}.*Set peft=none"):
            going_on_from(home / case)
    model = going_on_from(home / case, "none")

    torch.testing.assert_close(losses_of_ours(model)[1], losses_alone(by_peft(home / case)))
    assert model.uses_fast_path
    assert all(parameter.requires_grad for parameter in model.parameters())


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("alora_invocation_tokens", [A, B]),
        ("layer_replication", [[0, 2], [1, 2]]),
        ("arrow_config", {"top_k": 2}),
        ("megatron_config", {"tensor_model_parallel_size": 2}),
        *(("init_lora_weights", name) for name in ("pissa_niter_4", "corda", "loftq", "lora_ga")),
        ("init_lora_weights", "of_a_later_peft"),
        ("use_something_new", True),
    ],
)
@pytest.mark.parametrize("method", ["lora", "none"])
def test_what_would_not_be_computed_is_refused_by_its_name(home, tmp_path, method, key, value):
    with pytest.raises(UserError, match=rf"^The adapter in \S+ has {key}="):
        going_on_from(edited(home, tmp_path, **{key: value}), method)


def test_keys_that_another_peft_left_unset_are_no_obstacle(home, tmp_path):
    keys = {"use_something_new": False, "new_config": None, "merge_weights": True}

    assert going_on_from(edited(home, tmp_path, **keys)).has_adapter


@pytest.mark.parametrize(
    ("base", "options", "cause"),
    [
        ("llama", {"target_modules": ["embed_tokens"], **TIED}, "ensure_weight_tying"),
        ("llama", {"trainable_token_indices": {"lm_head": [A]}}, "trainable_token_indices"),
        ("llama", TRAINED["rows_apart"][1], "trainable_token_indices"),
        ("gpt2", {"trainable_token_indices": {"wpe": [1]}, "target_modules": ["c_attn"]}, "wpe"),
    ],
)
def test_so_is_what_cannot_be_computed_on_this_base(home, tmp_path, base, options, cause):
    with pytest.raises(UserError, match=cause):
        going_on_from(save_adapter(home, tmp_path.name, base, options))


def test_parts_that_share_their_memory_can_still_be_merged(home):
    options = {"target_modules": ["embed_tokens", "q_proj"], **TIED}
    folder = save_adapter(home, "shared_memory", "llama", options)
    merged = going_on_from(folder, "none")

    torch.testing.assert_close(losses_of_ours(merged)[1], losses_alone(by_peft(folder)))


@pytest.mark.parametrize("base", ["llama", "phi"])
def test_rows_of_a_grown_embedding_load_and_the_job_says_that_it_tunes_all(home, base, log):
    options = {"trainable_token_indices": {"embed_tokens": [A, GROWN - 1]}}
    folder = save_adapter(home, f"grown_rows_{base}", base, options)
    model = going_on_from(folder)

    torch.testing.assert_close(losses_of_ours(model)[1], losses_alone(by_peft(folder)))
    assert "all of their rows are tuned" in log.text


def test_a_subclass_of_lora_is_not_taken_for_it(home, tmp_path):
    config = peft.AdaLoraConfig(target_modules=["q_proj"], total_step=9)
    get_peft_model(reference.load(home / "llama"), config).save_pretrained(tmp_path)

    with pytest.raises(UserError, match="is not a LoRA adapter, but ADALORA"):
        going_on_from(tmp_path)


def test_a_bias_without_one_to_merge_into_is_trained_but_not_merged(home):
    folder = save_adapter(home, "no_bias", "llama", {"lora_bias": True})
    model = going_on_from(folder)

    torch.testing.assert_close(losses_of_ours(model)[1], losses_alone(by_peft(folder)))
    with pytest.raises(UserError, match="lora_bias"):
        merge_adapter(model)


@pytest.mark.parametrize(("written", "rate"), [((), 0.1), (("peft.dropout",), 0.0)])
def test_dropout_is_the_adapters_unless_the_user_wrote_another(home, tmp_path, written, rate):
    model = going_on_from(edited(home, tmp_path, lora_dropout=0.1), written=written).train()
    first, second = (losses_of_ours(model)[1] for _ in range(2))

    assert model.causal_lm.peft_config["default"].lora_dropout == rate
    assert torch.equal(first, second) == (rate == 0)


@pytest.mark.parametrize("key", ["peft.r", "peft.alpha"])
def test_a_written_default_conflicts_like_any_other_value(home, key):
    with pytest.raises(UserError, match=f"{key}=.*, but the adapter"):
        going_on_from(home / "plain", written=[key])


# The replay cannot load a grown model.
STAGES = {
    name: 2 if {"modules_to_save", "bias"} & options.keys() else 3
    for name, (_, options) in TRAINED.items()
    if name != "grown"
}
JOBS = {
    f"{name}_z{stage}": {
        "model.name": name,
        "peft.method": "dora" if name == "dora" else "lora",
        "zero.stage": stage,
    }
    for name, stage in some(("rows_apart", 3), of=STAGES.items())
}


@pytest.fixture(scope="module")
def shared(data_file):
    keys = {"selection.method": "random", "train.epochs": 1, "train.save_every": 2}
    return {**equivalence.SHARED, **keys, "data.path": data_file, "train.sample_answers": 0}


@pytest.fixture(scope="module")
def runs(home, shared):
    return sweep(2, JOBS, shared, home)


@pytest.mark.parametrize("job", JOBS)
def test_a_job_on_two_workers_makes_pefts_update_and_exports_it(home, runs, tmp_path, job):
    replay = reference.Replay(runs[job], tiny.ROWS, model=by_peft(home / JOBS[job]["model.name"]))

    assert replay.error < 1e-4
    assert in_process("export", f"run={runs[job].folder}", "output_dir=out", cwd=tmp_path) is None
    logits = reference.load(tmp_path / "out")(TEXT).logits
    torch.testing.assert_close(logits, replay.model(TEXT).logits, atol=2e-4, rtol=0)


@slow
def test_resumed_jobs_end_with_the_same_adapters(home, runs, shared, tmp_path):
    for number, job in enumerate(JOBS):
        stopped_copy(runs[job], tmp_path / f"out/{number}", step=2)
    for name in TRAINED:
        (tmp_path / name).symlink_to(home / name)
    forked.train(2, *write_cases(JOBS, shared, tmp_path), cwd=tmp_path)

    for number, job in enumerate(JOBS):
        resumed = Run(tmp_path / f"out/{number}")
        weights = [load_file(*r.folder.glob("model/*.safetensors")) for r in (resumed, runs[job])]
        assert resumed.summary["starts"] == 2
        torch.testing.assert_close(*weights, atol=0, rtol=0)
