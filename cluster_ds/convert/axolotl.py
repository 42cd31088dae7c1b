"""Axolotl's keys, as of its release 0.19."""

import math

from cluster_ds.convert import reasons
from cluster_ds.convert import trainer_arguments as trainer
from cluster_ds.convert.axolotl_data import carry_data
from cluster_ds.convert.conversion import Keys, Table, mapping, names, number, switch, text, whole
from cluster_ds.convert.deepspeed_file import carry_deepspeed

OTHER_JOBS = {
    "rl": "preference tuning or reinforcement learning",
    "reward_model": "a reward model",
    "process_reward_model": "a reward model",
    "pretraining_dataset": "pretraining",
    "processor_type": "images or audio",
    "is_multimodal": "images or audio",
    "diffusion": "a diffusion model",
    "kd_trainer": "distillation",
}
TABLE = Table(
    same={
        "revision_of_model": ("model.revision", text),
        "model_revision": ("model.revision", text),
        "train_on_inputs": ("data.train_on_prompt", switch),
        "chat_template_kwargs": ("data.chat_template_kwargs", mapping),
        "cosine_min_lr_ratio": ("schedule.min_lr_ratio", number),
        "early_stopping_patience": ("train.patience", whole),
        "tiled_mlp": ("train.tile_mlp", switch),
        "lora_r": ("peft.r", whole),
        "lora_alpha": ("peft.alpha", number),
        "lora_dropout": ("peft.dropout", number),
        "lora_modules_to_save": ("peft.modules_to_save", names),
        "peft_use_rslora": ("peft.use_rslora", switch),
        "wandb_project": ("wandb.project", text),
        "wandb_entity": ("wandb.entity", text),
        "wandb_name": ("wandb.name", text),
        "wandb_mode": ("wandb.mode", text),
        "output_dir": ("output_dir", text),
    },
    not_needed={
        "The model's files say which classes it has.": "model_type type_of_model tokenizer_type "
        "cls_model_config base_model_config tokenizer_use_fast tokenizer_legacy is_*_derived_model "
        "lora_fan_in_fan_out base_model_ignore_patterns",
        reasons.LOADING: "dataset_prepared_path dataset_keep_in_memory skip_prepare_dataset strict "
        "shuffle_*_datasets experimental_skip_move_to_device qlora_sharded_model_loading "
        "lora_on_cpu max_memory gpu_memory_limit gc_*steps torchdistx_path "
        "*_autocast_adapter_dtype",
        reasons.PROCESSES: "dataset_num_proc dataset_processes",
        reasons.PACKING: "pad_to_* *sample_packing* multipack_real_batches batch_flattening "
        "max_packed_sequence_len",
        reasons.KERNELS: "attn_implementation *_attention *flash_attn* flex_attn* flash_optimum "
        "liger_* lora_*_kernel use_*kernels use_*moe fused_attn_kernel *_attn_impl sdpa_varlen "
        "experts_implementation *cross_entropy* llama4_linearized_experts tiled_mlp_* deepcompile "
        "ring_attn_func heads_k_stride resize_token_embeddings_to_32x",
        reasons.SHARDING: "*activation_offloading layer_offloading expert_parallel_* "
        "ple_cpu_offload",
        "A job warns if its loss rises, and stops if it is not finite.": "loss_watchdog_*",
        "The token that ends a turn is read from the chat template.": "eot_tokens",
        "An adapter tunes special tokens that were never trained.": "fix_untrained_tokens",
        "The hub's own login is used.": "hf_use_auth_token",
        "A checkpoint that transformers dequantises is loaded so.": "model_quantization_config*",
        reasons.GENERATING: "merge_* gradio_* generate_samples *generation_* eval_table_size "
        "eval_max_new_tokens",
    },
    not_supported={
        reasons.TOKENIZER: "tokens added_tokens_overrides tokenizer_config *mistral_common",
        reasons.SOME_LAYERS: "unfrozen_parameters lisa_*",
        reasons.LORA_OPTIONS: "peft peft_* lora_*_pattern relora*",
        reasons.EIGHT_BITS: "load_in_8bit",
        "Weights are trained unquantised, or as 4-bit NF4 under peft=qlora.": "qat quantization "
        "gptq* quantize_moe_experts bnb_config_kwargs *nvfp4* *fp4_* use_onebitllms llmcompressor",
        "The schedules are linear, cosine and constant.": "lr_quadratic_warmup jagged_* "
        "cosine_constant_lr_ratio",
        "The model's config.json is used as it is.": "model_config overrides_of_model_* "
        "model_kwargs rope_scaling",
        "Put it in the rows, as a `system` column or message.": "default_system_message",
        "Short rows are kept.": "min_sample_len",
        "Rows are shuffled in every epoch.": "curriculum_sampling",
        "Copies are kept. data.drop=copy drops exact and near ones.": "dataset_exact_deduplication",
        "Score the run with `cluster-ds evaluate`.": "*causal_lm_* *bench_*",
        "MLflow takes it from its own environment variables.": "*mlflow_*",
    },
)
_KERNEL_PLUGINS = ("Liger", "CutCrossEntropy", "Kernels", "ExpertParallel")
_DTYPES = {"bf16": "bfloat16", "bfloat16": "bfloat16", "fp16": "float16", "float16": "float16"}


def convert(keys: Keys) -> None:
    job = keys.job
    for key, kind in OTHER_JOBS.items():
        if keys.peek(key):
            job.refuse(kind)
    keys.carry("base_model", "model.name", text)
    _carry_dtype(keys)
    carry_data(keys)
    trainer.carry_holdout(keys, "val_set_size")
    _carry_adapter(keys)

    _carry_batch(keys)
    trainer.carry_length(keys, "num_epochs", 1)
    keys.carry("learning_rate", "optimizer.lr", number, 5e-5)
    trainer.carry_optimizer(keys, "optimizer")
    trainer.carry_schedule(keys, "lr_scheduler", "cosine", default_warmup=0.03)
    _round_warm_up(keys)
    for kind in "eval", "save":
        if keys.peek(f"{kind}s_per_epoch"):
            keys.carry(f"{kind}s_per_epoch", f"train.{kind}s_per_epoch", whole)
    trainer.carry_intervals(keys, "eval")
    trainer.carry_intervals(keys, "save", default="epoch")
    _carry_memory_settings(keys)
    _carry_trackers(keys)
    for plugin in keys.take("plugins", names, []):
        if plugin.removesuffix("Plugin").endswith(_KERNEL_PLUGINS):
            keys.not_needed("plugins", reasons.KERNELS)
        else:
            keys.not_supported("plugins", f"{plugin} is not run.")
    keys.carry("seed", "seed", whole, 42)
    keys.carry_same(TABLE, trainer.TABLE)
    carry_deepspeed(keys, "deepspeed")
    keys.finish(TABLE, trainer.TABLE)


def _carry_dtype(keys: Keys) -> None:
    is_off = keys.peek("bf16") is False
    trainer.carry_dtype(keys, {**_DTYPES, "float32": "float32"})
    if is_off and "model.dtype" not in keys.job.values:
        keys.take("bf16")
        keys.job.set("model.dtype", "float32", "bf16")


def _carry_adapter(keys: Keys) -> None:
    job, adapter = keys.job, keys.take("adapter", text)
    if adapter is None:
        trainer.name_adapter_keys(keys, "lora_", "peft_")
        return
    if adapter not in ("lora", "qlora"):
        keys.not_supported("adapter", f"LoRA replaces {adapter}.")
    job.set("peft.method", "qlora" if adapter == "qlora" else "lora", "adapter")
    if keys.is_on("load_in_4bit"):
        job.set("peft.method", "qlora", "load_in_4bit")
    if keys.is_on("peft_use_dora"):
        trainer.carry_dora(keys, "peft_use_dora")
    if folder := keys.take("lora_model_dir", text):
        trainer.go_on_from(keys, "lora_model_dir", folder)

    _carry_targets(keys)


def _carry_targets(keys: Keys) -> None:
    key = "lora_target_modules"
    given = keys.peek(key)
    is_pattern = isinstance(given, str) and not given.replace(".", "_").isidentifier()
    lists = {each: keys.take(each, names, []) for each in (key, "lora_target_parameters")}
    lists = {each: targets for each, targets in lists.items() if targets}
    if is_pattern:
        for each in lists:
            keys.not_supported(each, f"A pattern is no target here. {reasons.ALL_LINEAR}")
    elif keys.is_on("lora_target_linear"):
        keys.not_needed("lora_target_linear", reasons.ALL_LINEAR)
        for each, targets in lists.items():
            if each == key and not any("embed" in name or "head" in name for name in targets):
                keys.not_needed(each, reasons.ALL_LINEAR)
            else:
                keys.not_supported(each, f"{reasons.ALL_LINEAR} For more, list every target.")
    elif lists:
        targets = [target for each in lists.values() for target in each]
        keys.job.set("peft.target_modules", targets, ", ".join(lists))


def _carry_batch(keys: Keys) -> None:
    for key in "context_parallel_size", "sequence_parallel_degree":
        keys.carry(key, "train.sequence_parallel", whole)
    rows, origin = keys.take("micro_batch_size", whole) or 1, "micro_batch_size"
    passes, per_worker = (
        keys.take("gradient_accumulation_steps", whole),
        keys.take("batch_size", whole),
    )
    if passes:
        origin += ", gradient_accumulation_steps"
        if per_worker:
            keys.not_needed("batch_size", "gradient_accumulation_steps wins over it.")
    elif per_worker:
        passes, origin = per_worker // rows, f"{origin}, batch_size"

    mesh = [trainer.take_workers(keys, f"dp_{kind}_size") or 1 for kind in ("shard", "replicate")]
    stated = [trainer.take_workers(keys, key) or 1 for key in ("world_size", "ray_num_workers")]
    workers = max(
        math.prod(mesh), max(stated) // (keys.job.values.get("train.sequence_parallel") or 1)
    )
    if keys.take("tensor_parallel_size", whole):
        keys.not_needed("tensor_parallel_size", reasons.SHARDING)
    batch = trainer.carry_batch(keys, rows, passes or 1, origin, workers)
    trainer.carry_packing(keys, "sample_packing", batch)
    if batch > rows:
        keys.job.differences.append(
            "The loss is the mean over all tokens of a step. Axolotl 0.19 takes that of each "
            "micro-batch and averages those, so its curve differs. With one row in a micro-batch, "
            "that is train.loss=row."
        )


def _round_warm_up(keys: Keys) -> None:
    """Axolotl rounds a share of the steps down, and makes a warm-up of one step two."""
    job = keys.job
    warmup, steps = job.values.get("schedule.warmup", 0), job.values.get("train.max_steps")
    origin = job.origins.get("schedule.warmup")
    if 0 < warmup < 1 and origin != "warmup_steps":
        if not steps:
            job.differences.append("Axolotl rounds the warm-up's steps down, and here they go up.")
            return
        warmup = int(warmup * steps) if origin == "warmup_ratio" else min(int(warmup * steps), 100)
    if origin:
        job.values["schedule.warmup"] = 2 if warmup == 1 else warmup


def _carry_memory_settings(keys: Keys) -> None:
    job, key = keys.job, "gradient_checkpointing"
    if (value := keys.take(key)) is not None:
        job.set("train.gradient_checkpointing", bool(value), key)
    if keys.peek("fsdp") or keys.peek("fsdp_config"):
        job.is_sharded = True
    fsdp = keys.peek("fsdp_config")
    if isinstance(fsdp, dict):
        if fsdp.get("offload_params") or fsdp.get("fsdp_offload_params"):
            job.set("zero.offload", "cpu", "fsdp_config.offload_params")
        if fsdp.get("activation_checkpointing"):
            job.set("train.gradient_checkpointing", True, "fsdp_config.activation_checkpointing")


def _carry_trackers(keys: Keys) -> None:
    switches = {"use_tensorboard": "tensorboard", "use_mlflow": "mlflow", "use_wandb": "wandb"}
    on = {key: name for key, name in switches.items() if keys.is_on(key)}
    if keys.peek("mlflow_experiment_name"):
        on["mlflow_experiment_name"] = "mlflow"
    if keys.peek("wandb_project"):
        on.setdefault("wandb_project", "wandb")
    trainer.carry_trackers(keys, list(on.values()), ", ".join(on))
