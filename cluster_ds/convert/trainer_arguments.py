"""The settings of transformers' Trainer, which both peers pass on, partly under other names."""

from cluster_ds.convert import reasons
from cluster_ds.convert.conversion import (
    NOT_NEEDED,
    TURNED_OFF,
    Keys,
    Table,
    number,
    switch,
    text,
    whole,
)

TABLE = Table(
    same={
        "weight_decay": ("optimizer.weight_decay", number),
        "adam_beta1": ("optimizer.beta1", number),
        "adam_beta2": ("optimizer.beta2", number),
        "adam_epsilon": ("optimizer.eps", number),
        "max_grad_norm": ("train.max_grad_norm", number),
        "save_total_limit": ("train.keep_checkpoints", whole),
        "load_best_model_at_end": ("train.keep_best", switch),
        "trust_remote_code": ("model.trust_remote_code", switch),
    },
    not_needed={
        reasons.LOADING: "dataloader_num_workers dataloader_pin_memory dataloader_prefetch_factor "
        "dataloader_persistent_workers remove_unused_columns low_cpu_mem_usage device device_map "
        "streaming* group_by_length auto_find_batch_size *eval_batch_size eval_accumulation_steps",
        reasons.LAUNCH: "ddp ddp_* local_rank accelerator_config use_cpu no_cuda master_addr "
        "master_port use_ray ray_* resources_per_worker",
        reasons.KERNELS: "tf32 torch_compile* gradient_checkpointing_kwargs *_empty_cache_steps",
        reasons.SHARDING: "fsdp fsdp_*",
        reasons.LOGGING: "logging_* log_level* disable_tqdm include_*_second include_tkps debug "
        "include_num_input_tokens_seen",
        reasons.RESUMING: "save_only_model save_safetensors save_first_step overwrite_output_dir "
        "auto_resume_from_checkpoints",
        reasons.EVALUATION: "do_eval eval_on_start",
    },
    not_supported={
        "A run resumes only from its own checkpoints. To start from those weights, give their "
        "folder as model.name.": "resume_from_checkpoint",
        "No noise is added to the embeddings.": "neftune_noise_alpha",
        "The loss is the plain cross-entropy.": "label_smoothing_factor *eaft* *asft* use_dft_loss",
        "All weights have one learning rate.": "loraplus_* embedding_lr* lr_groups",
        "The optimiser takes only its rate, betas, epsilon and decay.": "optim_*",
        "Training runs in 16 or 32 bits.": "fp8*",
        "The best step is the one with the lowest held-out loss.": "metric_for_best_model "
        "greater_is_better",
        "Upload the finished run with `cluster-ds export`.": "push_to_hub hub_*",
        "A job logs to wandb, TensorBoard and MLflow.": "*swanlab* *comet* *trackio* *otel_*",
        "Nothing is profiled.": "*profile*",
        "The last batch of an epoch is trained too.": "dataloader_drop_last",
    },
)

_ADAMW = ("adamw_torch", "adamw_torch_fused", "adamw_hf", "adamw_apex_fused", "paged_adamw_32bit")
_OPTIMIZERS = {
    **dict.fromkeys(_ADAMW, "adamw"),
    **dict.fromkeys(("adamw_8bit", "adamw_bnb_8bit", "paged_adamw_8bit"), "adamw_8bit"),
    "adafactor": "adafactor",
    "sgd": "sgd",
}
_OF_TORCHAO = ("adamw_torch_8bit", "adamw_torch_4bit", "ao_adamw_8bit", "ao_adamw_4bit")
_SCHEDULES = {
    "linear": "linear",
    "cosine": "cosine",
    "cosine_with_min_lr": "cosine",
    "constant": "constant",
    "constant_with_warmup": "constant",
}


def carry_optimizer(keys: Keys, key: str) -> None:
    if (name := keys.take(key, text)) is None:
        return
    if name in _OF_TORCHAO:
        ours = "adamw_8bit"
        keys.not_supported(
            key, f"{name} is torchao's. The 8-bit AdamW of bitsandbytes replaces it."
        )
    elif not (ours := _OPTIMIZERS.get(name, "")):
        ours = "adamw"
        keys.not_supported(key, f"AdamW replaces {name}, and may need another learning rate.")
    elif name.startswith("paged"):
        keys.job.differences.append("The optimiser's state is not paged, which changes no update.")
    keys.job.set("optimizer.name", ours, key)


def carry_schedule(keys: Keys, key: str, default: str, default_warmup: float | None = None) -> None:
    """Call it once `optimizer.lr` is set."""
    job, given = keys.job, keys.take(key, text)
    name = given or default
    if name not in _SCHEDULES:
        keys.not_supported(key, f"A cosine schedule replaces {name}.")
    job.set("schedule.name", _SCHEDULES.get(name, "cosine"), given and key)

    options = keys.section("lr_scheduler_kwargs")
    options.carry("min_lr_rate", "schedule.min_lr_ratio", number)
    if (lowest := options.take("min_lr", number)) and (rate := job.values["optimizer.lr"]):
        job.set("schedule.min_lr_ratio", round(lowest / rate, 12), options.name("min_lr"))
    options.finish()

    warmups = {each: keys.take(each, number) for each in ("warmup_steps", "warmup_ratio")}
    for each, length in warmups.items():
        if length is None:
            continue
        if name == "constant":
            keys.not_needed(each, f"Under {key}: constant, {job.peer} has no warm-up either.")
        elif job.values.get("schedule.warmup"):
            keys.not_needed(each, "warmup_steps wins over it.")
        else:
            job.set("schedule.warmup", length, each)
    if default_warmup and name != "constant" and "schedule.warmup" not in job.values:
        job.set("schedule.warmup", default_warmup)


def carry_length(keys: Keys, epochs_key: str, default_epochs: int) -> None:
    """In the Trainer, `max_steps` wins even if the epochs end sooner."""
    if keys.peek("max_steps") in (-1, 0):
        keys.take("max_steps")
        keys.not_needed("max_steps", TURNED_OFF)
    keys.carry("max_steps", "train.max_steps", whole)
    if "train.max_steps" not in keys.job.values:
        keys.carry(epochs_key, "train.epochs", number, default_epochs)
    elif keys.take(epochs_key):
        keys.not_needed(epochs_key, "max_steps wins over it.")


def take_workers(keys: Keys, key: str) -> int | None:
    if workers := keys.take(key, whole):
        keys.not_needed(key, "The workers count towards the batch, and any number can run it.")
    return workers


def carry_batch(keys: Keys, rows: int, passes: int, origin: str, in_file: int | None = None) -> int:
    """Sets and returns the global batch. `in_file` is the data-parallel workers that it names."""
    job = keys.job
    sharing = job.values.get("train.sequence_parallel") or 1
    workers = max(1, job.workers // sharing) if job.workers else in_file or 1
    noun = "worker" if workers == 1 else "workers"
    product = f"{rows} per device × {passes} accumulated × {workers} {noun}"
    job.set("train.global_batch", rows * passes * workers, origin)
    fact = f"The batch is per device in {job.peer}, and global here: {product}"
    if sharing > 1:
        fact += f", where a worker stands for {sharing} that share their rows"
    if not job.workers:
        fact += f". That assumes workers={workers * sharing}. If the job ran on another number, "
        fact += "convert it again with workers=N"
    job.batch = f"{fact}."
    return rows * passes * workers


def carry_packing(keys: Keys, key: str, sequences: int) -> None:
    """`sequences` is the global batch, which the peer then fills with packed rows."""
    if not keys.peek(key):
        return
    keys.take(key)
    tokens = sequences * keys.job.values["data.max_length"]
    keys.not_supported(
        key,
        "Rows are always packed here, but train.global_batch counts rows, and not full "
        f"sequences of them. For steps as large as {keys.job.peer}'s, add train.global_batch=auto "
        f"train.batch_tokens={tokens}.",
    )


def carry_holdout(keys: Keys, key: str) -> None:
    job, size = keys.job, keys.take(key, number)
    if "data.eval_path" in job.values:
        if size is not None:
            keys.not_needed(key, "The held-out rows have a source of their own.")
    elif size and size >= 1:
        keys.not_supported(
            key, f"data.holdout is a share, and holds out 5% in place of {size} rows."
        )
        job.set("data.holdout", 0.05, key)
    else:
        job.set("data.holdout", size or 0, key if size is not None else None)


def carry_intervals(keys: Keys, kind: str, default: str | None = None) -> None:
    """`kind` is "eval" or "save". `default` is the strategy where no interval is given."""
    job, steps_key, strategy_key = keys.job, f"{kind}_steps", f"{kind}_strategy"
    every, per_epoch = f"train.{kind}_every", f"train.{kind}s_per_epoch"
    if kind == "eval" and keys.peek("evaluation_strategy") is not None:
        strategy_key = "evaluation_strategy"
    strategy, steps = keys.take(strategy_key, text), keys.take(steps_key, number)
    unused = {
        key for key, value in ((strategy_key, strategy), (steps_key, steps)) if value is not None
    }
    if per_epoch in job.values:
        pass
    elif strategy in ("no", "False"):  # YAML reads a bare no as false
        job.set(every, 0, strategy_key)
        unused.remove(strategy_key)
    elif strategy == "epoch" or (default == "epoch" and not unused):
        job.set(per_epoch, 1, strategy and strategy_key)
        unused.discard(strategy_key)
    elif steps:
        unused.remove(steps_key)
        if steps >= 1:
            job.set(every, int(steps), steps_key)
        else:
            keys.not_supported(steps_key, f"A share of the run is no interval. Set {per_epoch}.")
    for key in sorted(unused):
        keys.not_needed(key, "One key sets each interval.")


def carry_dtype(keys: Keys, switches: dict[str, str]) -> None:
    """`switches` has the dtype that each key turns on. The first that is on wins."""
    for key, dtype in switches.items():
        if keys.peek(key) is None or keys.peek(key) is False:
            continue
        if keys.take(key) == "auto":
            keys.not_needed(key, "The dtype follows the device by default.")
        elif "model.dtype" in keys.job.values:
            keys.not_needed(key, "Another key sets the dtype.")
        else:
            keys.job.set("model.dtype", dtype, key)


def carry_dora(keys: Keys, key: str) -> None:
    if keys.job.values["peft.method"] == "qlora":
        keys.not_supported(key, "DoRA needs a base in 16 bits, so the adapter is plain QLoRA.")
    else:
        keys.job.set("peft.method", "dora", key)


def name_adapter_keys(keys: Keys, *prefixes: str) -> None:
    """Names the keys that a job without an adapter has no use for, there or here."""
    for key in keys.matching(*prefixes):
        keys.take(key)
        keys.not_needed(key, "The job has no adapter.")


def go_on_from(keys: Keys, key: str, adapter: str) -> None:
    job = keys.job
    if "model.name" in job.values:
        job.unset("model.name", NOT_NEEDED, "The adapter names its base.")
    job.set("model.name", adapter, keys.name(key))
    job.has_adapter = True


def carry_trackers(keys: Keys, trackers: list[str], origin: str) -> None:
    """Neither peer logs to wandb unless it is asked to, and a job here would."""
    if "all" in trackers:
        keys.not_supported(origin, "Only wandb is logged to. Name further trackers in report_to.")
    elif "wandb" not in trackers:
        keys.job.set("wandb.mode", "disabled", origin)
    elif trackers == ["wandb"] and origin != "wandb_project":
        keys.not_needed(origin, "A job logs to wandb by default.")
    if ours := [name for name in ("tensorboard", "mlflow") if name in trackers]:
        keys.job.set("report_to", ours, origin)
    if others := sorted(set(trackers) - {*ours, "wandb", "none", "all"}):
        keys.not_supported(origin, f"Nothing is logged to {', '.join(others)}.")
