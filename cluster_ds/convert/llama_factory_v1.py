"""The keys of LLaMA-Factory's second trainer, which it calls v1. It has defaults of its own."""

from cluster_ds.config.peer_files import read_peer_file
from cluster_ds.convert import reasons
from cluster_ds.convert import trainer_arguments as trainer
from cluster_ds.convert.conversion import Keys, Table, names, number, switch, text, whole
from cluster_ds.convert.deepspeed_file import carry_deepspeed
from cluster_ds.convert.llama_factory import carry_bits, carry_targets
from cluster_ds.convert.llama_factory_data import carry_template
from cluster_ds.convert.sources import Source, carry_sources
from cluster_ds.errors import UserError

TABLE = Table(
    same={
        "output_dir": ("output_dir", text),
        "enable_activation_checkpointing": ("train.gradient_checkpointing", switch),
    },
    not_needed={
        reasons.KERNELS: "kernel_config flash_attn",
        reasons.LOADING: "model_class init_config batching_workers",
        reasons.GENERATING: "sample_backend max_new_tokens",
        reasons.RESUMING: "save_ckpt_as_hf",
    },
)
_ADAPTER = Table(
    same={
        "use_rslora": ("peft.use_rslora", switch),
        "modules_to_save": ("peft.modules_to_save", names),
    },
    not_supported={reasons.SOME_LAYERS: "freeze_*"},
)
_OF_DATA = Table(
    not_needed={"The place and the layout are recognised.": "source converter"},
    not_supported={"Every row is read once. data.weights sets the sources' shares.": "size weight"},
)


def convert(keys: Keys) -> None:
    job = keys.job
    if not keys.peek("train_dataset"):
        job.refuse("chatting, scoring or exporting")
    if keys.peek("model_class") not in (None, "llm"):
        job.refuse("a classifier or a reward model")
    keys.carry("model", "model.name", text)
    if (half := keys.take("bf16", switch)) is not None:
        job.set("model.dtype", "bfloat16" if half else "float32", "bf16")
    for key in "train_dataset", "eval_dataset":
        if given := keys.take(key, text):
            carry_sources(job, _sources(keys, key, given), key, held_out=key == "eval_dataset")
    carry_template(keys)
    keys.carry("cutoff_len", "data.max_length", whole, 2048)
    trainer.carry_holdout(keys, "val_size")
    _carry_adapter(keys)

    distribution = keys.section("dist_config")
    distribution.carry("cp_size", "train.sequence_parallel", whole)
    rows = keys.take("micro_batch_size", whole) or 1
    if keys.peek("global_batch_size"):
        keys.carry("global_batch_size", "train.global_batch", whole)
        keys.not_needed("micro_batch_size", reasons.PACKING)
        job.batch = "global_batch_size is the batch on any number of workers."
    else:
        trainer.carry_batch(keys, rows, 1, "micro_batch_size")
    if "dynamic" in str(keys.peek("batching_strategy")):
        trainer.carry_packing(keys, "batching_strategy", job.values["train.global_batch"])
    elif keys.take("batching_strategy"):
        keys.not_needed("batching_strategy", reasons.PACKING)
    trainer.carry_length(keys, "num_train_epochs", 3)
    keys.carry("learning_rate", "optimizer.lr", number, 1e-4)
    job.set("optimizer.weight_decay", 0.01)
    job.set("schedule.name", "constant")
    trainer.carry_intervals(keys, "save")
    trainer.carry_trackers(keys, [], "")
    keys.carry("seed", "seed", whole, 42)
    keys.carry_same(TABLE, trainer.TABLE)
    carry_deepspeed(distribution, "config_file")
    distribution.finish(Table(not_needed={reasons.SHARDING: "*"}))
    keys.finish(TABLE, trainer.TABLE)


def _sources(keys: Keys, key: str, given: str) -> list[Source]:
    """A YAML file lists the sources. Anything else is the only one."""
    if not given.endswith(".yaml"):
        return [Source([given])]
    if not (file := keys.job.find(given)):
        keys.not_supported(key, f"{given} is not found from here. Put its paths in data.path.")
        return [Source([given])]
    listed, sources = read_peer_file(file), []
    if not isinstance(listed, dict):
        raise UserError(f"{file} describes no data sets. Give each one's name a section.")
    entries = Keys(keys.job, listed, f"{file.name}: ")
    for name in map(str, listed):
        entry = entries.section(name)
        if entry.peek("converter") == "pair":
            keys.job.refuse("preference data")
        path = entry.take("path", text, name)
        source = Source([str(keys.job.find(path) or path)])
        if split := entry.take("split", text):
            source.wishes["data.split"] = split, entry.name("split")
        entry.finish(_OF_DATA)
        sources.append(source)
    return sources


def _carry_adapter(keys: Keys) -> None:
    adapter = keys.section("peft_config")
    name = adapter.take("name", text)
    if name == "lora":
        keys.job.set("peft.method", "lora", adapter.name("name"))
        quantisation = keys.section("quant_config")
        carry_bits(quantisation, "name")
        quantisation.finish()
        if adapter.is_on("use_dora"):
            trainer.carry_dora(adapter, "use_dora")
        adapter.carry("r", "peft.r", whole, 8)
        adapter.carry("lora_alpha", "peft.alpha", number, 16)
        adapter.carry("lora_dropout", "peft.dropout", number, 0.05)
        carry_targets(adapter, "target_modules")
        if folder := adapter.take("adapter_name_or_path", text):
            trainer.go_on_from(adapter, "adapter_name_or_path", folder)
    elif name:
        adapter.not_supported("name", reasons.SOME_LAYERS)
    adapter.carry_same(_ADAPTER)
    adapter.finish(_ADAPTER)
